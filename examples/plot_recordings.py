"""
Do two groups differ?
=====================

A diagnosis or a dose belongs to a whole subject. This tutorial tells two groups of simulated subjects
apart from their resting EEG, and then makes the checks that a reviewer will ask for.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np
from scipy.stats import bootstrap
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import (
    StratifiedKFold,
    cross_val_predict,
    cross_validate,
    permutation_test_score,
)

from riemattn import ClassicalClassifier, WindowedClassifier, plotting
from riemattn.datasets import make_raw

mne.set_log_level("error")
y = np.arange(24) % 2
raws = [make_raw(["rest", "arithmetic"][y[k]], random_state=300 + k) for k in range(24)]

# %%
# The second group has less occipital alpha and more frontal theta. For real EEG, download PhysioNet's
# "eegmat", and replace the last line by
# ``raws = [mne.io.read_raw_edf(f"Subject{k:02}_{1 + y[k]}.edf", preload=True, exclude="ECG.*") for k in
# range(24)]``. For the scalp maps, give those a montage. If you have rejected artefacts, one
# ``mne.Epochs`` for each subject does as well.
#
# Split by subject
# ----------------
# :class:`~riemattn.WindowedClassifier` cuts each recording into windows, trains on those, and averages
# their probabilities. It takes one row a recording, so no splitter can put a subject on both sides. If a
# subject has several recordings, pass ``groups`` to the splitter and to ``fit``. Fix the band, the model
# and the split before you look at a score.

raws = [raw.crop(0, 20) for raw in raws]  # To be quick.
recordings = [raw.copy().filter(1, 30) for raw in raws]
model = WindowedClassifier(ClassicalClassifier(decoders="power"), window=4)
folds = StratifiedKFold(3, shuffle=True, random_state=0)

# %%
# An interval over subjects
# -------------------------
# Each subject gets one held-out probability. The subjects are the independent units, so it is they that
# are resampled, within each group. The interval leaves out how the model would vary with other training
# subjects, and so is too narrow, above all with as few as these.


def auc_with_interval(X):
    """Give the area under the ROC curve of the held-out subjects, and its 95 % interval."""
    held_out = cross_val_predict(model, X, y, cv=folds, method="predict_proba")[:, 1]

    def auc(first, second):
        return roc_auc_score([0] * len(first) + [1] * len(second), np.append(first, second))

    groups = held_out[y == 0], held_out[y == 1]
    resampled = bootstrap(groups, auc, n_resamples=500, method="percentile", random_state=0)
    return auc(*groups), *resampled.confidence_interval


print("AUC {:.2f}, from {:.2f} to {:.2f}".format(*auc_with_interval(recordings)))

# %%
# A permutation test
# ------------------
# It repeats the whole cross-validation with the subjects' labels shuffled. To be quick we use 19 shuffles,
# which allow no p-value under 0.05. For a paper use 999.

score, by_chance, p_value = permutation_test_score(
    model, recordings, y, cv=folds, scoring="roc_auc", n_permutations=19, random_state=0
)
print(f"AUC {score:.2f}, against {by_chance.mean():.2f} by chance; p = {p_value:.2f}")

# %%
# A negative control
# ------------------
# Groups are often recorded in other rooms, or with other amplifiers. A band that holds hardly any EEG
# should then be at chance. If it is not, something outside the brain separates the groups, and may explain
# the score above as well. A filter only weakens the other bands, so take a steep one. Heed any warning of a
# confound from ``fit`` too.

controls = [raw.copy().filter(55, 62, l_trans_bandwidth=2) for raw in raws]
print("At 55-62 Hz: AUC {:.2f}, from {:.2f} to {:.2f}".format(*auc_with_interval(controls)))

# %%
# Are the patterns stable?
# ------------------------
# Interpret a pattern only if the models of the other folds have found it too. The order of the patterns may
# change, so the first fold's strongest is matched with its most similar one in each other fold. The folds
# share subjects, so this is a necessary check and not a sufficient one.

fitted = cross_validate(model, recordings, y, cv=folds, return_estimator=True)["estimator"]
strongest = fitted[0].patterns_[0]
similarities = [np.abs(np.corrcoef(strongest, each.patterns_)[0, 1:]) for each in fitted]
print("Correlation with the other folds:", [f"{each.max():.2f}" for each in similarities[1:]])

figure, axes = plt.subplots(2, len(fitted), figsize=(8, 4), layout="constrained")
for index, (each, similarity) in enumerate(zip(fitted, similarities, strict=True)):
    plotting.plot_patterns(each, raws[0].info, components=similarity.argmax(), axes=axes[:, index])
    axes[0, index].set_title(f"Fold {index + 1}")
plt.show()
