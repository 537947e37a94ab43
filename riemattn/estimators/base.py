"""What all estimators share: checked input, resolved settings, and skorch's loop."""

import copy
import math
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import Tags

from riemattn.estimators.batches import Examples, Inputs, TensorInputs
from riemattn.estimators.prediction import Predictor
from riemattn.estimators.saving import Saveable
from riemattn.estimators.validation import (
    Labelled,
    apply_train_split,
    stratified_holdout,
    watches_validation,
)
from riemattn.inputs.layout import Layout, require_samples
from riemattn.inputs.reading import read_trials
from riemattn.inputs.targets import read_weights

MIN_TIMES = 4
MIN_AUTO_EPOCHS = 10


class BaseNet(Saveable, Predictor):
    """The path from the user's arguments to a trained network.

    A task (see ``tasks.py``) adds what ``y`` means. A model adds its settings,
    ``_fit_inputs``, ``_inputs`` and ``_build_module``.
    """

    def fit(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None, **split_params: Any
    ) -> Self:
        """Train the network, afresh unless ``warm_start`` is set.

        If this raises an error, an estimator that was fitted stays as it was. After Ctrl-C it
        holds the partly trained network.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or a list of them
            The trials, in any unit.
        y : array-like of shape (n_trials,), or (n_trials, n_targets) for a regressor
            Labels or targets.
        sample_weight : array-like of shape (n_trials,), optional
            The weight of each trial in the loss. Trials of weight zero are left out.
        **split_params
            Passed to ``train_split``, such as ``groups``.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(X, y, sample_weight, None, self.warm_start, split_params)

    def partial_fit(
        self,
        X: Any,
        y: ArrayLike,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        **split_params: Any,
    ) -> Self:
        """Train for ``max_epochs`` more epochs, keeping the weights, scaling and classes so far.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or a list of them
            The trials, in the unit of the first call.
        y : array-like of shape (n_trials,), or (n_trials, n_targets) for a regressor
            Labels or targets.
        classes : array-like of shape (n_classes,), optional
            All the labels there will be, if the first call lacks some.
        sample_weight : array-like of shape (n_trials,), optional
            As in :meth:`fit`.
        **split_params
            As in :meth:`fit`.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(X, y, sample_weight, classes, True, split_params)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    # What a model supplies or may override.

    def _fit_inputs(self, train: Labelled) -> Inputs:
        """Resolve ``settings_``, learn ``statistics_``, and return the training inputs."""
        raise NotImplementedError

    def _start_from(self, train: Examples) -> None:
        """Set the new network's first weights from the training examples."""

    def _solve(self, train: Examples) -> None:
        """Learn what takes no gradient steps, in every fit, fresh or warm."""

    def _auto_steps(self) -> int:
        """Give the budget of ``max_epochs="auto"``."""
        return 300

    def _wants_validation(self, data: Labelled) -> bool:
        return watches_validation(self.callbacks or [])

    def _hold_out(self, data: Labelled, fraction: float) -> NDArray:
        """Mark the validation trials (n_trials,)."""
        return stratified_holdout(self._strata(data.y), fraction, np.random.default_rng(self.seed_))

    # The steps of a fit.

    def _fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        classes: Any,
        warm: bool,
        split_params: dict[str, Any],
    ) -> Self:
        requested = self._checked_settings("model", "training")
        self._check_nested_names()
        warm = warm and self.initialized_
        trials = read_trials(X, self.layout_ if warm else None)
        data = Labelled(
            trials, self._read_y(y, len(trials)), read_weights(sample_weight, len(trials))
        )
        with self._undone_on_error():
            if warm:
                self._keep_model(requested)
            else:
                require_samples(trials.shape[2], MIN_TIMES, "any model")
                self._forget()
                self.settings_, self.statistics_ = copy.copy(requested), {}
                self.layout_ = Layout.of(trials, self.sfreq)
                self.coding_ = self._learn_coding(data.y[data.weights > 0], classes)
            self.requested_ = requested
            self._set_up_session()
            train, valid = self._split(data._replace(weights=self._weigh(data)), split_params)
            inputs = self._inputs(train.trials) if warm else self._fit_inputs(train)
            examples = (
                self._examples(inputs, train),
                valid and self._examples(self._inputs(valid.trials), valid),
            )
            self._resolve_training(len(inputs))
            if warm:
                self._renew_optimizer()
            else:
                self.initialize()
                self._start_from(examples[0])
            self._solve(examples[0])
            self._expose_settings()
            with self._on_resolved_device():
                interrupt = self._train(examples, X, data.y)
        if interrupt:
            raise interrupt
        return self

    def _keep_model(self, requested: dict[str, Any]) -> None:
        """Take over the settings of training, and insist that those of the model still hold."""
        self.settings_, self.history_ = copy.copy(self.settings_), copy.copy(self.history_)
        if self.sfreq and self.layout_.sfreq not in (None, self.sfreq):
            raise ValueError(
                f"`sfreq` is {self.sfreq:g} Hz, but the network was fitted at "
                f"{self.layout_.sfreq:g} Hz. Resample the trials, or call `fit` with "
                "warm_start=False."
            )
        for name, value in requested.items():
            if self._settings[name].scope == "training":
                self.settings_[name] = value
            elif value not in ("auto", self.settings_[name]):
                raise ValueError(
                    f"`{name}` is {value!r}, but the fitted network has {self.settings_[name]!r}. "
                    "Set it back to continue training, or call `fit` with warm_start=False."
                )

    def _split(
        self, data: Labelled, split_params: dict[str, Any]
    ) -> tuple[Labelled, Labelled | None]:
        fraction = self.settings_.choose(
            "validation_fraction", 0.125 if self._wants_validation(data) else 0.0
        )
        if self.train_split:
            train, valid = map(
                self._as_labelled, apply_train_split(self.train_split, data, split_params)
            )
            assert train is not None
        elif split_params:
            raise TypeError(
                f"fit got the unexpected arguments {sorted(split_params)}. Extra arguments go to "
                "`train_split`, which is not set."
            )
        else:
            train, valid = data.select(data.weights > 0), None
            if fraction:
                held = self._hold_out(train, fraction)
                if not held.any():
                    raise ValueError(
                        f"{len(held)} trials are too few to set any aside for validation. Set "
                        "`validation_fraction=0`, and use no callback that monitors validation."
                    )
                train, valid = train.select(~held), train.select(held)
        return train.select(train.weights > 0), valid

    def _as_labelled(self, part: Any) -> Labelled | None:
        if part is None or isinstance(part, Labelled):
            return part
        trials = read_trials(part[0], self.layout_)
        return Labelled(trials, self._read_y(part[1], len(trials)), np.ones(len(trials)))

    def _examples(self, inputs: Inputs, data: Labelled) -> Examples:
        weights = torch.tensor(data.weights / (data.weights.mean() or 1), dtype=torch.float32)
        answers = TensorInputs({"target": self._encode(data.y), "weight": weights}, self.device_)
        return Examples(inputs, data.y, answers)

    def _resolve_training(self, n_trials: int) -> None:
        steps = math.ceil(n_trials / self._batch_size(training=True, n_rows=n_trials))
        self.settings_.choose(
            "max_epochs", max(MIN_AUTO_EPOCHS, math.ceil(self._auto_steps() / steps))
        )
        self._choose_schedule()
