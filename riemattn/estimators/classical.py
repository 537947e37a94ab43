"""The classical decoders as a classifier and a regressor of their own."""

from collections.abc import Collection
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import torch
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from riemattn.backend.defaults import threads, torch_defaults
from riemattn.classical.ensemble import FAMILIES
from riemattn.classical.patterns import Components
from riemattn.classical.ridge import Stream
from riemattn.estimators.adaptation import adapted, check_like_training
from riemattn.estimators.model import Model
from riemattn.estimators.recipe import Recipe
from riemattn.inputs import shared_settings
from riemattn.inputs.axes import are_matrices
from riemattn.inputs.labels import are_event_codes, with_labels
from riemattn.inputs.layout import Layout
from riemattn.inputs.reading import BANDED_TRIALS
from riemattn.inputs.rules import Rule, one_of
from riemattn.inputs.settings import checked_settings, has_settings, is_auto, setting, switched_off
from riemattn.inputs.tasks import Classes, Targets
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials
from riemattn.inputs.versioning import STAMP, unstamped
from riemattn.preparation.matrices import Matrices, matrix_streams
from riemattn.preparation.signals import Signals
from riemattn.saving.archive import from_bytes, to_bytes
from riemattn.saving.record import Record

CPU = torch.device("cpu")


def _are_families(value: Any) -> bool:
    is_listed = isinstance(value, list | tuple) and len(value) > 0
    return is_listed and all(map(one_of(*FAMILIES).allows, value))


class ClassicalRecipe(Recipe[Any]):
    """Makes a model without a network."""

    shapes = BANDED_TRIALS

    @classmethod
    def takes_as_matrices(cls, trials: Trials, settings: dict[str, Any]) -> bool:
        """Recognise matrices."""
        return are_matrices(trials)

    @property
    def families(self) -> Collection[str]:
        """Those that the user has named."""
        named = self.settings.decoders
        if is_auto(named):
            return FAMILIES
        return [named] if isinstance(named, str) else named

    def resolve(self, train: TrainingSet) -> None:
        """Refuse a decoder that cannot read these trials."""
        if is_auto(self.settings.decoders):
            return
        if "templates" in self.families and not self.task.is_classification:
            raise ValueError(
                'Templates are the averages of classes. Leave "templates" out of `decoders`.'
            )
        if set(self.families) != {"power"} and not self.layout.are_signals:
            raise ValueError(
                'X holds bands or matrices, which only "power" can read. Set `decoders` to that, or '
                "leave the transformers in front out."
            )

    def preparation(self) -> Signals | Matrices:
        """Scale the signals, or centre the matrices."""
        return Signals() if self.layout.are_signals else Matrices(self.layout.are_matrices, 1)

    def streams(self, preparation: Any, inputs: Any, rows: NDArray) -> list[Stream]:
        """Give the tangent vectors of matrices, as there are no signals to read then."""
        return [] if self.layout.are_signals else matrix_streams(inputs, rows)

    def network(self, preparation: Any) -> Any:
        """Give none."""


