"""
One label a recording
=====================

A diagnosis, a dose or a mental state belongs to a whole recording. This tutorial tells a minute of
rest from a minute of mental arithmetic, in people whom the model has not seen.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline

from riemattn import Covariances, MAttClassifier, TangentSpace, WindowedClassifier
from riemattn.datasets import make_raw

mne.set_log_level("error")
person, y = np.repeat(np.arange(8), 2), np.tile(["rest", "arithmetic"], 8)
raws = [make_raw(state, random_state=int(k)) for k, state in zip(person, y, strict=True)]

# %%
# For real EEG, download PhysioNet's "eegmat", and replace the last line by
# ``raws = [mne.io.read_raw_edf(f"Subject{k:02}_{run}.edf", preload=True, exclude="ECG.*") for k in
# range(8) for run in (1, 2)]``.
#
# Filter, and split by person
# ---------------------------
# :class:`~riemattn.WindowedClassifier` cuts each recording into windows, trains on those, and averages
# their probabilities. Because it takes one row a recording, no splitter can put windows of one
# recording on both sides. ``groups`` keeps a person's two recordings together as well.

raws = [raw.filter(1, 40) for raw in raws]
models = {
    "Tangent space": make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression()),
    "MAtt": MAttClassifier(random_state=0),
}
for name, model in models.items():
    windowed = WindowedClassifier(model, window=4)
    scores = cross_val_score(windowed, raws, y, groups=person, cv=GroupKFold(2))
    print(f"{name}: accuracy {scores.mean():.2f} (chance is 0.5)")

# %%
# Follow a recording through time
# -------------------------------
# Here we train on the others, and join the last person's rest and arithmetic.

windowed = WindowedClassifier(models["MAtt"], window=4).fit(raws[:-2], y[:-2])
joined = np.hstack([raw.get_data() for raw in raws[-2:]])
((times, probabilities, trust),) = windowed.predict_windows([joined])

figure, panel = plt.subplots(figsize=(7, 3), layout="constrained")
panel.plot(times, probabilities[:, list(windowed.classes_).index("arithmetic")], "o-")
panel.axvline(raws[-2].times[-1], color="0.3", linestyle=":", label="Arithmetic begins")
panel.set(xlabel="Time (s)", ylabel="Probability of arithmetic", ylim=(0, 1))
panel.legend()
plt.show()
