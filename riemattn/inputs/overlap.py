"""Recognise trials that share samples, as overlapping windows do, and bring them side by side."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

LANDMARK_CHANNELS = 4  # Two landmarks each: windows that overlap by half nearly always share one.
LANDMARK_SAMPLES = 8  # With the next, enough that two landmarks do not agree by chance.
LANDMARK_STEPS = 1e5
NO_LANDMARK = 0  # Of a flat channel.
# Overlap matters if such a fraction of the trials has a partner so far away, as a fraction of all.
SCATTERED_TRIALS = 0.25
FAR_APART = 0.125


def landmarks_of(trials: NDArray) -> NDArray:
    """Hash the sharpest bends of trials (n_trials, n_channels, n_times, ...) to (n_trials, n).

    A window has the same hash as any other in which the same bend is the sharpest, even if each
    was centred or scaled by itself.
    """
    step = -(-trials.shape[1] // LANDMARK_CHANNELS)
    signals = trials[:, ::step].reshape(len(trials), -1, *trials.shape[2:3], trials[0, 0, 0].size)
    bends = np.diff(signals[..., 0], 2)
    if (n_starts := bends.shape[2] - LANDMARK_SAMPLES) < 1:
        return np.full((len(trials), 1), NO_LANDMARK, np.uint64)
    starts = np.stack([bends[..., :n_starts].argmax(2), bends[..., :n_starts].argmin(2)], 2)
    shapes = np.take_along_axis(
        bends[:, :, None], starts[..., None] + np.arange(LANDMARK_SAMPLES), 3
    )
    sizes = np.abs(shapes).max(3, keepdims=True)
    digits = np.rint(LANDMARK_STEPS * (shapes / np.where(sizes, sizes, 1))).astype(np.int64)
    factors = np.random.default_rng(0).integers(2**63, size=shapes.shape[1:], dtype=np.uint64)
    return (digits.astype(np.uint64) * factors).sum(3).reshape(len(trials), -1)


def order_by_overlap(landmarks: NDArray) -> NDArray:
    """Order the trials (n_trials,) so that those which overlap are neighbours.

    Unless many are scattered, the given order stays, as it is likely that of the recording.
    """
    n_trials = len(landmarks)
    trials, columns = np.nonzero(landmarks != NO_LANDMARK)
    distinct, marks = np.unique(landmarks[trials, columns], return_inverse=True)
    first = np.full(len(distinct), n_trials)
    np.minimum.at(first, marks, trials)
    scattered = np.unique(trials[trials - first[marks] > FAR_APART * n_trials])
    if len(scattered) <= SCATTERED_TRIALS * n_trials:
        return np.arange(n_trials)
    # Trials and landmarks are the nodes of one graph, whose bandwidth is made small.
    size = n_trials + len(distinct)
    links = coo_array((np.ones(len(trials)), (trials, n_trials + marks)), (size, size))
    graph = (links + links.T).tocsr()
    ranks = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))[:n_trials]
    return np.lexsort([ranks, connected_components(graph)[1][:n_trials]])
