"""Gather the evidence of overlapping windows."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

# Each window holds seconds of signal already, so a longer memory only delays a command. Both values
# suited the development sessions of the benchmarks.
EVIDENCE_SECONDS = 0.15
LEAST_PROBABILITY = 0.01  # No single window can rule a class out.


class Evidence:
    """A running mean (n_classes,) of log probabilities, which forgets by the second.

    A sum would count the same samples again in each window that holds them. This mean is the same
    at any stride.
    """

    def __init__(self, n_classes: int) -> None:
        self.logs = np.zeros(n_classes)

    def add(self, probabilities: NDArray | None, seconds: float) -> NDArray:
        """Take a window's probabilities, some seconds after the last, and give those (n_classes,) so far.

        A window that could not be read, given as None, lets the evidence fade.
        """
        logs = 0 if probabilities is None else np.log(probabilities.clip(LEAST_PROBABILITY))
        self.logs = logs + (self.logs - logs) * math.exp(-seconds / EVIDENCE_SECONDS)
        return softmax(self.logs)
