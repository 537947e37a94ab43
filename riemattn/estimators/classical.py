"""The classical decoders as a classifier and a regressor of their own, without a network.

The classical decoders are the linear models in ``riemattn.classical``, which are solved in closed form.
The recipe here is the object that ``Model`` calls during a fit, to check the settings and to choose the
preparation, which scales the trials.
"""

from collections.abc import Collection, Mapping
from typing import Protocol, Self

import torch
from numpy.typing import NDArray
from sklearn.base import ClassifierMixin, RegressorMixin

from riemattn.backend.defaults import limit_threads, torch_defaults
from riemattn.base.classification import BaseClassifier
from riemattn.base.estimator import Estimator
from riemattn.classical.ensemble import FAMILIES
from riemattn.classical.ridge import BandedFeatures
from riemattn.inputs.axes import are_matrices
from riemattn.inputs.reading import BANDED_TRIALS, TrialsLike
from riemattn.inputs.rules import Rule, one_of
from riemattn.inputs.settings import has_settings, is_auto, setting
from riemattn.inputs.tasks import Targets
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials
from riemattn.model.model import Model
from riemattn.model.patterns import with_updated_patterns
from riemattn.model.plan import Plan
from riemattn.model.reading import FitArguments
from riemattn.model.recipe import Recipe
from riemattn.preparation.base import Inputs, Preparation
from riemattn.preparation.matrices import Matrices, matrix_features
from riemattn.preparation.signals import Signals
from riemattn.saving.archive import to_bytes
from riemattn.saving.files import File, read, write
from riemattn.saving.settings import open_record, settings_to_adopt


def _are_families(value: object) -> bool:
    """Check whether a value is a non-empty list or tuple of names of decoder families."""
    if not isinstance(value, list | tuple):
        return False
    return len(value) > 0 and all(map(one_of(*FAMILIES).allows, value))


class ClassicalSettings(Protocol):
    """The one setting that ``ClassicalRecipe`` reads, for type checking."""

    decoders: str | list[str]


class ClassicalRecipe(Recipe[ClassicalSettings]):
    """Checks the settings of a model that has only classical decoders."""

    shapes = BANDED_TRIALS

    def takes_as_matrices(self, trials: Trials, settings: Mapping[str, object]) -> bool:
        """Check whether the trials are symmetric matrices rather than signals."""
        return are_matrices(trials)

    def families(self, plan: Plan[ClassicalSettings]) -> Collection[str]:
        """Return the families of decoders that the setting ``decoders`` names, or all for "auto"."""
        named = plan.settings.decoders
        if is_auto(named):
            return FAMILIES
        return [named] if isinstance(named, str) else named

    def resolve_settings(self, plan: Plan, data: TrainingSet) -> Plan:
        """Raise an error if ``decoders`` names a family that does not suit the trials or the task."""
        if is_auto(plan.settings.decoders):
            return plan
        if "templates" in self.families(plan) and not plan.task.is_classification:
            raise ValueError(
                'Templates are the averages of classes. Leave "templates" out of `decoders`.'
            )
        if set(self.families(plan)) != {"power"} and not plan.layout.are_signals:
            raise ValueError(
                'X holds bands or matrices, which only "power" can read. Set `decoders` to that, or '
                "leave the transformers in front out."
            )
        return plan

    def preparation(self, plan: Plan) -> Signals | Matrices:
        """Return the preparation that scales signals, or that centres matrices on the identity."""
        return Signals() if plan.layout.are_signals else Matrices(plan.layout.are_matrices, 1)

    def decoder_features(
        self, plan: Plan, preparation: Preparation, inputs: Inputs, rows: NDArray
    ) -> list[BandedFeatures]:
        """Return the tangent vectors of matrices or bands. Signals need none: the decoders read them."""
        return [] if plan.layout.are_signals else matrix_features(inputs, rows)


