"""Smooth the class probabilities of a live decoder's overlapping windows over time.

``OnlineDecoder`` gives a command when this smoothed "evidence" reaches its ``certainty`` threshold.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

# The time constant of the smoothing. Each window holds seconds of signal already, so a longer memory
# would only delay a command.
EVIDENCE_SECONDS = 0.15
PROBABILITY_FLOOR = 0.01  # So that no single window can rule a class out.
# The floor is lowered until the floors of all the other classes sum to at most this fraction of
# `1 - certainty`. So any threshold can be reached, with any number of classes.
MAX_FLOOR_FRACTION = 0.2


class Evidence:
    """An exponential moving average ``logs`` (n_classes,) of the windows' log probabilities.

    A window with probabilities ``p`` that comes ``t`` seconds after the previous one updates it to
    ``d * logs + (1 - d) * log(p)``, where ``d = exp(-t / EVIDENCE_SECONDS)``. A sum would count the same
    samples again in each window that holds them, whereas this average does not depend on the stride.
    """

    def __init__(self, n_classes: int) -> None:
        self.logs = np.zeros(n_classes)

    def add(self, probabilities: NDArray | None, seconds: float, certainty: float) -> NDArray:
        """Add one window, and return the smoothed probabilities (n_classes,).

        Parameters
        ----------
        probabilities : ndarray of shape (n_classes,), or None
            The window's class probabilities. None, for an unusable window, lets the evidence decay
            towards equal probabilities.
        seconds : float
            The time since the previous window.
        certainty : float
            The threshold for a command, on which the floor of the probabilities depends.
        """
        n_others = max(1, len(self.logs) - 1)
        floor = min(PROBABILITY_FLOOR, MAX_FLOOR_FRACTION * (1 - certainty) / n_others)
        window_logs = 0 if probabilities is None else np.log(probabilities.clip(floor))
        self.logs = window_logs + (self.logs - window_logs) * math.exp(-seconds / EVIDENCE_SECONDS)
        return softmax(self.logs)
