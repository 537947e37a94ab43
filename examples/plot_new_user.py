"""
A new user
==========

Calibration is tiring, so it pays to start from a model of other people. This tutorial adapts such a
model to a newcomer, and compares that with training on the newcomer's few trials alone.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np

from riemattn import MAttClassifier
from riemattn.datasets import make_raw

mne.set_log_level("error")
raws = [make_raw("motor", n, random_state=k) for k, n in enumerate([50, 50, 50, 50, 240])]

# %%
# For real EEG, replace the last line by one run for each of several people, as in
# :doc:`plot_motor_imagery`. All must have the same channels, sampling rate and unit.

*others, newcomer = (
    mne.Epochs(raw.filter(4, 38), tmin=0.5, tmax=3, baseline=None, preload=True) for raw in raws
)
pretrained = MAttClassifier(align=True, random_state=0).fit(
    others, np.hstack([e.events[:, 2] for e in others])
)

# %%
# Adapt
# -----
# The newcomer's first trials calibrate, and the later ones test. :meth:`~riemattn.MAttClassifier.adapt`
# goes on with the same person, so each round first forgets the last.

y, sizes = newcomer.events[:, 2], [10, 20, 40]
test, scores = (newcomer[40:], y[40:]), {"Adapted": [], "From scratch": []}
for size in sizes:
    calibration = newcomer[:size], y[:size]
    scores["Adapted"].append(pretrained.reset_adaptation().adapt(*calibration).score(*test))
    scores["From scratch"].append(MAttClassifier(random_state=0).fit(*calibration).score(*test))

# %%
# How much adapting gains depends on how far the newcomer is from the others. :doc:`/adaptation` has
# figures for real EEG.

figure, panel = plt.subplots(figsize=(6, 3.5), layout="constrained")
unadapted = pretrained.reset_adaptation().score(*test)
panel.axhline(unadapted, color="0.3", linestyle=":", label="Unadapted")
print(f"Unadapted: accuracy {unadapted:.2f}")
for name, accuracies in scores.items():
    print(f"{name}: accuracy {accuracies[-1]:.2f} with {sizes[-1]} trials")
    panel.plot(sizes, accuracies, "o-", label=name)
panel.set(xlabel="Calibration trials", ylabel="Accuracy", xticks=sizes)
panel.legend()
plt.show()