@has_settings
class ClassicalEstimator(Estimator):
    """The base of both classical estimators, whose ``model_`` has no network."""

    decoders: str | list[str] = setting(
        "auto",
        one_of("auto", *FAMILIES) | Rule("list of those", _are_families),
        'The families of decoders to try: on band "power", on the "waveform", on correlations '
        'with class "templates", or on narrow spectral "lines". "auto" tries all that suit the '
        "data. The decoders are then weighted by how good their out-of-fold predictions are. See "
        ":doc:`/classical`.",
    )

    @torch_defaults()
    def forward(self, X: TrialsLike) -> torch.Tensor:
        """Return logits or standardised targets (n_trials, n_outputs), like a network's ``forward``."""
        with torch.inference_mode():
            prepared = self._prepare(X)
            return self.model_.outputs(prepared, network=None)

    @torch_defaults()
    def save_params(self, f_params: File, *, use_safetensors: bool = False) -> None:
        """Save the model in a file whose loading runs no code.

        Parameters
        ----------
        f_params : path or binary file
            Receives the settings and all that was learned.
        use_safetensors : bool, default=False
            Whether to write with safetensors instead of ``torch.save``.
        """
        self.check_is_fitted()
        write(f_params, to_bytes(self._record(), use_safetensors))

    @torch_defaults()
    def load_params(self, f_params: File, *, use_safetensors: bool = False) -> Self:
        """Load what :meth:`save_params` wrote. The estimator need not be fitted.

        Parameters
        ----------
        f_params : path or binary file
            The file.
        use_safetensors : bool, default=False
            Whether it was written with safetensors.

        Returns
        -------
        self
            The estimator, with the saved model's settings and ready to predict.
        """
        record = open_record(read(f_params), type(self), use_safetensors)
        self._restore(record)
        self.__dict__.update(settings_to_adopt(record, type(self), self.get_params(deep=False)))
        return self

    def _learn(self, call: FitArguments, plan: Plan, data: TrainingSet) -> None:
        call.refuse_split_params("A classical estimator has no `train_split` to pass them to.")
        with limit_threads(1):
            if call.is_warm:
                model, examples = self.model_.updated(plan, data.distinct(), self._device())
            else:
                model, examples = Model.learn(self._recipe, plan, data.distinct(), self._device())
            self._set_model(with_updated_patterns(model, examples, self._network_outputs))

    def _fitted_attributes(self, model: Model) -> dict[str, object]:
        bands = model.decoders.bands(model.plan.layout.n_times) if model.decoders else []
        return super()._fitted_attributes(model) | {"bands_": bands}


@has_settings
class ClassicalClassifier(ClassifierMixin, BaseClassifier, ClassicalEstimator):
    """Classify EEG trials by band power, waveform, templates or spectral lines.

    The model is solved in closed form, has no random state, and needs few trials. By default each of
    the five published networks is combined with these same decoders, so this is the baseline that
    shows what a network adds.

    {settings}

    Attributes
    ----------
    decoder_weights_ : dict of str to float
        For each decoder that was tried, its weight in the output. The weights sum to one.
    decoder_scores_ : dict of str to float
        The out-of-fold accuracy of each decoder by itself on the training trials. With four or more
        ``groups`` the folds consist of whole groups; ``inspection.describe`` says how they were made.
    bands_ : list of (low, high)
        The bands in Hz whose covariances are used, in order of decreasing weight. If the sampling
        rate is unknown, 128 Hz is assumed.
    filters_, patterns_ : ndarray of shape (n_components, n_channels)
        The spatial filters and patterns of the sources that correlate most with the model's outputs,
        the strongest first; see :doc:`/interpretation`.

    See Also
    --------
    ClassicalRegressor : The same model for regression.
    MAttClassifier : Adds a network.

    Examples
    --------
    >>> from riemattn import ClassicalClassifier
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = ClassicalClassifier(sfreq=128).fit(X[:80], y[:80])
    >>> max(model.decoder_weights_, key=model.decoder_weights_.get)
    'power'
    """

    _recipe = ClassicalRecipe()

    score = ClassicalEstimator.score


@has_settings
class ClassicalRegressor(RegressorMixin, ClassicalEstimator):
    """Predict one or several targets from band power, the waveform or spectral lines, in closed form.

    {settings}

    Attributes
    ----------
    decoder_weights_, bands_, filters_, patterns_
        As in :class:`ClassicalClassifier`.
    decoder_scores_ : dict of str to float
        The out-of-fold R2 of each decoder by itself on the training trials.

    See Also
    --------
    ClassicalClassifier : The same model for classification.

    Examples
    --------
    >>> from riemattn import ClassicalRegressor
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> ClassicalRegressor(sfreq=128).fit(X[:80], y[:80]).predict(X[80:]).shape
    (40,)
    """

    _recipe = ClassicalRecipe()
    _task = Targets

    score = ClassicalEstimator.score
