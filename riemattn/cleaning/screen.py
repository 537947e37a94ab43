"""Tell quickly that one trial needs no remedy, as most do. This repeats their tests in NumPy."""

import math

import numpy as np
from numpy.typing import NDArray

from riemattn.cleaning.drift import slow_basis
from riemattn.cleaning.hum import MAINS, line_bases
from riemattn.cleaning.remedies import Remedies
from riemattn.cleaning.windows import averaging

MARGIN = 0.999  # So that what is near a limit is left to the remedies themselves.


class Screen:
    """Holds what the remedies' tests need for trials of ``n_times`` samples."""

    def __init__(self, remedies: Remedies, n_times: int) -> None:
        self.remedies, self.averaging = remedies, averaging(n_times)
        self.whitening = np.linalg.cholesky(remedies.precision).T * remedies.gains
        self.middle = (self.averaging.shape[1] - 1) // 2

    def passes(self, centred: NDArray) -> bool:
        """Tell whether no remedy would touch a float64 trial (n_channels, n_times) of zero mean."""
        squares = centred * centred
        powers = squares.sum(1)
        return bool(
            powers.min() > 0
            and self._has_no_drift_or_hum(centred, powers)
            and self._has_all_channels(squares, powers)
            and self._has_no_burst(centred)
        )

    def _has_no_drift_or_hum(self, centred: NDArray, powers: NDArray) -> bool:
        drift, hum, n_times = self.remedies.drift, self.remedies.hum, centred.shape[1]
        if not (either := hum or (drift if drift and drift.limit < math.inf else None)):
            return True
        slow = np.square(centred @ slow_basis(n_times, either.sfreq)).sum(1)
        fast = (powers - slow).clip(1e-300)
        if drift and np.log1p(slow / fast).mean() >= math.log1p(MARGIN * drift.limit):
            return False
        if not hum:
            return True
        lines = np.square(centred @ line_bases(n_times, hum.sfreq))
        lines = lines.reshape(len(centred), len(MAINS), -1).sum(2)
        return (lines < MARGIN * hum.limits * (fast[:, None] - lines)).all()

    def _has_all_channels(self, squares: NDArray, powers: NDArray) -> bool:
        if not (repair := self.remedies.repair):
            return True
        used, gains = repair.flat > 0, np.square(self.remedies.gains)
        overall, count = powers * gains, np.count_nonzero(used)
        if (
            not count
            or (MARGIN * overall <= repair.flat * np.sort(overall[used])[count // 2]).any()
        ):
            return False
        sustained = np.sort(squares @ self.averaging)[:, self.middle] * gains
        typical = max(0.1, np.sort(sustained[used])[(count - 1) // 2])
        return (sustained < MARGIN * typical * repair.wild).all()

    def _has_no_burst(self, centred: NDArray) -> bool:
        if not (bursts := self.remedies.bursts):
            return True
        white, courses = self.whitening @ centred, np.empty((2, centred.shape[1]))
        slopes = white[:, 1:] - white[:, :-1]
        courses[0], courses[1, 1:] = (np.einsum("ct,ct->t", each, each) for each in (white, slopes))
        courses[1, 0] = courses[1, 1]
        levels, peaks = np.sort(courses @ self.averaging)[:, [self.middle, -1]].T
        return (peaks < MARGIN * bursts.peak * np.maximum(levels, bursts.typical / 2)).all() and (
            levels < MARGIN * bursts.level * bursts.typical
        ).all()
