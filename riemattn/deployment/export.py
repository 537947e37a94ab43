"""The whole path from raw trials to answers, as a graph that needs only torch."""

import copy
import functools
import json
from dataclasses import asdict
from typing import Any

import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor, nn

from riemattn.backend.defaults import torch_defaults
from riemattn.base.estimator import Estimator
from riemattn.base.network import NetworkEstimator
from riemattn.cleaning.remedies import Remedies
from riemattn.cleaning.windows import count_cleaning_windows
from riemattn.deployment.acquisition import Acquisition
from riemattn.deployment.online import OnlineDecoder
from riemattn.inputs.tasks import Classes
from riemattn.inputs.versioning import VERSION
from riemattn.inspection.unwrapping import unwrap_strictly


@torch_defaults()
def export_program(estimator: Any) -> torch.export.ExportedProgram:
    """Export a fitted MAtt, CorAtt, BiMA or classical estimator with its cleaning, scaling and decoding.

    The program runs on the CPU in a process that has torch but not riemattn. It checks the shape
    of its input, and nothing else: it warns neither of another unit nor of a lost channel.

    Parameters
    ----------
    estimator : estimator
        Fitted on plain trials, or a search or an :class:`OnlineDecoder` that holds one.

    Returns
    -------
    torch.export.ExportedProgram
        Its ``module()`` maps a float32 or float64 tensor (n_trials, n_channels, n_times), of any
        number of trials, to what ``predict_proba`` gives, or for a regressor ``predict``.
        ``json.loads(bytes(program.state_dict["metadata"]))`` gives ``classes``, ``ch_names``,
        ``sfreq``, ``n_channels``, ``n_times`` and ``riemattn_version``, also after saving.

        A decoder's program takes windows that have passed its causal filter, and applies its
        projectors itself. Its metadata adds ``filter_sos``, that filter's second-order sections as in
        ``scipy.signal.sosfilt``, and under ``live`` the window, the stride and the rule for commands.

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
    decoder = estimator if isinstance(estimator, OnlineDecoder) else None
    if decoder is not None:
        check_is_fitted(decoder)
    net = unwrap_strictly(estimator if decoder is None else decoder.estimator_, "Exporting")
    if not net.preparation_.is_differentiable:
        raise ValueError(
            "Only MAtt, CorAtt, BiMA and the classical estimators export from the raw signal, and "
            "only if fitted on plain trials. Otherwise "
            "export the network alone: `torch.export.export(module_, ...)`."
        )
    return _exported(_Program(net, decoder), net.layout_.shape)


def _exported(module: nn.Module, shape: tuple[int, ...]) -> torch.export.ExportedProgram:
    example = torch.zeros(2, *shape, dtype=torch.float64)
    return torch.export.export(
        module, (example,), dynamic_shapes=[{0: torch.export.Dim.AUTO}], strict=False
    )


class _Program(nn.Module):
    """Chains the parts of a fitted estimator, as torch exports only modules."""

    def __init__(self, net: Estimator, decoder: OnlineDecoder | None) -> None:
        super().__init__()
        self.model = net.model_
        self.projector = None if decoder is None else _projector_of(decoder.acquisition_)
        remedies = self.model.cleaner.remedies_
        self.cleaning = _Cleaning(remedies, net.layout_.shape) if remedies else None
        self.infer = None
        if isinstance(net, NetworkEstimator):
            self.network = copy.deepcopy(net.module_).cpu().eval().requires_grad_(False)
            self.infer = functools.partial(net._recipe.run, net.plan_, self.network)
        # A buffer, as that reaches the file whichever way the program is saved.
        self.register_buffer(
            "metadata", torch.tensor(list(_metadata(net, decoder)), dtype=torch.uint8)
        )

    def forward(self, trials: Tensor) -> Tensor:
        # A sum promotes any type. A cast would be exported with a check of the example's type.
        trials, trust = trials + torch.zeros(1, dtype=torch.float64), None
        # A trial that is not finite gets NaN at the end, and must not stop a solver on the way.
        is_finite = trials.isfinite().flatten(1).all(1)
        trials = trials.where(is_finite[:, None, None], 0)
        if self.projector is not None:
            # A channel of zeros stands for a lost one, and stays silent.
            trials = (self.projector @ trials).where(trials.any(2, keepdim=True), 0)
        if self.cleaning:
            trials, trust = self.cleaning(trials)
        if (calibration := self.model.calibration) and calibration.map is not None:
            trials = torch.from_numpy(calibration.map[0]) @ trials
        outputs = self.model.forward_signals(trials, trust, self.infer)
        outputs = outputs.double().where(is_finite.unsqueeze(1), torch.tensor(torch.nan))
        return self.model.plan.task.decode(outputs)


class _Treatment(nn.Module):
    """Gives the treated trials and their trust."""

    def __init__(self, remedies: Remedies) -> None:
        super().__init__()
        self.remedies = remedies

    def forward(self, trials: Tensor) -> tuple[Tensor, Tensor]:
        treated = self.remedies.apply(trials)
        return treated.trials.contiguous(), treated.trust.contiguous()


class _Cleaning:
    """Does the same in a branch, which is skipped if no trial needs it.

    torch cannot save a branch that holds constants. So the treatment is exported first, which
    turns its constants into arguments.
    """

    def __init__(self, remedies: Remedies, shape: tuple[int, ...]) -> None:
        program = _exported(_Treatment(remedies), shape)
        names = program.graph_signature.lifted_tensor_constants
        self.constants = [program.constants[name].clone() for name in names]
        self.graph = program.graph_module
        self.might_change = remedies.might_change

    def __call__(self, trials: Tensor) -> tuple[Tensor, Tensor]:
        def treat(*arguments: Tensor) -> tuple[Tensor, Tensor]:
            return self.graph.forward(*arguments)

        def leave(*arguments: Tensor) -> tuple[Tensor, Tensor]:
            trials = arguments[-1]
            return trials.clone(), trials.new_ones(
                trials.shape[0], count_cleaning_windows(trials.shape[2])
            )

        # The operator behind torch.cond, which would first compile the branches.
        arguments = (*self.constants, trials)
        return torch.ops.higher_order.cond(self.might_change(trials), treat, leave, arguments)


def _projector_of(acquisition: Acquisition) -> Tensor | None:
    """Give the matrix (n_channels, n_channels) that silences the ignored channels, and projects."""
    if acquisition.projector is None and not acquisition.is_ignored.any():
        return None
    silencing = torch.from_numpy(~acquisition.is_ignored).double().diag()
    if acquisition.projector is None:
        return silencing
    return silencing @ torch.from_numpy(acquisition.projector) @ silencing


def _metadata(net: Estimator, decoder: OnlineDecoder | None) -> bytes:
    layout, task = net.layout_, net.task_
    facts = {
        "classes": task.classes.tolist() if isinstance(task, Classes) else None,
        "ch_names": layout.ch_names,
        "sfreq": layout.sfreq,
        "n_channels": layout.n_channels,
        "n_times": layout.n_times,
        "riemattn_version": VERSION,
    }
    if decoder is not None:
        facts |= {
            "ch_names": decoder.ch_names_,
            "sfreq": decoder.sfreq_,
            "filter_sos": decoder.acquisition_.new_filter().sections.tolist(),
            "live": asdict(decoder.live_facts()),
        }
    return json.dumps(facts, default=str).encode()
