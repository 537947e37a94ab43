"""How far a model trusts the signal in each trial."""

from functools import partial
from typing import Any

from riemattn.backend.defaults import torch_defaults
from riemattn.cleaning.cleaner import Cleaner
from riemattn.cleaning.quality import SignalQuality
from riemattn.estimators.windowed import Windowed
from riemattn.inspection.unwrapping import unwrap_with_trials


@torch_defaults()
def signal_quality(estimator: Any, X: Any) -> SignalQuality | list[SignalQuality]:
    """Judge trials by what a model learned in training, so that an online system can abstain.

    Parameters
    ----------
    estimator : estimator
        A fitted :class:`~riemattn.Cleaner` or estimator of this package, or a pipeline or search
        that holds one. Of several in a pipeline, the first is asked.
    X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or EpochSequence
        The trials.

    Returns
    -------
    SignalQuality
        It unpacks into ``trust`` (n_trials, n_segments), ``repaired`` (n_trials, n_channels) and
        ``doubtful`` (n_trials,). Its attribute ``actions`` tells which remedies acted. For a
        windowed estimator X holds recordings, and this is a list with the windows of each.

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
    holder, X = unwrap_with_trials(estimator, X, stop_at=(Cleaner, Windowed))
    if isinstance(holder, Windowed):
        found = holder.over_windows(X, partial(_of_trials, holder.estimator_))
        return [SignalQuality.joined(parts) for _, parts in found]
    return _of_trials(holder, X)


def _of_trials(estimator: Any, X: Any) -> SignalQuality:
    holder, X = unwrap_with_trials(estimator, X, stop_at=Cleaner)
    cleaner = holder if isinstance(holder, Cleaner) else holder.cleaner_
    if not cleaner.remedies_:
        raise ValueError(
            "This model does not judge the signal. Fit it on plain trials, with `mute_bursts` or "
            "`repair_channels` on; `from_paper` turns them off."
        )
    return cleaner.clean(holder.read_trials(X))[1]
