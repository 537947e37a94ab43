"""The public ``attention_over_time``, which reads a network's attention pooling as a time course."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator

from riemattn.estimators.covariance import segment_centres
from riemattn.estimators.windowed import Windowed
from riemattn.inputs.epochs import as_epochs_list
from riemattn.inputs.reading import TrialsLike
from riemattn.inspection.activations import attention_weights
from riemattn.inspection.unwrapping import require_network, unwrap, unwrap_with_trials


class AttentionCourse(NamedTuple):
    """The result of :func:`attention_over_time`: the time and the weight of each segment."""

    times: NDArray  # (n_segments,)
    weights: NDArray  # (n_trials, n_segments), or (n_segments,) for a recording


def attention_over_time(estimator: BaseEstimator, X: TrialsLike) -> Any:
    """Return the weight that a model's attention pooling gives to each segment in time.

    The weights of a trial sum to one, so they show where in the trial an event is most likely.
    They do not show whether there is an event; use ``predict_proba`` for that. See :doc:`/events`.

    Parameters
    ----------
    estimator : estimator
        A fitted MAtt or CorAtt whose ``pooling_`` is "attention", or a pipeline, search or windowed
        estimator that holds one.
    X : array-like of shape (n_trials, n_channels, n_times), or mne.Epochs
        Trials of any length. For a windowed estimator, a list of recordings or one.

    Returns
    -------
    times : ndarray of shape (n_segments,)
        The centres of the segments in seconds, from the start of the trial or in the Epochs' own
        time. Without a sampling rate they are in samples.
    weights : ndarray of shape (n_trials, n_segments)
        The pooling weight of each segment.

    Notes
    -----
    A windowed estimator gives a list, with one such pair for each recording. Its ``times`` count
    from the start of the recording, and its ``weights`` (n_segments,) are averaged where windows
    overlap.

    See Also
    --------
    riemattn.plotting.plot_attention_over_time : Draws the weights over the signal.

    Examples
    --------
    >>> from riemattn import MAttClassifier, inspection
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = MAttClassifier(sfreq=128, pooling="attention", max_epochs=2).fit(X, y)
    >>> times, weights = inspection.attention_over_time(model, X)
    >>> times.tolist(), weights.shape
    ([0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 1.75], (120, 7))
    """
    net, trials = unwrap_with_trials(estimator, X, stop_at=Windowed)
    if isinstance(net, Windowed):
        return _over_recordings(net, trials)
    if not getattr(require_network(net), "pooling_", None):
        raise ValueError(
            'This model does not pool by attention. Fit MAtt or CorAtt with `pooling="attention"`, '
            "or use `attention_weights` or `saliency`."
        )
    weights = attention_weights(net, trials)["pooling"]
    centres = segment_centres(net.plan_, weights.shape[1])
    if epochs := as_epochs_list(X):
        return AttentionCourse(epochs[0].tmin + centres / epochs[0].info["sfreq"], weights)
    return AttentionCourse(centres / (net.sfreq_ or 1), weights)


def _over_recordings(windowed: Windowed, X: TrialsLike) -> list[AttentionCourse]:
    """Join the pooling weights of each recording's windows into one time course."""
    net = unwrap(windowed.estimator_)[0]
    results = windowed.over_windows(
        X, lambda windows: attention_over_time(windowed.estimator_, windows)[1]
    )
    courses = []
    for starts, batches in results:
        weights = np.concatenate(batches)
        centres = segment_centres(net.plan_, weights.shape[1])
        positions = starts[:, None] + centres  # In samples of the recording.
        # Merge the segments of overlapping windows that round to the same multiple of the hop between
        # segments. The first centre lies at one hop.
        _, segment_index = np.unique(np.round(positions / centres[0]), return_inverse=True)
        counts = np.bincount(segment_index.ravel())
        samples = np.bincount(segment_index.ravel(), positions.ravel()) / counts
        means = np.bincount(segment_index.ravel(), weights.ravel()) / counts
        courses.append(AttentionCourse(samples / windowed.sfreq_, means))
    return courses
