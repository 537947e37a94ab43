"""Gather the evidence of overlapping windows."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

# Each window holds seconds of signal already, so a longer memory only delays a command.
EVIDENCE_SECONDS = 0.15
LEAST_PROBABILITY = 0.01  # No single window can rule a class out.
# That floor is lowered where the other classes would keep more than this part of the doubt that the
# threshold allows. So any threshold can be reached, with any number of classes.
MOST_DOUBT_KEPT = 0.2


class Evidence:
    """A running mean (n_classes,) of log probabilities, which forgets by the second.

    A sum would count the same samples again in each window that holds them. This mean is the same
    at any stride.
    """

    def __init__(self, n_classes: int) -> None:
        self.logs = np.zeros(n_classes)

    def add(self, probabilities: NDArray | None, seconds: float, certainty: float) -> NDArray:
        """Take a window's probabilities, some seconds after the last, and give those (n_classes,) so far.

        A window that could not be read, given as None, lets the evidence fade. ``certainty`` is
        the threshold for a command.
        """
        n_others = max(1, len(self.logs) - 1)
        least = min(LEAST_PROBABILITY, MOST_DOUBT_KEPT * (1 - certainty) / n_others)
        logs = 0 if probabilities is None else np.log(probabilities.clip(least))
        self.logs = logs + (self.logs - logs) * math.exp(-seconds / EVIDENCE_SECONDS)
        return softmax(self.logs)
