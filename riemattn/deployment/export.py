"""The whole path from raw trials to answers, as a graph that needs only torch."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from riemattn.backend.defaults import torch_defaults
from riemattn.estimators.base import Estimator
from riemattn.inspection.unwrapping import bare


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
    if not net.preparation_.is_differentiable:
        raise ValueError(
            "Only MAtt, CorAtt and BiMA on plain trials export from the raw signal. Otherwise "
            "export the network alone: `torch.export.export(module_, ...)`."
        )
    example = torch.zeros(2, *net.layout_.shape, dtype=torch.float64)
    return torch.export.export(
        _Program(net), (example,), dynamic_shapes=[{0: torch.export.Dim.AUTO}], strict=False
    )


class _Program(nn.Module):
    """Chains the parts of a fitted estimator, as torch exports only modules."""

    def __init__(self, net: Estimator) -> None:
        super().__init__()
        self.model = net.model_
        self.network = copy.deepcopy(net.module_).cpu().eval().requires_grad_(False)

    def forward(self, trials: Tensor) -> Tensor:
        trust = None
        if remedies := self.model.cleaner.remedies_:
            treated = remedies.apply(trials)
            trials, trust = treated.trials, treated.trust
        outputs = self.model.outputs_of_signals(lambda batch: self.network(**batch), trials, trust)
        return self.model.recipe.task.decode(outputs.double())
