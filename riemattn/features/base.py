"""What all transformers share: checked input, a fit that is all or nothing, and saving."""

import warnings
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from riemattn.inputs.amplitude import channel_type_gains, rough_amplitude, warn_of_amplitude_ratio
from riemattn.inputs.axes import trials_last_hint, warn_of_swapped_axes
from riemattn.inputs.layout import Layout
from riemattn.inputs.reading import BANDED_TRIALS, MATRICES, check_finite, open_trials
from riemattn.inputs.rules import Rule
from riemattn.inputs.trials import Trials
from riemattn.inputs.versioning import STAMP, without_version_stamp


class Transformer(TransformerMixin, BaseEstimator):
    """A ``fit`` reads with ``_read_to_fit``, computes, and only then calls ``_remember``."""

    _rules: ClassVar[dict[str, Rule]]
    _shapes: ClassVar[dict[int, str]] = BANDED_TRIALS
    _is_flat: ClassVar[bool]

    shape_: tuple[int, ...]
    ch_names_: list[str] | None
    sfreq_: float | None
    # Older releases did not note these.
    tmin_: float | None = None
    band_: tuple[float, float] | None = None
    amplitude_: float | None = None
    kind_gains_: NDArray | None = None

    def __init_subclass__(cls, flat: bool = False, **kwargs: Any) -> None:
        # Only flat output can become a table.
        super().__init_subclass__(auto_wrap_output_keys=("transform",) if flat else None, **kwargs)
        cls._is_flat = flat

    @property
    def n_features_in_(self) -> int:
        """The length of the second axis of X in ``fit``: its channels, as a rule."""
        return self.shape_[0]

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose the container of flat output, as in scikit-learn. Any other stays an array."""
        return super().set_output(transform=transform) if self._is_flat else self

    def get_feature_names_out(self, input_features: Any = None) -> NDArray:
        """Name the channels, band by band, for the next step of a pipeline to name its features by."""
        return np.array(self._signal_names(input_features), object).ravel()

    def __sklearn_is_fitted__(self) -> bool:
        return "shape_" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | STAMP

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(without_version_stamp(state))

    @property
    def _takes_matrices(self) -> bool:
        return self._shapes is MATRICES

    @property
    def _minds_the_unit(self) -> bool:
        """Whether the output depends on the unit, and so on that of each kind of sensor."""
        return True

    def _read_to_fit(self, X: Any, y: Any = None) -> Trials:
        self._check_settings()
        keep_axes = self._shapes is MATRICES or (4 in self._shapes and _is_one_band(X))
        check_finite(trials := open_trials(X, None, self._shapes, keep_axes))
        if hint := trials_last_hint(trials.shape, y):
            warnings.warn(hint, stacklevel=3)
        warn_of_swapped_axes(trials)
        return trials

    def _remember(self, trials: Trials, **learned: Any) -> None:
        sfreq = Layout.from_trials(trials, getattr(self, "sfreq", None)).sfreq
        self.__dict__.update(learned, shape_=trials.shape[1:], ch_names_=trials.ch_names)
        self.sfreq_, self.tmin_, self.kind_gains_ = sfreq, trials.tmin, channel_type_gains(trials)
        self.band_ = trials.band
        amplitudes = self._amplitudes(balanced(trials, self.kind_gains_))
        self.amplitude_ = float(np.median(amplitudes[amplitudes > 0])) if amplitudes.any() else None

    def _read(self, X: Any) -> Trials:
        """Read what is to be transformed, which must be like what was fitted but for its length."""
        check_is_fitted(self)
        self._check_settings()
        trials = open_trials(X, self.ch_names_, self._shapes, keep_axes=len(self.shape_) == 3)
        self._check_shape(trials)
        check_finite(trials)
        trials = balanced(trials, self.kind_gains_)
        if self._minds_the_unit:
            self._warn_of_other_unit(trials)
        return trials

    def _check_shape(self, trials: Trials, any_length: bool = True) -> None:
        if not self._takes_matrices:
            n_channels, n_times, *bands = self.shape_
            known = self.ch_names_, self.sfreq_, self.tmin_, bands[0] if bands else None
            Layout(n_channels, n_times, *known, band=self.band_).check(trials, any_length)
        elif trials.shape[1:] != self.shape_:
            raise ValueError(
                f"A trial of X has the shape {trials.shape[1:]}, but in fit it had {self.shape_}. "
                "Pass matrices of the same channels and bands."
            )

    def _warn_of_other_unit(self, trials: Trials) -> None:
        if self.amplitude_:
            warn_of_amplitude_ratio(self._amplitudes(trials) / self.amplitude_)

    def _amplitudes(self, trials: Trials) -> NDArray:
        if not self._takes_matrices:
            return rough_amplitude(trials)
        sample = trials.read(slice(None, None, len(trials) // 8 + 1))
        return np.sqrt(np.abs(np.einsum("...cc->...", sample)))

    def _signal_names(self, given: Any) -> list[list[str]]:
        """Name each band's channels, by the previous step's names if there are as many."""
        check_is_fitted(self, "shape_")
        n_channels = self.shape_[-1 if self._takes_matrices else 0]
        n_bands = self.shape_[0 if self._takes_matrices else 2] if len(self.shape_) == 3 else 0
        if given is not None and len(given) == n_channels * max(1, n_bands):
            return np.reshape(given, (-1, n_channels)).tolist()
        channels = self.ch_names_ or [f"ch{index}" for index in range(n_channels)]
        return [[f"band{band}:{name}" for name in channels] for band in range(n_bands)] or [
            channels
        ]

    def _check_settings(self) -> None:
        for name, rule in self._rules.items():
            rule.check(name, getattr(self, name))


def balanced(trials: Trials, gains: NDArray | None) -> Trials:
    """Bring sensors of several kinds to one size, by gains (n_channels,)."""
    if gains is None:
        return trials
    return replace(trials, data=trials.read() * gains[:, None], rows=np.arange(len(trials)))


def _is_one_band(X: Any) -> bool:
    """Tell a FilterBank's lone band, which is stored outermost, from an axis of one that was added."""
    return isinstance(X, np.ndarray) and X.shape[3:] == (1,) and X.strides[3] > X.strides[2]
