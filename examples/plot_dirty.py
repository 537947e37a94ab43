"""
Dirty data
==========

A model is calibrated on a good day and used on a bad one. This tutorial corrupts the test trials of
:doc:`plot_motor_imagery`, and shows what the model notices.
"""

import warnings

import matplotlib.pyplot as plt
import mne
import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from riemattn import Covariances, MAttClassifier, TangentSpace
from riemattn.datasets import make_raw
from riemattn.inspection import signal_quality

mne.set_log_level("error")
raw = make_raw("motor", 240, random_state=0)  # Or a real recording, as in that tutorial.
epochs = mne.Epochs(raw.filter(4, 38), tmin=0.5, tmax=3, baseline=None, preload=True)
y, n_train = epochs.events[:, 2], len(epochs) // 2
train, clean = epochs[:n_train], epochs[n_train:]

classical = make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression())
classical.fit(train, y[:n_train])
matt = MAttClassifier(random_state=0).fit(train, y[:n_train])

# %%
# Corrupt the test trials
# -----------------------
# The second half loses Cz, and every third trial gets a burst of muscle noise.

rng, X = np.random.default_rng(0), clean.get_data()
for trial in X[::3]:
    start = rng.integers(X.shape[2] - 40)
    trial[:, start : start + 40] += 8 * trial.std() * rng.standard_normal((len(trial), 40))
X[len(X) // 2 :, clean.ch_names.index("Cz")] = 0
dirty = mne.EpochsArray(X, clean.info, tmin=clean.tmin)

# %%
# MAtt mutes the bursts, rebuilds the electrode from the others, and warns that it did.

with warnings.catch_warnings(record=True) as caught:
    for name, model in {"Tangent space": classical, "MAtt": matt}.items():
        before, after = (model.score(trials, y[n_train:]) for trials in (clean, dirty))
        print(f"{name}: accuracy {before:.2f} clean, {after:.2f} dirty")
print(*{str(warning.message) for warning in caught})

# %%
# See what was ignored
# --------------------
# An online system can use the same report to abstain, where ``quality.doubtful`` is true.

quality = signal_quality(matt, dirty)
figure, axes = plt.subplots(1, 2, figsize=(8, 4), layout="constrained", sharey=True)
extent = (*clean.times[[0, -1]], len(X) - 0.5, -0.5)
image = axes[0].imshow(quality.trust, aspect="auto", extent=extent, interpolation="nearest")
figure.colorbar(image, label="Trust")
axes[0].set(xlabel="Time (s)", ylabel="Test trial")
axes[1].imshow(quality.repaired, aspect="auto", cmap="Greys", interpolation="nearest")
axes[1].set_xticks(range(len(clean.ch_names)), clean.ch_names, rotation=90, fontsize=8)
axes[1].set_title("Repaired channels")
plt.show()
