"""
A whole study
=============

This tutorial goes from real recordings to the numbers and sentences of a paper. It compares three
methods on three people, tests the result, checks the sources, and writes the methods paragraph.

The people looked at one of 20 symbols, each of which flickered in its own pseudo-random code, and
so evoked a code-modulated visual evoked potential (c-VEP). The recordings and their labels are those
of Thielen, Marsman, Farquhar and Desain (2021), "From full calibration to zero training for a
code-modulated visual evoked potentials for brain-computer interface", Journal of Neural Engineering.
They come with ``pip install "pyntbci<1.9"``, so nothing is downloaded here.
"""

import warnings
from importlib.metadata import distribution

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
from pyriemann.estimation import XdawnCovariances
from scipy.stats import wilcoxon
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import ConfusionMatrixDisplay
from sklearn.model_selection import KFold, cross_val_predict, permutation_test_score
from sklearn.pipeline import make_pipeline

from riemattn import ClassicalClassifier, MAttClassifier, TangentSpace
from riemattn.inspection import describe
from riemattn.plotting import plot_patterns

mne.set_log_level("error")
warnings.filterwarnings("ignore", "The channels")  # A few trials have an electrode rebuilt.
SFREQ, PEOPLE = 240, [1, 3, 5]


def read(person):
    """Give the first 2.1 s of a person's 100 trials, which is one cycle of the codes."""
    path = distribution("pyntbci").locate_file(f"pyntbci/data/thielen2021_sub-{person:02}.npz")
    recording = np.load(path)
    return recording["X"][..., :504], recording["y"]


# %%
# Fix the methods and the split first
# -----------------------------------
# :class:`~riemattn.ClassicalClassifier` is the baseline. MAtt holds the same decoders, so the
# difference between the two is what its network adds. The third method is a usual Riemannian pipeline
# for evoked responses.
#
# Each person did five blocks with every symbol once. Five unshuffled folds test each block in turn.

methods = {
    "xDAWN": make_pipeline(
        XdawnCovariances(1, estimator="oas"), TangentSpace(), LogisticRegression()
    ),
    "Classical": ClassicalClassifier(sfreq=SFREQ),
    "MAtt": MAttClassifier(sfreq=SFREQ, random_state=0),
}
blocks = KFold(5)

parts = []
for person in PEOPLE:
    X, y = read(person)
    answers = {name: cross_val_predict(method, X, y, cv=blocks) for name, method in methods.items()}
    parts.append(pd.DataFrame({"person": person, "block": np.arange(100) // 20, "y": y} | answers))
trials = pd.concat(parts, ignore_index=True)

is_right = trials[list(methods)].eq(trials["y"], axis=0)
print(is_right.groupby(trials["person"]).mean().round(2))

# %%
# Is it above chance?
# -------------------
# A permutation test repeats the fit on shuffled labels. We shuffle within the blocks, as the
# experiment did. To be quick we test one block, with 19 shuffles, which allow no p-value under 0.05.
# For a paper use all the folds and 999 shuffles.

X, y = read(PEOPLE[0])
last_fold = list(blocks.split(X))[-1:]
score, by_chance, p_value = permutation_test_score(
    methods["Classical"], X, y, groups=np.arange(100) // 20, cv=last_fold, n_permutations=19
)
print(f"Accuracy {score:.2f}, by chance {by_chance.mean():.2f}, p = {p_value:.2f}")

# %%
# Does a method beat the baseline?
# --------------------------------
# A paired test compares two methods on the same test data. To say something about people in general,
# the pairs must be people, and three cannot give a p-value under 0.25. We pair the 15 blocks to show
# the call. Blocks of one person are not independent, so these p-values are too small.

by_block = is_right.groupby([trials["person"], trials["block"]]).mean()
for name in ("xDAWN", "MAtt"):
    differences = (by_block[name] - by_block["Classical"]).round(6)
    p_value = wilcoxon(differences, zero_method="zsplit").pvalue
    print(f"{name} less the baseline: {differences.mean():+.3f}, p = {p_value:.2g}")

# %%
# Which symbols are confused?
# ---------------------------

figure, panel = plt.subplots(figsize=(6, 5), layout="constrained")
ConfusionMatrixDisplay.from_predictions(
    trials["y"], trials["Classical"], normalize="true", include_values=False, ax=panel
)

# %%
# Where does the signal come from?
# --------------------------------
# The first pattern should lie over the visual cortex. The map is drawn only between the eight
# electrodes.

names = ["Fpz", "T7", "O1", "POz", "Oz", "Iz", "O2", "T8"]
info = mne.create_info(names, SFREQ, "eeg").set_montage("easycap-M1")
model = methods["MAtt"].fit(X, y)
plot_patterns(model, info, components=[0, 1])
plt.show()

# %%
# Say what was done
# -----------------
# Note how much of this "MAtt" is its classical decoders. A paper has to say so.

print(describe(model))
