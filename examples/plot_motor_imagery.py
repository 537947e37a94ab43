"""
Motor imagery
=============

Imagining a movement of one hand weakens the mu rhythm, near 11 Hz, over the opposite motor cortex.
This tutorial tells the hands apart in one person's recording, and checks where the model looks.
"""

import matplotlib.pyplot as plt
import mne
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from riemattn import Covariances, MAttClassifier, TangentSpace
from riemattn.datasets import make_raw
from riemattn.plotting import plot_patterns

mne.set_log_level("error")
raw = make_raw("motor", random_state=0)

# %%
# For real EEG, replace the last line by a run of BCI Competition IV 2b, which MOABB downloads:
# ``raw = moabb.datasets.BNCI2014_004().get_data([4])[4]["0train"]["0"].pick("eeg")``. MOABB has moved
# its annotations to the cue, so nothing else changes.
#
# Filter and cut
# --------------
# Filter the continuous recording first, so that the filter's edges do not fall into the trials. Then
# cut a trial, which MNE calls an epoch, after each cue.

raw.filter(4, 38)
epochs = mne.Epochs(raw, tmin=0.5, tmax=3, baseline=None, preload=True)
epochs = epochs["left_hand", "right_hand"]
y = epochs.events[:, 2]

# %%
# Split by time
# -------------
# Neighbouring trials share the state of the person and of the electrodes, so a random split flatters
# a model. A BCI is calibrated first and used later, and the test should be the same.

n_train = 2 * len(epochs) // 3
train, test = epochs[:n_train], epochs[n_train:]

# %%
# Compare with the classical pipeline
# -----------------------------------
# The usual baseline is logistic regression in the tangent space; :doc:`/concepts` explains it.

classical = make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression())
matt = MAttClassifier(random_state=0)
for name, model in {"Tangent space": classical, "MAtt": matt}.items():
    accuracy = model.fit(train, y[:n_train]).score(test, y[n_train:])
    print(f"{name}: accuracy {accuracy:.2f} (chance is 0.5)")

# %%
# Check the sources
# -----------------
# A good score can come from the eyes or the neck. Here the first two patterns lie over C3 and C4 and
# their filters pass the mu band, as they should.

plot_patterns(matt, epochs.info, components=[0, 1])
plt.show()
