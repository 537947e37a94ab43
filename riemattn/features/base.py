"""The base class of the transformers in this package and of ``Cleaner``.

It reads and checks X, stores the fitted attributes, names the output features and handles pickling.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from riemattn.inputs.amplitude import channel_type_gains, rough_amplitude, warn_of_amplitude_ratio
from riemattn.inputs.axes import trials_last_hint, warn_of_swapped_axes
from riemattn.inputs.layout import Layout
from riemattn.inputs.parts import SavedState
from riemattn.inputs.reading import BANDED_TRIALS, MATRICES, TrialsLike, check_finite, open_trials
from riemattn.inputs.rules import Rule
from riemattn.inputs.trials import Trials
from riemattn.inputs.versioning import STAMP, without_version_stamp

FeatureNames = Sequence[str] | NDArray


class Transformer(TransformerMixin, BaseEstimator):
    """Base class for transformers of trials or of matrices.

    A subclass's ``fit`` reads X with ``_read_to_fit``, computes, and only then calls ``_set_fitted``, so
    that a failed fit leaves the transformer as it was. ``transform`` reads X with ``_read_to_transform``.
    A subclass whose output is (n_trials, n_features) is declared with ``flat=True``, for ``set_output``.
    """

    _rules: ClassVar[dict[str, Rule]]  # The check on each setting, by name.
    _shapes: ClassVar[dict[int, str]] = BANDED_TRIALS  # The shapes that X may have, by `ndim`.
    _has_flat_output: ClassVar[bool]

    shape_: tuple[int, ...]  # The shape of one trial in `fit`.
    ch_names_: list[str] | None
    sfreq_: float | None
    # The next four are also None if a pickle lacks them.
    tmin_: float | None = None  # The start time of the Epochs, in seconds.
    band_: tuple[float, float] | None = None  # The pass band of the Epochs, in Hz.
    amplitude_: float | None = None  # The median amplitude in `fit`, to detect a change of unit.
    kind_gains_: NDArray | None = None  # Gains (n_channels,) that equalise the channel types.

    def __init_subclass__(cls, flat: bool = False, **kwargs: object) -> None:
        # Only two-dimensional output can be wrapped in a data frame.
        super().__init_subclass__(auto_wrap_output_keys=("transform",) if flat else None, **kwargs)
        cls._has_flat_output = flat

    @property
    def n_features_in_(self) -> int:
        """The length of the second axis of X in ``fit``, which is usually the number of channels."""
        return self.shape_[0]

    def set_output(self, *, transform: str | None = None) -> Self:
        """Set the output container, as in scikit-learn. Output that is not 2-D stays an array."""
        return super().set_output(transform=transform) if self._has_flat_output else self

    def get_feature_names_out(self, input_features: FeatureNames | None = None) -> NDArray:
        """Return the channel names, band by band, from which the next pipeline step names its features."""
        return np.array(self._channel_names_by_band(input_features), object).ravel()

    def __sklearn_is_fitted__(self) -> bool:
        return "shape_" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def __getstate__(self) -> SavedState:
        return vars(self) | STAMP

    def __setstate__(self, state: SavedState) -> None:
        self.__dict__.update(without_version_stamp(state))

    @property
    def _takes_matrices(self) -> bool:
        return self._shapes is MATRICES

    @property
    def _depends_on_unit(self) -> bool:
        """Whether the output depends on the unit of X, so that a change of unit deserves a warning."""
        return True

    def _read_to_fit(self, X: TrialsLike, y: ArrayLike | None = None) -> Trials:
        """Check the settings, read and check X, and warn if its axes seem to be in the wrong order."""
        self._check_settings()
        keep_axes = self._shapes is MATRICES or (4 in self._shapes and _is_single_band_output(X))
        check_finite(trials := open_trials(X, None, self._shapes, keep_axes))
        if hint := trials_last_hint(trials.shape, y):
            warnings.warn(hint, stacklevel=3)
        warn_of_swapped_axes(trials)
        return trials

    def _set_fitted(self, trials: Trials, **learned: object) -> None:
        """Store the ``learned`` attributes, along with the layout and amplitude of the training trials."""
        sfreq = Layout.from_trials(trials, getattr(self, "sfreq", None)).sfreq
        self.__dict__.update(learned, shape_=trials.shape[1:], ch_names_=trials.ch_names)
        self.sfreq_, self.tmin_, self.kind_gains_ = sfreq, trials.tmin, channel_type_gains(trials)
        self.band_ = trials.band
        amplitudes = self._amplitudes(apply_type_gains(trials, self.kind_gains_))
        self.amplitude_ = float(np.median(amplitudes[amplitudes > 0])) if amplitudes.any() else None

    def _read_to_transform(self, X: TrialsLike) -> Trials:
        """Read X, check it against what ``fit`` saw, and bring its channel types to one scale."""
        check_is_fitted(self)
        self._check_settings()
        trials = open_trials(X, self.ch_names_, self._shapes, keep_axes=len(self.shape_) == 3)
        self._check_shape(trials)
        check_finite(trials)
        trials = apply_type_gains(trials, self.kind_gains_)
        if self._depends_on_unit:
            self._warn_of_other_unit(trials)
        return trials

    def _check_shape(self, trials: Trials, any_length: bool = True) -> None:
        """Raise an error unless the trials match the fitted layout; ``any_length`` exempts their length."""
        if not self._takes_matrices:
            n_channels, n_times, *bands = self.shape_
            n_bands = bands[0] if bands else None
            layout = Layout(
                n_channels,
                n_times,
                self.ch_names_,
                self.sfreq_,
                self.tmin_,
                n_bands,
                band=self.band_,
            )
            layout.check(trials, any_length)
        elif trials.shape[1:] != self.shape_:
            raise ValueError(
                f"A trial of X has the shape {trials.shape[1:]}, but in fit it had {self.shape_}. "
                "Pass matrices of the same channels and bands."
            )

    def _warn_of_other_unit(self, trials: Trials) -> None:
        if self.amplitude_:
            warn_of_amplitude_ratio(self._amplitudes(trials) / self.amplitude_)

    def _amplitudes(self, trials: Trials) -> NDArray:
        """Estimate the amplitudes of a few of the trials. For a matrix, it is the root of the trace."""
        if not self._takes_matrices:
            return rough_amplitude(trials)
        sample = trials.read(slice(None, None, len(trials) // 8 + 1))
        return np.sqrt(np.abs(np.einsum("...cc->...", sample)))

    def _channel_names_by_band(self, input_features: FeatureNames | None) -> list[list[str]]:
        """Return a list of channel names for each band, or a single list if X had no band axis.

        The names are ``input_features``, from the previous step of a pipeline, if their number is right.
        """
        check_is_fitted(self, "shape_")
        n_channels = self.shape_[-1 if self._takes_matrices else 0]
        n_bands = self.shape_[0 if self._takes_matrices else 2] if len(self.shape_) == 3 else 0
        if input_features is not None and len(input_features) == n_channels * max(1, n_bands):
            return np.reshape(input_features, (-1, n_channels)).tolist()
        channels = self.ch_names_ or [f"ch{index}" for index in range(n_channels)]
        if not n_bands:
            return [channels]
        return [[f"band{band}:{name}" for name in channels] for band in range(n_bands)]

    def _check_settings(self) -> None:
        for name, rule in self._rules.items():
            rule.check(name, getattr(self, name))


def apply_type_gains(trials: Trials, gains: NDArray | None) -> Trials:
    """Multiply the trials by gains (n_channels,) that bring channel types such as EEG and MEG to one scale.

    The gains come from ``channel_type_gains``. If they are None, the trials are returned unchanged.
    """
    if gains is None:
        return trials
    return replace(trials, data=trials.read() * gains[:, None], rows=np.arange(len(trials)))


def _is_single_band_output(X: TrialsLike) -> bool:
    """Check whether X is the output of a ``FilterBank`` with one band, whose last axis must be kept.

    The strides distinguish it from trials to which a user added an axis of length one: ``FilterBank``
    stores the band axis before the time axis in memory.
    """
    return isinstance(X, np.ndarray) and X.shape[3:] == (1,) and X.strides[3] > X.strides[2]
