"""
SSVEP
=====

Looking at a flickering target makes the visual cortex follow its frequency: a steady-state visual
evoked potential. This tutorial finds which of four targets a person looks at, and how long to wait.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from riemattn import BiMAClassifier, Covariances, FilterBank, TangentSpace
from riemattn.datasets import make_raw
from riemattn.metrics import itr

mne.set_log_level("error")
raw = make_raw("ssvep", random_state=0)

# %%
# For real EEG, replace the last line by a recording that MOABB downloads:
# ``raw = moabb.datasets.Nakanishi2015().get_data([1])[1]["0"]["0"].pick("eeg")``.
#
# Filter, cut and split
# ---------------------
# The response starts about 0.14 s after the flicker. We keep the harmonics, and calibrate on the first
# half of each target's trials.

raw.filter(6, 48)
epochs = mne.Epochs(raw, tmin=0.14, tmax=1.4, baseline=None, preload=True)
y, frequencies = epochs.events[:, 2], [float(name) for name in epochs.event_id]
is_early = np.array([np.sum(y[:k] == label) < np.sum(y == label) / 2 for k, label in enumerate(y)])

# %%
# Compare with band power
# -----------------------
# The classical Riemannian pipeline measures covariances in a narrow band around each frequency and
# its second harmonic. It discards the phase, which BiMA can use if the flicker starts at the same phase
# in every trial. So does :class:`~riemattn.ClassicalClassifier`, the stronger baseline.

centres = sorted({harmonic * frequency for frequency in frequencies for harmonic in (1, 2)})
bank = FilterBank([(centre - 1, centre + 1) for centre in centres], order=2)
models = {
    "Filter bank": make_pipeline(bank, Covariances("oas"), TangentSpace(), LogisticRegression()),
    "BiMA": BiMAClassifier(random_state=0),
}
seconds, accuracies = np.array([0.4, 0.8, 1.2]), {name: [] for name in models}
for length in seconds:
    cropped = epochs.copy().crop(tmax=0.14 + length)
    for name, model in models.items():
        model.fit(cropped[is_early], y[is_early])
        accuracies[name].append(model.score(cropped[~is_early], y[~is_early]))

# %%
# A longer window is more accurate but slower. The information transfer rate weighs the two, here
# with half a second to move the eyes. If you choose the window by this curve, confirm it on new trials.

figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
for name, scores in accuracies.items():
    print(f"{name}: accuracy {scores[-1]:.2f} at {seconds[-1]} s")
    rates = [itr(p, len(frequencies), t + 0.5) for p, t in zip(scores, seconds, strict=True)]
    axes[0].plot(seconds, scores, "o-", label=name)
    axes[1].plot(seconds, rates, "o-")
axes[0].set(xlabel="Window (s)", ylabel="Accuracy", ylim=(0, 1.03))
axes[1].set(xlabel="Window (s)", ylabel="Bits a minute")
axes[0].legend()
plt.show()
