"""The public ``saliency`` and ``saliency_spectrogram``: where a model is sensitive to its input.

Both use ``gradients.py`` if the model is differentiable from the signal, and otherwise ``occlusion.py``.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray
from scipy.signal import get_window
from sklearn.base import BaseEstimator

from riemattn.base.estimator import Estimator
from riemattn.inputs.reading import TrialsLike
from riemattn.inputs.rules import integer
from riemattn.inputs.trials import Trials
from riemattn.inspection.gradients import mean_over_gradients
from riemattn.inspection.occlusion import Occluder
from riemattn.inspection.unwrapping import unwrap_with_labels

OCCLUDED_BANDWIDTH = 4.0  # Hz
HIGHEST_FREQUENCY = 64.0  # Hz


def saliency(
    estimator: BaseEstimator,
    X: TrialsLike,
    y: ArrayLike | None = None,
    *,
    occlude: bool = False,
    n_intervals: int = 8,
) -> NDArray:
    """Measure how much each output depends on each channel and sample.

    For MAtt, CorAtt, BiMA and the classical estimators this is the mean absolute gradient of the
    output with respect to the input, in units of each channel's typical amplitude. For the fusion model
    and SPDTransNet it is the mean absolute change of the output when an interval of one channel is
    replaced by that of another trial (occlusion), which costs ``n_channels * n_intervals`` predictions.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator of this package, or a pipeline or search that holds one. In a pipeline
        the input is that of the last step. For a windowed estimator X holds recordings and ``y``
        their labels, and each recording counts the same.
    X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or EpochSequence
        The trials.
    y : array-like of shape (n_trials,), optional
        A classifier's labels, to average each class over its own trials. Without labels, every class is
        averaged over all trials, and two classes get the same map.
    occlude : bool, default=False
        Whether to use occlusion even for a model that has gradients. Occlusion locates a change of
        power in time. The gradient of MAtt and CorAtt does not, as their attention mixes all segments.
    n_intervals : int, default=8
        The number of equal time intervals, which are occluded one at a time.

    Returns
    -------
    ndarray of shape (n_classes or n_targets, n_channels, n_times)
        In the order of ``classes_`` and, for Epochs, of ``ch_names_``.

    See Also
    --------
    riemattn.plotting.plot_saliency : Draws it.

    Examples
    --------
    >>> from riemattn import MAttClassifier, inspection
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = MAttClassifier(sfreq=128, max_epochs=2).fit(X, y)
    >>> inspection.saliency(model, X, y).shape
    (2, 8, 256)
    """
    net, trials, weights = _read_arguments(estimator, X, y, n_intervals)
    if net.preparation_.is_differentiable and not occlude:
        return mean_over_gradients(net, trials, weights, np.abs)
    occluder = Occluder(net, trials, weights, n_intervals)
    channel_masks = np.eye(trials.shape[1])
    return occluder.effects(occluder.difference * mask[:, None] for mask in channel_masks)


def saliency_spectrogram(
    estimator: BaseEstimator,
    X: TrialsLike,
    y: ArrayLike | None = None,
    *,
    occlude: bool = False,
    n_intervals: int = 8,
) -> tuple[NDArray, NDArray]:
    """Measure how much each output depends on each frequency and sample, over all channels.

    This is the mean magnitude of the input gradient's short-time Fourier transform or, for the
    fusion model and SPDTransNet, the effect of occluding a band 4 Hz wide in one interval.

    Parameters
    ----------
    estimator, X, y, occlude, n_intervals
        As in :func:`saliency`. The estimator must know the sampling rate.

    Returns
    -------
    values : ndarray of shape (n_classes or n_targets, n_frequencies, n_times)
        The sensitivity.
    frequencies : ndarray of shape (n_frequencies,)
        In Hz, up to 64.

    See Also
    --------
    riemattn.plotting.plot_spectrogram : Draws it.

    Examples
    --------
    >>> from riemattn import MAttClassifier, inspection
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = MAttClassifier(sfreq=128, max_epochs=2).fit(X, y)
    >>> inspection.saliency_spectrogram(model, X, y)[0].shape
    (2, 65, 256)
    """
    net, trials, weights = _read_arguments(estimator, X, y, n_intervals)
    sfreq, n_times = trials.sfreq or net.plan_.sfreq, trials.shape[2]
    if net.preparation_.is_differentiable and not occlude:
        # Frames of half a second, zero-padded to twice their length, at about 64 places in the trial.
        size, hop = max(2, min(n_times, round(sfreq / 2))), max(1, n_times // 64)
        frequencies, taper = np.fft.rfftfreq(2 * size, 1 / sfreq), get_window("hann", size)
        is_kept = frequencies <= HIGHEST_FREQUENCY

        def stft_magnitudes(gradients: NDArray) -> NDArray:
            padded = np.pad(gradients, [(0, 0), (0, 0), (size // 2, size // 2)])
            frames = sliding_window_view(padded, size, -1)[:, :, ::hop]
            spectra = (np.fft.rfft(trial * taper, 2 * size)[..., is_kept] for trial in frames)
            return np.array([np.abs(spectrum).mean(0).T for spectrum in spectra])

        by_frame = mean_over_gradients(net, trials, weights, stft_magnitudes)
        return by_frame[..., np.arange(n_times) // hop], frequencies[is_kept]
    occluder = Occluder(net, trials, weights, n_intervals)
    spectra = np.fft.rfft(occluder.difference)
    band_of_bin = np.fft.rfftfreq(n_times, 1 / sfreq) // OCCLUDED_BANDWIDTH
    bands = np.arange(np.ceil(min(sfreq / 2, HIGHEST_FREQUENCY) / OCCLUDED_BANDWIDTH))
    changes = (np.fft.irfft(spectra * (band_of_bin == band), n_times) for band in bands)
    return occluder.effects(changes), (bands + 0.5) * OCCLUDED_BANDWIDTH


def _read_arguments(
    estimator: BaseEstimator, X: TrialsLike, y: ArrayLike | None, n_intervals: int
) -> tuple[Estimator, Trials, NDArray]:
    """Return the unwrapped estimator, the cleaned and aligned trials, and the weights of the trials.

    Each column of the weights (n_trials, n_outputs) sums to one. Given a classifier's labels, it selects
    the trials of one class, and otherwise it is uniform.
    """
    integer(1).check("n_intervals", n_intervals)
    net, X, y = unwrap_with_labels(estimator, X, y)
    if not net.layout_.are_signals:
        raise ValueError(
            "Saliency is measured on signals, and this model was fitted on bands or matrices. Fit it "
            "on the trials themselves, or use `attention_weights` and `embed`."
        )
    trials = net.model_.aligned(net.cleaner_.clean(net.read_trials(X))[0])
    weights = np.ones((len(trials), len(net.task_.names)))
    if y is not None and net.task_.is_classification:
        weights = net.task_.design(net.task_.read(y, len(trials)))
        if len(absent := net.classes_[~weights.any(0)]):
            raise ValueError(f"`y` has no trial of {absent.tolist()}. Add some, or leave `y` out.")
    return net, trials, weights / weights.sum(0)
