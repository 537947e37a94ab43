"""The whole path from raw trials to answers, as a graph that needs only torch."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from riemattn.backend.defaults import torch_defaults
from riemattn.estimators.base import Estimator
from riemattn.inputs.amplitude import CLIP
from riemattn.inputs.tasks import Targets
from riemattn.inspection.unwrapping import bare
from riemattn.preparation.signals import Signals


@torch_defaults()
def export_program(estimator: Any) -> torch.export.ExportedProgram:
    """Export a fitted MAtt, CorAtt or BiMA with its cleaning, scaling and decoding.

    The program runs on the CPU in a process that has torch but not riemattn. It checks the shape
    of its input, and nothing else: it warns neither of another unit nor of a lost channel.

    Parameters
    ----------
    estimator : estimator
        Fitted on plain trials, or a search that holds one.

    Returns
    -------
    torch.export.ExportedProgram
        Its ``module()`` maps a float64 tensor (n_trials, n_channels, n_times), of any number of
        trials, to what ``predict_proba`` gives, or for a regressor ``predict``.

    See Also
    --------
    OnlineStager : Stage a night as it is recorded.

    Examples
    --------
    >>> import torch
    >>> from riemattn import MAttClassifier
    >>> from riemattn.datasets import make_trials
    >>> from riemattn.deployment import export_program
    >>> X, y = make_trials(random_state=0)
    >>> program = export_program(MAttClassifier(max_epochs=1).fit(X, y))
    >>> program.module()(torch.from_numpy(X[:3])).shape
    torch.Size([3, 2])
    """
    net = bare(estimator, "Exporting")
    if not isinstance(net.preparation_, Signals):
        raise ValueError(
            "Only MAtt, CorAtt and BiMA on plain trials export from the raw signal. Otherwise "
            "export the network alone: `torch.export.export(module_, ...)`."
        )
    example = torch.zeros(2, *net.layout_.shape, dtype=torch.float64)
    return torch.export.export(
        _WholePath(net, net.preparation_), (example,), dynamic_shapes=[{0: torch.export.Dim.AUTO}]
    )


class _WholePath(nn.Module):
    def __init__(self, net: Estimator, preparation: Signals) -> None:
        super().__init__()
        self.remedies, self.preparation, self.task = net.cleaner_.remedies, preparation, net.task_
        self.network = copy.deepcopy(net.module_).cpu().eval().requires_grad_(False)

    def forward(self, trials: Tensor) -> Tensor:
        trust = {}
        if self.remedies:
            treated = self.remedies.apply(trials)
            trials = treated.signals
            trust = {"trust": treated.trust.float()} if self.preparation.with_trust else {}
        gains = torch.from_numpy(self.preparation.state.gains).unsqueeze(1)
        scaled = ((trials - trials.mean(2, keepdim=True)) * gains).clamp(-CLIP, CLIP).float()
        outputs = self.network(self.preparation.thinned(scaled), **trust).double()
        if not isinstance(self.task, Targets):
            return outputs.softmax(1)
        targets = outputs * torch.tensor(self.task.scale) + torch.tensor(self.task.offset)
        return targets[:, 0] if self.task.is_flat else targets
