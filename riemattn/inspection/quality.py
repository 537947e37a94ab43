"""How far a model trusts the signal in each trial."""

from typing import Any

from riemattn.backend.defaults import torch_defaults
from riemattn.cleaning.cleaner import SignalQuality
from riemattn.inspection.unwrapping import unwrap_with


@torch_defaults()
def signal_quality(estimator: Any, X: Any) -> SignalQuality:
    """Judge trials by what a model learned in training, so that an online system can abstain.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator of this package, or a pipeline or search that holds one.
    X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or EpochSequence
        The trials.

    Returns
    -------
    trust : ndarray of shape (n_trials, n_segments)
        From 0 to 1, in up to 32 equal segments of the trial.
    repaired : ndarray of bool, shape (n_trials, n_channels)
        The channels that were flat, wild or marked bad, and were rebuilt from the others.
    doubtful : ndarray of bool, shape (n_trials,)
        The trials that lost more than the other channels can make up for, or most of their trust.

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
    net, X = unwrap_with(estimator, X)
    remedies = net.cleaner_.remedies
    if not (remedies and (remedies.repair or remedies.bursts)):
        raise ValueError(
            "This model does not judge the signal. Fit it on plain trials, with `mute_bursts` or "
            "`repair_channels` on; `from_paper` turns them off."
        )
    return net.cleaner_.clean(net.read_trials(X))[1]
