"""Simulated EEG with a known answer, for examples, tests and benchmarks."""

from riemattn.datasets.nights import make_nights
from riemattn.datasets.raw import make_raw
from riemattn.datasets.trials import make_trials

__all__ = ["make_nights", "make_raw", "make_trials"]
