"""A network of the user's own as a classifier and a regressor."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import field
from typing import TYPE_CHECKING

import mne
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from riemattn.backend.generators import borrowed_generator
from riemattn.base.tasks import Classifier, Regressor
from riemattn.classical.ridge import BandedFeatures
from riemattn.estimators.own_front_end import design_front_ends
from riemattn.inputs.axes import are_matrices
from riemattn.inputs.layout import Layout
from riemattn.inputs.rules import Rule, one_of
from riemattn.inputs.settings import has_settings, new_default, setting
from riemattn.inputs.trials import Trials
from riemattn.model.plan import Plan
from riemattn.model.recipe import Budget, NetworkRecipe
from riemattn.preparation.base import Inputs, Preparation, batch_rows
from riemattn.preparation.matrices import Matrices, matrix_features
from riemattn.preparation.signals import Signals
from riemattn.training.batches import Examples
from riemattn.training.callbacks import not_finite_error

# The attribute of a module that lists the values of its `training` for which it ends in a softmax.
SOFTMAX_MODES = "riemattn_softmax_modes"


@has_settings
class OwnSettings:
    """The settings that the classifier and the regressor share."""

    module: Callable[..., nn.Module] = setting(
        None,
        Rule("class, function or instance of torch.nn.Module", callable),
        "Maps trials (n_trials, n_channels, n_times) to outputs (n_trials, n_outputs). A class or "
        "function is given your ``module__*``, and those of ``n_channels`` or ``n_chans``, "
        "``n_times``, ``n_outputs``, ``sfreq`` and ``chs_info`` that it takes. An instance is copied, "
        "with its weights.",
        "session",
        is_positional=True,
    )
    if TYPE_CHECKING:
        module = field(kw_only=False)

    filter_init: str = setting(
        "random",
        one_of("random", "supervised"),
        '"supervised" starts a ``FrontEnd`` that reads the trials as MAtt\'s starts: whitened, and with '
        "the band-pass and spatial filters that best predict the training targets.",
        off="random",
    )
    linear_share = new_default(0.0)
    remove_drift = new_default(False)
    remove_hum = new_default(False)
    repair_channels = new_default(False)
    mute_bursts = new_default(False)


class OwnRecipe(NetworkRecipe[OwnSettings]):
    """Makes the user's module, and knows nothing of its insides."""

    uses_global_generator = True

    def takes_as_matrices(self, trials: Trials, settings: Mapping[str, object]) -> bool:
        """Recognise matrices."""
        return are_matrices(trials)

    def preparation(self, plan: Plan) -> Signals | Matrices:
        """Scale the signals, or centre the matrices."""
        return Signals() if plan.layout.are_signals else Matrices(True, 1)

    def decoder_features(
        self, plan: Plan, preparation: Preparation, inputs: Inputs, rows: NDArray
    ) -> list[BandedFeatures]:
        """Give the tangent vectors of matrices, as there are no signals to read then."""
        return [] if plan.layout.are_signals else matrix_features(inputs, rows)

    def budget(self, plan: Plan, n_trials: int) -> Budget:
        """Train longer than the published networks, as the first weights are random."""
        return Budget(500)

    def network(self, plan: Plan, preparation: Preparation) -> nn.Module:
        """Make the module, and try it. That also gives lazy layers their sizes."""
        network = _built(plan)
        trials = torch.randn(2, *plan.layout.shape)
        if plan.layout.are_matrices:
            trials = torch.eye(plan.layout.n_channels).expand(2, 1, -1, -1).contiguous()
        with torch.no_grad():
            self.run(plan, network.cpu().float().eval(), {"trials": trials})
            if plan.task.is_classification:
                setattr(network, SOFTMAX_MODES, self._modes_with_softmax(plan, network, trials))
        return network.train()

    def _modes_with_softmax(self, plan: Plan, network: nn.Module, trials: Tensor) -> list[bool]:
        """List the values of ``training`` for which a network gives probabilities, and not logits."""

        def gives_probabilities(each: nn.Module) -> bool:
            outputs = self.run(plan, each, {"trials": trials})
            return bool((outputs >= 0).all() and ((outputs.sum(1) - 1).abs() < 1e-4).all())

        if not gives_probabilities(network):
            return []
        # A copy, as a pass in training would change the statistics of batch norms.
        return [False, True] if gives_probabilities(copy.deepcopy(network).train()) else [False]

    def initialize_weights(
        self, plan: Plan[OwnSettings], network: nn.Module, examples: Examples
    ) -> None:
        """Design the first filters if asked to, and check that every trial gets an answer."""
        device, is_finite = next(network.parameters()).device, []
        with torch.no_grad(), borrowed_generator(plan.seed, device):  # The module may draw numbers.
            if plan.settings.filter_init == "supervised":
                design_front_ends(plan, network, examples)
            for rows in batch_rows(len(examples), 64):
                trials = examples.X.batch(rows)["trials"].to(device)
                is_finite.append(
                    self.run(plan, network.eval(), {"trials": trials}).isfinite().all(1)
                )
        network.train()
        if len(rows := examples.data.trials.rows[~torch.cat(is_finite).numpy(force=True)]):
            raise not_finite_error(rows)

    def run(self, plan: Plan, network: nn.Module, arguments: dict[str, Tensor]) -> Tensor:
        """Pass the trials by position, and check what comes back."""
        trials, n_outputs = arguments["trials"], len(plan.task.names)
        outputs = network(trials[:, 0] if plan.layout.are_matrices else trials)
        if torch.is_tensor(outputs) and outputs.ndim == n_outputs == 1:
            outputs = outputs.unsqueeze(1)
        if not torch.is_tensor(outputs) or outputs.shape != (trials.shape[0], n_outputs):
            found = tuple(outputs.shape) if torch.is_tensor(outputs) else type(outputs).__name__
            raise ValueError(
                f"`module` must give one tensor (n_trials, n_outputs), here {(len(trials), n_outputs)}, "
                f"with a column for each class or target; it gave {found}. End it in "
                "`Flatten()` and `Linear(..., n_outputs)`, and let its constructor take `n_outputs`."
            )
        if network.training in getattr(network, SOFTMAX_MODES, []):
            return outputs.clamp_min(torch.finfo(outputs.dtype).tiny).log()
        return outputs

    def last_layers(self, plan: Plan, network: nn.Module) -> list[nn.Module]:
        """Find the last linear layer that has the size of the outputs, and other heads of its shape."""
        n_outputs = len(plan.task.names)
        layers = [each for each in network.modules() if isinstance(each, nn.Linear)]
        if not (fitting := [each for each in layers if each.out_features == n_outputs]):
            raise ValueError(
                f"This needs a `module` that ends in a `torch.nn.Linear` with {n_outputs} outputs, "
                f"and {type(network).__name__} has none. Read its layers with a forward hook instead."
            )
        # A layer from as many features as there are outputs may be a hidden one, and is no head.
        n_features = fitting[-1].in_features
        heads = fitting if n_features != n_outputs else fitting[-1:]
        return [each for each in heads if each.in_features == n_features]


