"""Start the ``FrontEnd`` in a user's own network from designed filters, as MAtt's is started."""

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
    """Whiten, and design the filters of, each ``FrontEnd`` that gets the trials themselves."""
    rows = sample_rows(plan, examples.data, plan.layout.n_times)
    trials, found = examples.X.batch(rows)["trials"].cpu(), []
    probe = trials[:2].to(next(network.parameters()).device)

    def note(layer: nn.Module, arguments: tuple[Tensor, ...]) -> None:
        if isinstance(layer, FrontEnd) and torch.equal(arguments[0], probe):
            found.append(layer)

    with ExitStack() as hooks:
        for layer in network.modules():
            if isinstance(layer, FrontEnd):
                hooks.enter_context(layer.register_forward_pre_hook(note))
        if plan.layout.are_signals:
            network.eval()(probe)
    if not found:
        raise ValueError(
            '`filter_init`="supervised" needs a `riemattn.nn.FrontEnd` that reads the trials as they '
            'come. Put one first in the module, or set `filter_init="random"`.'
        )
    design = torch.from_numpy(plan.task.design(examples.data.y[rows]))
    p_value = phase_locking_p_value(trials, design, consecutive_folds(examples.data)[rows])
    whitening = channel_whitening(trials)
    for front_end in found:
        front_end.whitening.copy_(whitening)
        design_filters(front_end, trials, design, p_value < LOCKING_FALSE_ALARM_RATE, mixed=False)
