"""When a network that pools by attention finds what it is looking for."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from riemattn.estimators.covariance import segment_centres
from riemattn.estimators.windowed import Windowed
from riemattn.inputs.epochs import as_epochs_list
from riemattn.inspection.activations import attention_weights
from riemattn.inspection.unwrapping import require_network, unwrap, unwrap_with_trials


class AttentionCourse(NamedTuple):
    """The centres of the segments, and the weight of each."""

    times: NDArray  # (n_segments,)
    weights: NDArray  # (n_trials, n_segments), or (n_segments,) for a recording


def attention_over_time(estimator: Any, X: Any) -> Any:
    """Give the weight that a model which pools by attention lays on each moment.

    The weights of a trial sum to one, so they say where its best candidate for an event lies.
    Whether there is an event is for ``predict_proba`` to say. See :doc:`/events`.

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
        The weights.

    Notes
    -----
    A windowed estimator gives a list, with one such pair for each recording. Its ``times`` count
    from the start of the recording, and its ``weights`` (n_segments,) are averaged where windows
    overlap.

    See Also
    --------
    riemattn.plotting.plot_attention_over_time : Lays them over the signal.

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
    if parts := as_epochs_list(X):
        return AttentionCourse(parts[0].tmin + centres / parts[0].info["sfreq"], weights)
    return AttentionCourse(centres / (net.sfreq_ or 1), weights)


def _over_recordings(windowed: Windowed, X: Any) -> list[AttentionCourse]:
    net = unwrap(windowed.estimator_)[0]
    found = windowed.over_windows(X, lambda each: attention_over_time(windowed.estimator_, each)[1])
    courses = []
    for starts, parts in found:
        weights = np.concatenate(parts)
        centres = segment_centres(net.plan_, weights.shape[1])
        # Segments of overlapping windows that lie within half a hop count as one.
        _, slots = np.unique(
            np.round((starts[:, None] + centres) / centres[0]), return_inverse=True
        )
        counts = np.bincount(slots.ravel())
        samples = np.bincount(slots.ravel(), (starts[:, None] + centres).ravel()) / counts
        means = np.bincount(slots.ravel(), weights.ravel()) / counts
        courses.append(AttentionCourse(samples / windowed.sfreq_, means))
    return courses