def _built(plan: Plan) -> nn.Module:
    assert plan.module is not None
    make, given = plan.module
    if isinstance(make, nn.Module):
        if given:
            raise ValueError(
                "`module__*` needs a class or a function as `module`, not an instance."
            )
        return copy.deepcopy(make)
    layout, taken = plan.layout, inspect.signature(make).parameters
    known: dict[str, object] = {
        "n_channels": layout.n_channels,
        "n_chans": layout.n_channels,
        "n_times": layout.n_times,
        "n_outputs": len(plan.task.names),
        "sfreq": layout.sfreq,
        "chs_info": _chs_info(layout),
    }
    if "sfreq" in taken.keys() - given.keys() and taken["sfreq"].default is inspect.Parameter.empty:
        known["sfreq"] = plan.sfreq
    sizes = {name: value for name, value in known.items() if name in taken and value is not None}
    if not isinstance(network := make(**sizes | given), nn.Module):
        raise TypeError(
            f"`module` must make a torch.nn.Module; it made a {type(network).__name__}."
        )
    return network


def _chs_info(layout: Layout) -> list[dict[str, object]] | None:
    """Describe the channels as ``info["chs"]`` does, which braindecode reads, if they have positions."""
    if not (layout.ch_names and layout.ch_locs):
        return None
    channels = mne.create_info(layout.ch_names, 1.0, "eeg")["chs"]
    return [
        each | {"loc": np.array(loc)} for each, loc in zip(channels, layout.ch_locs, strict=True)
    ]


@has_settings
class NetworkClassifier(OwnSettings, Classifier):
    """Classify EEG trials with any torch module, with all that the five published networks have.

    Each channel is centred and scaled to an amplitude near one. Cleaning and the classical decoders
    are off until you ask for them, so the score is the module's own. See :doc:`/own`.

    {settings}

    See Also
    --------
    NetworkRegressor : The same for targets.
    riemattn.nn.SPDAttention : One of the layers to build with.

    Examples
    --------
    >>> import torch
    >>> from riemattn import NetworkClassifier, nn
    >>> from riemattn.datasets import make_trials
    >>> def tangent(n_outputs):
    ...     layers = nn.SegmentCovariances(), nn.TangentVectors(), torch.nn.Flatten()
    ...     return torch.nn.Sequential(*layers, torch.nn.LazyLinear(n_outputs))
    >>> X, y = make_trials(random_state=0)
    >>> NetworkClassifier(tangent, max_epochs=2).fit(X[:80], y[:80]).predict_proba(X[80:]).shape
    (40, 2)
    """

    _recipe = OwnRecipe()


@has_settings
class NetworkRegressor(OwnSettings, Regressor):
    """Predict one or several targets with any torch module, which learns them standardised.

    {settings}

    See Also
    --------
    NetworkClassifier : The same for labels, whose description holds here too.

    Examples
    --------
    >>> from riemattn import NetworkRegressor, nn
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = NetworkRegressor(nn.MAtt, module__n_components=8, max_epochs=2)
    >>> model.fit(X[:80], y[:80]).predict(X[80:]).shape
    (40,)
    """

    _recipe = OwnRecipe()
