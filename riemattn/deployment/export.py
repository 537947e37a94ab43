"""``export_program``, which traces a fitted model from raw trials to predictions with ``torch.export``.

The exported program includes the cleaning and the classical decoders, and needs only torch to run.
"""

import copy
import functools
import json
from dataclasses import asdict

import torch
from sklearn.base import BaseEstimator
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
def export_program(estimator: BaseEstimator) -> torch.export.ExportedProgram:
    """Export a fitted MAtt, CorAtt, BiMA or classical estimator with its cleaning, scaling and decoding.

    The program runs on the CPU in a process that has torch but not riemattn. It checks the shape
    of its input, and nothing else: it warns neither of another unit nor of a lost channel.

    Parameters
    ----------
    estimator : estimator
        An estimator fitted on plain trials, or a search or an :class:`OnlineDecoder` that holds one.

    Returns
    -------
    torch.export.ExportedProgram
        Its ``module()`` maps a float32 or float64 tensor (n_trials, n_channels, n_times), of any
        number of trials, to what ``predict_proba`` gives, or for a regressor ``predict``.
        ``json.loads(bytes(program.state_dict["metadata"]))`` gives ``classes``, ``ch_names``,
        ``sfreq``, ``n_channels``, ``n_times`` and ``riemattn_version``, also after saving.

        The program of an :class:`OnlineDecoder` takes windows that have already passed the decoder's
        causal filter, and applies the projectors itself. Its metadata also has ``filter_sos``, the
        second-order sections of that filter for ``scipy.signal.sosfilt``, and ``live``, which holds
        the window, the stride and the rule for commands.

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
    return _export(_Program(net, decoder), net.layout_.shape)


def _export(module: nn.Module, shape: tuple[int, ...]) -> torch.export.ExportedProgram:
    """Export a module for any number of trials, each of the shape ``shape``."""
    example = torch.zeros(2, *shape, dtype=torch.float64)
    return torch.export.export(
        module, (example,), dynamic_shapes=[{0: torch.export.Dim.AUTO}], strict=False
    )


class _Program(nn.Module):
    """All the parts of a fitted estimator in one module, since torch exports only modules."""

    def __init__(self, net: Estimator, decoder: OnlineDecoder | None) -> None:
        super().__init__()
        self.model = net.model_
        self.projector = None if decoder is None else _projection_matrix(decoder.acquisition_)
        remedies = self.model.cleaner.remedies_
        self.cleaning = _Cleaning(remedies, net.layout_.shape) if remedies else None
        self.infer = None
        if isinstance(net, NetworkEstimator):
            self.network = copy.deepcopy(net.module_).cpu().eval().requires_grad_(False)
            self.infer = functools.partial(net._recipe.run, net.plan_, self.network)
        # The metadata is a buffer, since buffers are kept whichever way the program is saved.
        self.register_buffer(
            "metadata", torch.tensor(list(_metadata(net, decoder)), dtype=torch.uint8)
        )

    def forward(self, trials: Tensor) -> Tensor:
        # Adding zero promotes any dtype to float64. A cast would be exported with a check that the
        # input has the dtype of the example.
        trials, trust = trials + torch.zeros(1, dtype=torch.float64), None
        # A trial that is not finite is zeroed so that no solver fails on it, and its outputs are NaN.
        is_finite = trials.isfinite().flatten(1).all(1)
        trials = trials.where(is_finite[:, None, None], 0)
        if self.projector is not None:
            # A channel of zeros stands for a lost channel, and must stay zero after the projection.
            trials = (self.projector @ trials).where(trials.any(2, keepdim=True), 0)
        if self.cleaning:
            trials, trust = self.cleaning(trials)
        if (calibration := self.model.calibration) and calibration.map is not None:
            trials = torch.from_numpy(calibration.map[0]) @ trials
        outputs = self.model.forward_signals(trials, trust, self.infer)
        outputs = outputs.double().where(is_finite.unsqueeze(1), torch.tensor(torch.nan))
        return self.model.plan.task.decode(outputs)


class _Treatment(nn.Module):
    """The cleaning steps ("remedies") as a module, which returns the cleaned trials and their trust.

    The trust (n_trials, n_windows) is a weight from 0 to 1 for each stretch of a trial.
    """

    def __init__(self, remedies: Remedies) -> None:
        super().__init__()
        self.remedies = remedies

    def forward(self, trials: Tensor) -> tuple[Tensor, Tensor]:
        treated = self.remedies.apply(trials)
        return treated.trials.contiguous(), treated.trust.contiguous()


class _Cleaning:
    """Runs ``_Treatment`` in a conditional branch, which is skipped if no trial needs cleaning.

    torch cannot save a branch that holds constant tensors. So ``_Treatment`` is exported on its own
    first, which turns its constants into arguments of the graph.
    """

    def __init__(self, remedies: Remedies, shape: tuple[int, ...]) -> None:
        program = _export(_Treatment(remedies), shape)
        names = program.graph_signature.lifted_tensor_constants
        self.constants = [program.constants[name].clone() for name in names]
        self.graph = program.graph_module
        self.might_change = remedies.might_change

    def __call__(self, trials: Tensor) -> tuple[Tensor, Tensor]:
        def clean(*arguments: Tensor) -> tuple[Tensor, Tensor]:
            return self.graph.forward(*arguments)

        def skip(*arguments: Tensor) -> tuple[Tensor, Tensor]:
            trials = arguments[-1]
            n_windows = count_cleaning_windows(trials.shape[2])
            return trials.clone(), trials.new_ones(trials.shape[0], n_windows)

        arguments = (*self.constants, trials)
        # Call the operator behind torch.cond directly, as torch.cond would first compile the branches.
        return torch.ops.higher_order.cond(self.might_change(trials), clean, skip, arguments)


def _projection_matrix(acquisition: Acquisition) -> Tensor | None:
    """Return the matrix (n_channels, n_channels) that zeroes the ignored channels and projects.

    None if there is neither a projector nor an ignored channel.
    """
    if acquisition.projector is None and not acquisition.is_ignored.any():
        return None
    mask = torch.from_numpy(~acquisition.is_ignored).double().diag()
    if acquisition.projector is None:
        return mask
    return mask @ torch.from_numpy(acquisition.projector) @ mask


def _metadata(net: Estimator, decoder: OnlineDecoder | None) -> bytes:
    """Encode as JSON what a user of the program must know about its inputs and outputs."""
    layout, task = net.layout_, net.task_
    metadata = {
        "classes": task.classes.tolist() if isinstance(task, Classes) else None,
        "ch_names": layout.ch_names,
        "sfreq": layout.sfreq,
        "n_channels": layout.n_channels,
        "n_times": layout.n_times,
        "riemattn_version": VERSION,
    }
    if decoder is not None:
        metadata |= {
            "ch_names": decoder.ch_names_,
            "sfreq": decoder.sfreq_,
            "filter_sos": decoder.acquisition_.new_filter().sections.tolist(),
            "live": asdict(decoder.live_facts()),
        }
    return json.dumps(metadata, default=str).encode()
