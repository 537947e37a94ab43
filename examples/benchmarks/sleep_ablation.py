"""Measure what context and whitening give SPDTransNet, on simulated nights."""

import numpy as np
from sklearn.metrics import cohen_kappa_score

from riemattn import EpochSequence, SPDTransNetClassifier
from riemattn.datasets import make_nights

if __name__ == "__main__":
    for settings in ({}, {"context": 1}, {"whiten": False}):
        scores = []
        for seed in range(3):
            X, y, recording = make_nights(n_nights=10, random_state=seed)
            sequence, test = EpochSequence(X, recording), recording >= 6
            classifier = SPDTransNetClassifier(sfreq=100, random_state=seed, **settings).fit(
                sequence[~test], y[~test]
            )
            scores.append(cohen_kappa_score(y[test], classifier.predict(sequence[test])))
        print(
            f"{settings or 'default'}: kappa {np.mean(scores):.3f}, by seed {np.round(scores, 3)}"
        )
