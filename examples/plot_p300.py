"""
P300
====

In a speller, the flash that a person is waiting for brings a positive wave about a third of a second
later. This tutorial detects that event-related potential (ERP) in single trials.
"""

import matplotlib.pyplot as plt
import mne
from pyriemann.estimation import XdawnCovariances
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import RocCurveDisplay
from sklearn.pipeline import make_pipeline

from riemattn import MAttClassifier, TangentSpace
from riemattn.datasets import make_raw

mne.set_log_level("error")
raw = make_raw("p300", random_state=0)

# %%
# For real EEG, replace the last line by a run that MOABB downloads:
# ``raw = moabb.datasets.BNCI2014_009().get_data([1])[1]["0"]["0"].pick("eeg")``.
#
# Filter, cut and split
# ---------------------
# Flashes follow each other so quickly that their trials overlap. A random split would therefore put
# the same samples on both sides. We split by time, and leave a gap of a few flashes.

raw.filter(1, 20)
epochs = mne.Epochs(raw, tmin=0, tmax=0.8, baseline=None, preload=True)
X, y = epochs.get_data(), epochs.events[:, 2] == epochs.event_id["Target"]
train, test = slice(2 * len(y) // 3), slice(2 * len(y) // 3 + 4, None)

# %%
# Compare with xDAWN
# ------------------
# A covariance matrix ignores the shape of a wave. The classical remedy adds the average ERP to each
# trial, after xDAWN's spatial filters. MAtt needs no such step: it finds that the response is locked
# to the flash, and then reads the waveform too.

classical = make_pipeline(
    XdawnCovariances(4, estimator="oas"), TangentSpace(), LogisticRegression()
)
matt = MAttClassifier(sfreq=raw.info["sfreq"], random_state=0)
models = {"xDAWN": classical.fit(X[train], y[train]), "MAtt": matt.fit(X[train], y[train])}
print(f"MAtt found a phase-locked response: {matt.phase_locked_}")

# %%
# Only one flash in six is a target, so always answering "no" has an accuracy of 0.83. The area under
# the ROC curve (AUC) does not reward that: chance is 0.5.

figure, axes = plt.subplots(1, 2, figsize=(8, 3.5), layout="constrained")
for name in ("Target", "NonTarget"):
    axes[0].plot(epochs.times, 1e6 * epochs[name].average("Pz").data[0], label=name)
axes[0].set(xlabel="Time (s)", ylabel="Mean at Pz (µV)")
axes[0].legend()
for name, model in models.items():
    curve = RocCurveDisplay.from_estimator(model, X[test], y[test], name=name, ax=axes[1])
    print(f"{name}: AUC {curve.roc_auc:.2f}")
axes[1].set(xlabel="False positive rate", ylabel="True positive rate")
plt.show()
