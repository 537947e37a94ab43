"""The public ``signal_quality``, which returns the report of a fitted model's cleaner on new trials."""

from functools import partial

from sklearn.base import BaseEstimator

from riemattn.backend.defaults import torch_defaults
from riemattn.cleaning.cleaner import Cleaner
from riemattn.cleaning.quality import SignalQuality
from riemattn.estimators.windowed import Windowed
from riemattn.inputs.reading import TrialsLike
from riemattn.inspection.unwrapping import unwrap_with_trials


@torch_defaults()
def signal_quality(estimator: BaseEstimator, X: TrialsLike) -> SignalQuality | list[SignalQuality]:
    """Assess the quality of trials by the limits learned in training, so a live system can abstain.

    Parameters
    ----------
    estimator : estimator
        A fitted :class:`~riemattn.Cleaner` or estimator of this package, or a pipeline or search
        that holds one. In a pipeline with ``Cleaner`` steps, the first of those steps is used.
    X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or EpochSequence
        The trials.

    Returns
    -------
    SignalQuality
        It unpacks into ``trust`` (n_trials, n_segments), ``repaired`` (n_trials, n_channels) and
        ``doubtful`` (n_trials,). The trust is a weight from 0 to 1 for each stretch of signal. The
        attribute ``actions`` says which cleaning steps acted. For a windowed estimator X holds
        recordings, and the result is a list with one report for each, whose rows are its windows.

    See Also
    --------
    attention_weights : The attention that follows from the trust.

    Examples
    --------
    >>> from riemattn import MAttClassifier, inspection
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = MAttClassifier(sfreq=128, max_epochs=2).fit(X, y)
    >>> inspection.signal_quality(model, X).trust.shape
    (120, 32)
    """
    unwrapped, X = unwrap_with_trials(estimator, X, stop_at=(Cleaner, Windowed))
    if isinstance(unwrapped, Windowed):
        results = unwrapped.over_windows(X, partial(_trial_quality, unwrapped.estimator_))
        return [SignalQuality.concatenate(batches) for _, batches in results]
    return _trial_quality(unwrapped, X)


def _trial_quality(estimator: BaseEstimator, X: TrialsLike) -> SignalQuality:
    """Clean the trials with the cleaner that ``estimator`` is or holds, and return its report."""
    unwrapped, X = unwrap_with_trials(estimator, X, stop_at=Cleaner)
    cleaner = unwrapped if isinstance(unwrapped, Cleaner) else unwrapped.cleaner_
    if not cleaner.remedies_:
        raise ValueError(
            "This model does not judge the signal. Fit it on plain trials, with `mute_bursts` or "
            "`repair_channels` on; `from_paper` turns them off."
        )
    return cleaner.clean(unwrapped.read_trials(X))[1]