@has_settings
class ClassicalEstimator(BaseEstimator):
    """Holds a ``model_`` that is all cleaner and decoders."""

    sfreq: float | None = shared_settings.SFREQ
    decoders: Any = setting(
        "auto",
        one_of("auto", *FAMILIES) | Rule("list of those", _are_families),
        'The decoders to try; "auto" is all that suit the data. Held-out trials decide the weight '
        "of each. See :doc:`/classical`.",
    )
    remove_drift: bool = shared_settings.REMOVE_DRIFT
    remove_hum: bool = shared_settings.REMOVE_HUM
    repair_channels: bool = shared_settings.REPAIR_CHANNELS
    mute_bursts: bool = shared_settings.MUTE_BURSTS

    _task: ClassVar[Any]
    model_: Model
    layout_: Layout
    task_: Any

    __metadata_request__fit = dict.fromkeys(
        ["groups", "subjects", "X_target_labeled", "y_target_labeled"], True
    )

    @torch_defaults()
    def fit(
        self,
        X: Any,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        subjects: ArrayLike | None = None,
        X_target_labeled: Any = None,
        y_target_labeled: ArrayLike | None = None,
    ) -> Self:
        """Solve the decoders. If this raises an error, an estimator that was fitted stays as it was.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or a list of them
            The trials, in any unit; or bands or matrices from a transformer in front.
        y : array-like of shape (n_trials,), or (n_trials, n_targets) for a regressor
            Labels or targets. By default the names of the Epochs' events.
        sample_weight, groups, subjects, X_target_labeled, y_target_labeled : array-like, optional
            As in :meth:`MAttClassifier.fit`.

        Returns
        -------
        self
            The fitted estimator.
        """
        if (X_target_labeled is None) != (y_target_labeled is None):
            raise ValueError("Pass both `X_target_labeled` and `y_target_labeled`, or neither.")
        settings = checked_settings(self)
        groups = subjects if groups is None else groups
        data = ClassicalRecipe.read_first(X, y, sample_weight, groups, self._task, settings)
        task, train = self._weighed(X, data)
        recipe = self._recipe(settings, ClassicalRecipe.layout_of(data.trials, settings), task)
        with threads(1):
            model, examples = Model.learn(recipe, train, CPU)
            model = model.with_components(examples, None)
            has_target = X_target_labeled is not None and len(X_target_labeled)
            if has_target and check_like_training(recipe.read, X, X_target_labeled):
                model = adapted(
                    model, None, None, recipe.read(X_target_labeled), y_target_labeled, CPU
                )
        return self._holding(model, settings)

    @torch_defaults()
    def adapt(self, X: Any, y: ArrayLike | None = None) -> Self:
        """Adapt the fitted model, in place, to a few trials of a new person or session.

        Parameters
        ----------
        X, y
            As in :meth:`MAttClassifier.adapt`. Without ``y`` this adapts to unlabelled data.

        Returns
        -------
        self
            The adapted estimator. Use ``copy.deepcopy`` first to keep the original.
        """
        trials = self.read_trials(X)
        with threads(1):
            return self._holding(adapted(self.model_, None, None, trials, y, CPU), self.requested_)

    def score(self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None) -> float:
        """Give a classifier's accuracy or a regressor's R2. ``y`` may come from X, as in :meth:`fit`."""
        check_is_fitted(self)
        X, y = with_labels(X, y, self.model_.recipe.task)
        metric = accuracy_score if self._task.is_classification else r2_score
        return metric(y, self.predict(X), sample_weight=sample_weight)

    def read_trials(self, X: Any) -> Trials:
        """Check that X is like the trials in ``fit``, and view it as this model reads it."""
        check_is_fitted(self)
        return self.model_.recipe.read(X)

    @torch_defaults()
    def forward(self, X: Any) -> torch.Tensor:
        """Give the logits or coded targets (n_trials, n_outputs), as a network's ``forward`` does."""
        trials = self.read_trials(X)
        with torch.inference_mode():
            classical: Any = self.model_.inputs(self.model_.clean(trials), CPU).classical
            return classical[:]

    def __sklearn_is_fitted__(self) -> bool:
        return "model_" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    @torch_defaults()
    def __getstate__(self) -> dict[str, Any]:
        """Give what a pickle holds: settings and arrays, in the format of the networks' files."""
        state = {name: value for name, value in vars(self).items() if not name.endswith("_")}
        if "model_" in vars(self):
            settings = self.requested_
            record = Record(requested=settings, settings=settings, **self.model_.saved())
            state["fitted"] = to_bytes(record)
        return state | STAMP

    @torch_defaults()
    def __setstate__(self, state: dict[str, Any]) -> None:
        state, later = unstamped(state), switched_off(type(self))
        fitted = state.pop("fitted", None)
        self.__dict__.update(later | state)
        if fitted:
            record = from_bytes(fitted)
            settings = later | record.settings
            recipe = self._recipe(settings, Layout(**record.layout), self._task(**record.coding))
            self._holding(Model.restored(recipe, record), settings)

    def _weighed(self, X: Any, data: TrainingSet) -> tuple[Any, TrainingSet]:
        """Learn what ``y`` means, and give the distinct trials with their full weights."""
        raise NotImplementedError

    def _recipe(self, settings: dict[str, Any], layout: Layout, task: Any) -> ClassicalRecipe:
        name = "ClassicalClassifier" if task.is_classification else "ClassicalRegressor"
        return ClassicalRecipe(name, SimpleNamespace(**settings, linear_share=1.0), layout, task, 0)

    def _holding(self, model: Model, settings: dict[str, Any]) -> Self:
        for name in Components._fields:
            self.__dict__.pop(f"{name}_", None)
        self.__dict__.update(model.attributes())
        self.model_, self.requested_ = model, settings
        self.bands_ = model.path.bands(model.recipe.layout.n_times) if model.path else []
        return self


