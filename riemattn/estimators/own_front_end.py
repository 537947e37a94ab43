"""Initialise the ``FrontEnd`` layers in a user's own network with designed filters, as in MAtt.

``OwnRecipe`` calls this for ``filter_init="supervised"``.
"""

from contextlib import ExitStack

import torch
from torch import Tensor, nn

from riemattn.classical.evidence import LOCKING_FALSE_ALARM_RATE, phase_locking_p_value
from riemattn.inputs.splits import consecutive_folds
from riemattn.model.plan import Plan
from riemattn.model.recipe import sample_rows
from riemattn.nn.front_end import FrontEnd
from riemattn.training.batches import Examples
from riemattn.training.first_filters import channel_whitening, design_filters


@torch.no_grad()
def design_front_ends(plan: Plan, network: nn.Module, examples: Examples) -> None:
    """Set the whitening and the filters of each ``FrontEnd`` whose input is the trials themselves.

    The filters are designed from the trials, so they would not suit a front end behind other layers. A
    forward pass on two trials shows which front ends receive them unchanged.
    """
    rows = sample_rows(plan, examples.data, plan.layout.n_times)
    trials = examples.X.batch(rows)["trials"].cpu()
    front_ends = []
    probe = trials[:2].to(next(network.parameters()).device)

    def record_if_fed_probe(layer: nn.Module, arguments: tuple[Tensor, ...]) -> None:
        if isinstance(layer, FrontEnd) and torch.equal(arguments[0], probe):
            front_ends.append(layer)

    with ExitStack() as hooks:
        for layer in network.modules():
            if isinstance(layer, FrontEnd):
                hooks.enter_context(layer.register_forward_pre_hook(record_if_fed_probe))
        if plan.layout.are_signals:
            network.eval()(probe)
    if not front_ends:
        raise ValueError(
            '`filter_init`="supervised" needs a `riemattn.nn.FrontEnd` that reads the trials as they '
            'come. Put one first in the module, or set `filter_init="random"`.'
        )
    design = torch.from_numpy(plan.task.design(examples.data.y[rows]))
    p_value = phase_locking_p_value(trials, design, consecutive_folds(examples.data)[rows])
    is_phase_locked = p_value < LOCKING_FALSE_ALARM_RATE
    whitening = channel_whitening(trials)
    for front_end in front_ends:
        front_end.whitening.copy_(whitening)
        design_filters(front_end, trials, design, is_phase_locked, mixed=False)
