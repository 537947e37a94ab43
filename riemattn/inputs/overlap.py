"""Recognise trials that share samples, as overlapping windows do, and order them as neighbours.

If shuffled windows of one recording fell into different folds, out-of-fold scores would be too high. So
``TrainingSet`` stores a few "landmarks" for each trial, which are hashes of short, distinctive stretches
of its signal, and ``splits`` orders the trials by their shared landmarks before it cuts folds.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

# Up to this many channels give two landmarks each. Windows that overlap by half then nearly always
# share one.
LANDMARK_CHANNELS = 4
# A landmark is long and precise enough that two do not agree by chance.
LANDMARK_SAMPLES = 8
LANDMARK_STEPS = 1e5  # The number of quantisation steps between zero and a landmark's peak.
NO_LANDMARK = 0  # The hash of a flat channel, and of a trial that is too short.
# Trials are reordered only if more than this fraction of them share a landmark with a distant trial.
MAX_SCATTERED_FRACTION = 0.25
FAR_APART = 0.125  # The distance that counts as distant, as a fraction of the number of trials.


def landmarks_of(trials: NDArray) -> NDArray:
    """Compute the landmarks (n_trials, n_landmarks) of trials (n_trials, n_channels, n_times, ...).

    In each of a few channels, take the second difference of the signal, and hash the short stretches that
    begin at its maximum and at its minimum. Two windows that have the same extremum get the same hash.
    The stretches are normalised, so this holds even if each window was centred or scaled separately.
    """
    channel_step = -(-trials.shape[1] // LANDMARK_CHANNELS)  # Rounded up.
    n_bands = trials[0, 0, 0].size
    signals = trials[:, ::channel_step].reshape(len(trials), -1, *trials.shape[2:3], n_bands)
    curvature = np.diff(signals[..., 0], 2)  # Of the first band, if there are several.
    if (n_starts := curvature.shape[2] - LANDMARK_SAMPLES) < 1:
        return np.full((len(trials), 1), NO_LANDMARK, np.uint64)
    starts = np.stack([curvature[..., :n_starts].argmax(2), curvature[..., :n_starts].argmin(2)], 2)
    snippets = np.take_along_axis(
        curvature[:, :, None], starts[..., None] + np.arange(LANDMARK_SAMPLES), 3
    )
    peaks = np.abs(snippets).max(3, keepdims=True)
    quantised = np.rint(LANDMARK_STEPS * (snippets / np.where(peaks, peaks, 1))).astype(np.int64)
    # The hash is a fixed random linear combination, modulo 2**64.
    factors = np.random.default_rng(0).integers(2**63, size=snippets.shape[1:], dtype=np.uint64)
    return (quantised.astype(np.uint64) * factors).sum(3).reshape(len(trials), -1)


def order_by_overlap(landmarks: NDArray) -> NDArray:
    """Return a permutation (n_trials,) that makes trials which share landmarks neighbours.

    Unless many overlapping trials are far apart, this is the identity, because the user's order is then
    probably that of the recording.
    """
    n_trials = len(landmarks)
    trials, columns = np.nonzero(landmarks != NO_LANDMARK)
    distinct, landmark_ids = np.unique(landmarks[trials, columns], return_inverse=True)
    first_trial = np.full(len(distinct), n_trials)
    np.minimum.at(first_trial, landmark_ids, trials)
    scattered = np.unique(trials[trials - first_trial[landmark_ids] > FAR_APART * n_trials])
    if len(scattered) <= MAX_SCATTERED_FRACTION * n_trials:
        return np.arange(n_trials)
    # Link each trial to its landmarks in a bipartite graph. The reverse Cuthill-McKee order keeps linked
    # nodes close together, and the last line sorts by it within each connected component.
    n_nodes = n_trials + len(distinct)
    links = coo_array((np.ones(len(trials)), (trials, n_trials + landmark_ids)), (n_nodes, n_nodes))
    graph = (links + links.T).tocsr()
    ranks = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))[:n_trials]
    return np.lexsort([ranks, connected_components(graph)[1][:n_trials]])
