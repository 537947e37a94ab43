"""``NetworkClassifier`` and ``NetworkRegressor``, which train a torch module of the user's own.

``OwnRecipe`` is the object that the base classes in ``riemattn.base`` call during a fit. It builds the
module for the shape of the trials, which it reads from the fit's plan, and checks the module's outputs.
"""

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
from riemattn.model.recipe import NetworkRecipe, TrainingBudget
from riemattn.preparation.base import Inputs, Preparation, batch_rows
from riemattn.preparation.matrices import Matrices, matrix_features
from riemattn.preparation.signals import Signals
from riemattn.training.batches import Examples
from riemattn.training.callbacks import not_finite_error

# The name of an attribute that we set on the user's module. It lists the modes (the values of
# `module.training`) in which the module returns probabilities, whose logarithm we then take.
SOFTMAX_MODES = "riemattn_softmax_modes"


@has_settings
class OwnSettings:
    """The settings that the classifier and the regressor share."""

    module: Callable[..., nn.Module] = setting(
        None,
        Rule("class, function or instance of torch.nn.Module", callable),
        "The network, which maps trials (n_trials, n_channels, n_times) to logits or standardised "
        "targets (n_trials, n_outputs). A class or a function is called with your ``module__*`` "
        "settings, and with whichever of ``n_channels``, ``n_chans``, ``n_times``, ``n_outputs``, "
        "``sfreq`` and ``chs_info`` it has arguments for. An instance is copied, and training "
        "starts from its weights.",
        "session",
        is_positional=True,
    )
    if TYPE_CHECKING:
        module = field(kw_only=False)

    filter_init: str = setting(
        "random",
        one_of("random", "supervised"),
        'With "supervised", each ``FrontEnd`` in the module that reads the trials directly is '
        "initialised as MAtt's is: it whitens the channels, and starts from the band-pass and "
        'spatial filters that best predict the training targets. "random" leaves the module\'s '
        "initial weights as they are.",
        off="random",
    )
    linear_share = new_default(0.0)
    remove_drift = new_default(False)
    remove_hum = new_default(False)
    repair_channels = new_default(False)
    mute_bursts = new_default(False)


class OwnRecipe(NetworkRecipe[OwnSettings]):
    """Builds and runs the user's module, relying only on the shapes of its input and output."""

    uses_global_generator = True

    def takes_as_matrices(self, trials: Trials, settings: Mapping[str, object]) -> bool:
        """Check whether the trials are symmetric matrices rather than signals."""
        return are_matrices(trials)

    def preparation(self, plan: Plan) -> Signals | Matrices:
        """Return the preparation that scales signals, or that centres matrices on the identity."""
        return Signals() if plan.layout.are_signals else Matrices(True, 1)

    def decoder_features(
        self, plan: Plan, preparation: Preparation, inputs: Inputs, rows: NDArray
    ) -> list[BandedFeatures]:
        """Return the tangent vectors of matrices or bands. Signals need none: the decoders read them."""
        return [] if plan.layout.are_signals else matrix_features(inputs, rows)

    def budget(self, plan: Plan, n_trials: int) -> TrainingBudget:
        """Return a long default training, since the initial weights are usually random."""
        return TrainingBudget(500)

    def network(self, plan: Plan, preparation: Preparation) -> nn.Module:
        """Build the module, and check it on two dummy trials. That also gives lazy layers their sizes."""
        network = _build_module(plan)
        trials = torch.randn(2, *plan.layout.shape)
        if plan.layout.are_matrices:
            trials = torch.eye(plan.layout.n_channels).expand(2, 1, -1, -1).contiguous()
        with torch.no_grad():
            self.run(plan, network.cpu().float().eval(), {"trials": trials})
            if plan.task.is_classification:
                setattr(network, SOFTMAX_MODES, self._modes_with_softmax(plan, network, trials))
        return network.train()

    def _modes_with_softmax(self, plan: Plan, network: nn.Module, trials: Tensor) -> list[bool]:
        """List the values of ``network.training`` for which it returns probabilities, not logits."""

        def gives_probabilities(module: nn.Module) -> bool:
            outputs = self.run(plan, module, {"trials": trials})
            return bool((outputs >= 0).all() and ((outputs.sum(1) - 1).abs() < 1e-4).all())

        if not gives_probabilities(network):
            return []
        # Use a copy, because a pass in training mode would change the statistics of batch norms.
        return [False, True] if gives_probabilities(copy.deepcopy(network).train()) else [False]

    def initialize_weights(
        self, plan: Plan[OwnSettings], network: nn.Module, examples: Examples
    ) -> None:
        """Apply ``filter_init``, and check that the outputs are finite for every training trial."""
        device = next(network.parameters()).device
        is_finite = []
        # The module may draw from torch's global generator, which a fit must leave as it was.
        with torch.no_grad(), borrowed_generator(plan.seed, device):
            if plan.settings.filter_init == "supervised":
                design_front_ends(plan, network, examples)
            for rows in batch_rows(len(examples), 64):
                trials = examples.X.batch(rows)["trials"].to(device)
                outputs = self.run(plan, network.eval(), {"trials": trials})
                is_finite.append(outputs.isfinite().all(1))
        network.train()
        failed_rows = examples.data.trials.rows[~torch.cat(is_finite).numpy(force=True)]
        if len(failed_rows):
            raise not_finite_error(failed_rows)

    def run(self, plan: Plan, network: nn.Module, arguments: dict[str, Tensor]) -> Tensor:
        """Call the module on a batch, and return logits or standardised targets (n_trials, n_outputs).

        The trials are passed by position, since the name of the module's argument is unknown. If the
        module returns probabilities, their logarithms serve as the logits.
        """
        trials, n_outputs = arguments["trials"], len(plan.task.names)
        outputs = network(trials[:, 0] if plan.layout.are_matrices else trials)
        if torch.is_tensor(outputs) and outputs.ndim == n_outputs == 1:
            outputs = outputs.unsqueeze(1)
        if not torch.is_tensor(outputs) or outputs.shape != (trials.shape[0], n_outputs):
            returned = tuple(outputs.shape) if torch.is_tensor(outputs) else type(outputs).__name__
            raise ValueError(
                f"`module` must give one tensor (n_trials, n_outputs), here {(len(trials), n_outputs)}, "
                f"with a column for each class or target; it gave {returned}. End it in "
                "`Flatten()` and `Linear(..., n_outputs)`, and let its constructor take `n_outputs`."
            )
        if network.training in getattr(network, SOFTMAX_MODES, []):
            return outputs.clamp_min(torch.finfo(outputs.dtype).tiny).log()
        return outputs

    def last_layers(self, plan: Plan, network: nn.Module) -> list[nn.Module]:
        """Return the module's final linear layers, whose inputs ``inspection.embed`` reports.

        These are the last linear layer with ``n_outputs`` outputs, and any others of the same shape,
        which are taken to be parallel heads.
        """
        n_outputs = len(plan.task.names)
        linear_layers = [layer for layer in network.modules() if isinstance(layer, nn.Linear)]
        candidates = [layer for layer in linear_layers if layer.out_features == n_outputs]
        if not candidates:
            raise ValueError(
                f"This needs a `module` that ends in a `torch.nn.Linear` with {n_outputs} outputs, "
                f"and {type(network).__name__} has none. Read its layers with a forward hook instead."
            )
        # If the last layer is square, an earlier one of its shape may be a hidden layer, not a head.
        n_features = candidates[-1].in_features
        heads = candidates if n_features != n_outputs else candidates[-1:]
        return [layer for layer in heads if layer.in_features == n_features]