@has_settings
class ClassicalClassifier(ClassifierMixin, ClassicalEstimator):
    """Classify EEG trials by band power, waveform or templates, whichever held-out trials favour.

    It is solved in closed form, has no random state, and needs few trials. Every default network
    holds the same decoders, so this is the baseline that shows what a network adds.

    {settings}

    Attributes
    ----------
    decoder_weights_ : dict of str to float
        The share of each decoder that was tried in the answer. They sum to one.
    decoder_scores_ : dict of str to float
        The accuracy of each by itself, on training trials that were held out.
    bands_ : list of (low, high)
        The bands in Hz whose covariances are used, the one of most weight first. Without a
        sampling rate they assume 128 Hz.
    filters_, patterns_ : ndarray of shape (n_components, n_channels)
        The sources that the answer follows, the most telling first; see :doc:`/interpretation`.

    See Also
    --------
    ClassicalRegressor : The same for targets.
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

    class_weight: dict | str | None = shared_settings.CLASS_WEIGHT

    _task = Classes

    score = ClassicalEstimator.score

    @property
    def classes_(self) -> NDArray:
        """The labels (n_classes,), in the order of the columns of :meth:`predict_proba`."""
        check_is_fitted(self)
        return self.task_.classes

    def predict_proba(self, X: Any) -> NDArray:
        """Give the probabilities (n_trials, n_classes) of trials like those in :meth:`fit`."""
        logits = self.forward(X).double()
        return self.task_.decode(logits).numpy()

    def predict(self, X: Any) -> NDArray:
        """Give the most probable labels (n_trials,) of trials like those in :meth:`fit`."""
        return self.classes_[self.predict_proba(X).argmax(1)]

    def decision_function(self, X: Any) -> NDArray:
        """Give the logits (n_trials, n_classes), or for two classes the log odds of the second."""
        logits = self.forward(X).double().numpy()
        return logits[:, 1] - logits[:, 0] if logits.shape[1] == 2 else logits

    def _weighed(self, X: Any, data: TrainingSet) -> tuple[Classes, TrainingSet]:
        task = Classes.of(data.y[data.weights > 0], are_event_codes(X, data.y))
        weights = task.weigh(data.y, data.weights, self.class_weight)
        return task, replace(data, weights=weights).distinct()


@has_settings
class ClassicalRegressor(RegressorMixin, ClassicalEstimator):
    """Predict one or several targets from band power or the waveform, in closed form.

    {settings}

    Attributes
    ----------
    decoder_weights_, bands_, filters_, patterns_
        As in :class:`ClassicalClassifier`.
    decoder_scores_ : dict of str to float
        The R2 of each decoder by itself, on training trials that were held out.

    See Also
    --------
    ClassicalClassifier : The same for labels.

    Examples
    --------
    >>> from riemattn import ClassicalRegressor
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> ClassicalRegressor(sfreq=128).fit(X[:80], y[:80]).predict(X[80:]).shape
    (40,)
    """

    _task = Targets

    score = ClassicalEstimator.score

    def predict(self, X: Any) -> NDArray:
        """Give the targets (n_trials[, n_targets]) of trials like those in :meth:`fit`."""
        outputs = self.forward(X).double()
        return self.task_.decode(outputs).numpy()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _weighed(self, X: Any, data: TrainingSet) -> tuple[Targets, TrainingSet]:
        data = data.distinct()
        return Targets.of(data.y, weights=data.weights), data
