"""
Find brief events
=================

A spindle or a spike fills a twentieth of a window, at an unknown time. This tutorial trains on windows
that are labelled only as having an event or not, and then finds the events in a new recording.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np
from sklearn.metrics import roc_auc_score

from riemattn import MAttClassifier, WindowedClassifier
from riemattn.datasets import make_raw
from riemattn.inspection import attention_over_time
from riemattn.plotting import plot_attention_over_time

mne.set_log_level("error")
rng, WINDOW = np.random.default_rng(0), 10

# %%
# Simulate a recording
# --------------------
# We cut resting EEG into windows, and add 0.7 s of a 13 Hz rhythm at Cz to half of them.

minutes = [make_raw("rest", random_state=seed) for seed in range(30)]
X = np.vstack([mne.make_fixed_length_epochs(raw, WINDOW).get_data() for raw in minutes])
info, y = minutes[0].info, rng.permutation(len(X)) % 2

centres = rng.uniform(0.5, WINDOW - 0.5, len(X))
offsets = np.arange(X.shape[2]) / info["sfreq"] - centres[:, None]
envelopes = np.cos(np.pi * offsets / 0.7) ** 2 * (np.abs(offsets) < 0.35)
events = 2 * X.std() * envelopes * np.sin(2 * np.pi * 13 * offsets)
X[y == 1, info.ch_names.index("Cz")] += events[y == 1]
epochs = mne.EpochsArray(X, info)

# %%
# Train on the windows' labels
# ----------------------------
# The model is never told when an event happens. By default it notices that the labels correlate with
# brief peaks, and pools by attention.

n_train = 2 * len(y) // 3
model = MAttClassifier(random_state=0).fit(epochs[:n_train], y[:n_train])
test, y_test, centres = epochs[n_train:], y[n_train:], centres[n_train:]
print(
    f"Pooling: {model.pooling_}; AUC {roc_auc_score(y_test, model.predict_proba(test)[:, 1]):.2f}"
)

# %%
# See where it looks
# ------------------

times, weights = attention_over_time(model, test)
errors = np.abs(times[weights.argmax(1)] - centres)[y_test == 1]
print(f"The strongest weight lies inside {np.mean(errors < 0.35):.0%} of the events.")
plot_attention_over_time(model, test, trials=np.flatnonzero(y_test)[:2])

# %%
# Slide over a recording
# ----------------------
# The weights of every window sum to one, so they also peak in a window without an event. Read them
# beside the window's probability.

recording = np.hstack(test.get_data()[:10])
windowed = WindowedClassifier.from_fitted(model)
((times, weights),) = attention_over_time(windowed, recording)
((middles, probabilities, _),) = windowed.predict_windows(recording)

figure, panel = plt.subplots(figsize=(9, 3), layout="constrained")
panel.bar(middles, probabilities[:, 1], WINDOW, color="0.88", label="Probability of an event")
panel.plot(times, weights, label="Attention weight")
onsets = (WINDOW * np.arange(10) + centres[:10])[y_test[:10] == 1]
panel.plot(onsets, np.full(len(onsets), 1.05), "v", label="True events")
panel.set(xlabel="Time (s)")
figure.legend(loc="outside upper center", ncols=3, frameon=False)
plt.show()