def _build_module(plan: Plan) -> nn.Module:
    """Copy the user's module instance, or call their class or function with the sizes that it takes."""
    assert plan.module is not None
    make, arguments = plan.module
    if isinstance(make, nn.Module):
        if arguments:
            raise ValueError(
                "`module__*` needs a class or a function as `module`, not an instance."
            )
        return copy.deepcopy(make)
    layout, accepted = plan.layout, inspect.signature(make).parameters
    from_data: dict[str, object] = {
        "n_channels": layout.n_channels,
        "n_chans": layout.n_channels,
        "n_times": layout.n_times,
        "n_outputs": len(plan.task.names),
        "sfreq": layout.sfreq,
        "chs_info": _chs_info(layout),
    }
    takes_our_sfreq = "sfreq" in accepted.keys() - arguments.keys()
    if takes_our_sfreq and accepted["sfreq"].default is inspect.Parameter.empty:
        from_data["sfreq"] = plan.sfreq  # This raises a helpful error if the rate is unknown.
    sizes = {
        name: value for name, value in from_data.items() if name in accepted and value is not None
    }
    network = make(**sizes | arguments)
    if not isinstance(network, nn.Module):
        raise TypeError(
            f"`module` must make a torch.nn.Module; it made a {type(network).__name__}."
        )
    return network


def _chs_info(layout: Layout) -> list[dict[str, object]] | None:
    """Return the channels as MNE's ``info["chs"]``, for braindecode, or None if they lack positions."""
    if not (layout.ch_names and layout.ch_locs):
        return None
    channels = mne.create_info(layout.ch_names, 1.0, "eeg")["chs"]
    return [
        channel | {"loc": np.array(loc)}
        for channel, loc in zip(channels, layout.ch_locs, strict=True)
    ]


@has_settings
class NetworkClassifier(OwnSettings, Classifier):
    """Classify EEG trials with any torch module, through the same interface as the built-in networks.

    Each channel is centred and scaled to an amplitude near one before the module gets it. Cleaning and
    the classical decoders are off by default, so that a score measures the module alone. See :doc:`/own`.

    {settings}

    See Also
    --------
    NetworkRegressor : The same model for regression.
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
    """Predict one or several targets with any torch module, which is trained on standardised targets.

    {settings}

    See Also
    --------
    NetworkClassifier : The same for classification. Its description applies here too.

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
