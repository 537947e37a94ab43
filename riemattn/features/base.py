"""What all transformers share: checked input, a fit that is all or nothing, and saving."""

from typing import Any, ClassVar

from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from riemattn.inputs.layout import Layout
from riemattn.inputs.reading import BANDED_TRIALS, check_finite, open_trials
from riemattn.inputs.rules import Rule
from riemattn.inputs.trials import Trials
from riemattn.inputs.versioning import FORMAT_VERSION, check_format


class Transformer(TransformerMixin, BaseEstimator):
    """A ``fit`` reads with ``_read_to_fit``, computes, and only then calls ``_remember``."""

    _rules: ClassVar[dict[str, Rule]]
    _shapes: ClassVar[dict[int, str]] = BANDED_TRIALS

    shape_: tuple[int, ...]
    ch_names_: list[str] | None
    sfreq_: float | None

    def __sklearn_is_fitted__(self) -> bool:
        return "shape_" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state.get("format_version"))
        self.__dict__.update({name: v for name, v in state.items() if name != "format_version"})

    def _read_to_fit(self, X: Any) -> Trials:
        self._check_settings()
        check_finite(trials := open_trials(X, None, self._shapes))
        return trials

    def _remember(self, trials: Trials, **learned: Any) -> None:
        sfreq = Layout.of(trials, getattr(self, "sfreq", None)).sfreq
        self.__dict__.update(
            learned, shape_=trials.shape[1:], ch_names_=trials.ch_names, sfreq_=sfreq
        )

    def _read(self, X: Any) -> Trials:
        """Read what is to be transformed, which must be like what was fitted but for its length."""
        check_is_fitted(self)
        self._check_settings()
        trials = open_trials(X, self.ch_names_, self._shapes)
        self._check_shape(trials)
        check_finite(trials)
        return trials

    def _check_shape(self, trials: Trials) -> None:
        Layout(self.shape_[0], self.shape_[1], self.ch_names_, self.sfreq_).check(
            trials, any_length=True
        )
        if trials.shape[3:] != self.shape_[2:]:
            raise ValueError(
                f"X has other bands than in fit: a trial has the shape {trials.shape[1:]}, not "
                f"{self.shape_}. Apply the same filter bank."
            )

    def _check_settings(self) -> None:
        for name, rule in self._rules.items():
            rule.check(name, getattr(self, name))
