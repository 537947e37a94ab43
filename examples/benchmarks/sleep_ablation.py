"""Measure what context and whitening give SPDTransNet, on simulated nights."""

import argparse
from pathlib import Path

import numpy as np
from sklearn.metrics import cohen_kappa_score
from tables import Table

from riemattn import EpochSequence, SPDTransNetClassifier
from riemattn.datasets import make_nights

VARIANTS = {"default": {}, "``context=1``": {"context": 1}, "``whiten=False``": {"whiten": False}}


def kappa(settings: dict, seed: int) -> float:
    """Train on six nights, and score four others."""
    X, y, recording = make_nights(n_nights=10, random_state=seed)
    sequence, test = EpochSequence(X, recording), recording >= 6
    classifier = SPDTransNetClassifier(sfreq=100, random_state=seed, **settings)
    classifier.fit(sequence[~test], y[~test])
    return cohen_kappa_score(y[test], classifier.predict(sequence[test]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=Path, help="a folder to write the table to, as CSV")
    folder = parser.parse_args().tables
    rows = [
        [name, f"{np.mean([kappa(settings, seed) for seed in range(3)]):.3f}"]
        for name, settings in VARIANTS.items()
    ]
    Table("sleep", ["Settings", "Kappa"], rows).show(folder)
