"""
Sleep
=====

A night is scored in epochs of 30 s, and a scorer looks at the epochs around each one. This tutorial
trains SPDTransNet on five nights and stages a sixth.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import cohen_kappa_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from riemattn import EpochSequence, FilterBankDE, SPDTransNetClassifier
from riemattn.datasets import make_raw
from riemattn.plotting import plot_hypnogram

mne.set_log_level("error")
raws = [make_raw("sleep", random_state=sleeper) for sleeper in range(6)]

# %%
# For real EEG, replace this line and the next cell by ``read_night`` of :doc:`sleep_edf`, which gives
# the same ``nights`` and ``stages`` for Sleep-EDF.
#
# Filter and cut
# --------------

nights = [mne.make_fixed_length_epochs(raw.filter(0.3, 35), 30, preload=True) for raw in raws]
stages = [np.array(raw.annotations.description.tolist()) for raw in raws]

# %%
# Split by sleeper
# ----------------
# Two epochs of one night resemble each other far more than those of two people, so the test night
# must be a new sleeper's. The baseline classifies each epoch from its band powers.

y_train, y_test = np.concatenate(stages[:5]), stages[5]
classical = make_pipeline(
    FilterBankDE(window=30), StandardScaler(), LogisticRegression(max_iter=500)
)
by_power = classical.fit(nights[:5], y_train).predict(nights[5])

# %%
# Give the model whole nights
# ---------------------------
# An :class:`~riemattn.EpochSequence` tells the model which epochs are neighbours. It also lets the model
# scale each night by its own unlabelled epochs, which the baseline does not do.

classifier = SPDTransNetClassifier(random_state=0).fit(EpochSequence(nights[:5]), y_train)
predicted = classifier.predict(EpochSequence(nights[5]))

# %%
# Cohen's kappa is the agreement with the true stages beyond chance, from 0 to 1.

for name, guess in {"Band power": by_power, "SPDTransNet": predicted}.items():
    print(f"{name}: kappa {cohen_kappa_score(y_test, guess):.2f}")
plot_hypnogram(predicted, y_test)
plt.show()
