"""Simulated EEG with a known answer, for examples, tests and benchmarks."""

from riemattn.datasets.trials import make_trials

__all__ = ["make_trials"]
