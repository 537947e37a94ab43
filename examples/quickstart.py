"""
Quickstart
==========

Cross-validate MAtt on simulated EEG. Nothing is downloaded.
"""

from sklearn.model_selection import cross_val_score

from riemattn import MAttClassifier
from riemattn.datasets import make_trials

X, y = make_trials(n_classes=4, snr=0.5, random_state=0)  # (trials, channels, times), in volts
scores = cross_val_score(MAttClassifier(sfreq=128, random_state=0), X, y, cv=3)
print(f"Accuracy: {scores.mean():.2f} (chance is 0.25)")
