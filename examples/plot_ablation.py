"""
What does attention add?
========================

To credit attention with a score, compare the network with one that lacks attention and nothing else.
This tutorial does so in MOABB, and tests the differences with MOABB's own statistics.
"""

import tempfile

import matplotlib.pyplot as plt
import mne
import moabb
from moabb.analysis.meta_analysis import compute_dataset_statistics, find_significant_differences
from moabb.datasets.fake import FakeDataset
from moabb.evaluations import CrossSessionEvaluation
from moabb.paradigms import LeftRightImagery

from riemattn import MAttClassifier

mne.set_log_level("error")
moabb.set_log_level("error")

# %%
# The network and its controls
# ----------------------------
# ``linear_share=0`` leaves out the classical decoders, which would otherwise give most of each answer.
# ``uniform_attention=True`` keeps the parameters, their first values and the training, so with the same
# ``random_state`` only the attention differs. One epoch shows how much the designed first filters know
# without training. We train briefly here to be quick; leave ``max_epochs`` at its default in a study, and
# repeat it with several seeds.

common = {"sfreq": 128, "linear_share": 0, "max_epochs": 5, "random_state": 0}
pipelines = {
    "MAtt": MAttClassifier(**common),
    "Uniform attention": MAttClassifier(**common, uniform_attention=True),
    "One epoch": MAttClassifier(**common | {"max_epochs": 1}),
}

# %%
# Evaluate
# --------
# MOABB's fake dataset needs no download, and holds only noise. So every score should be near 0.5, and a
# significant difference would be a false alarm. For real motor imagery, put ``BNCI2014_004()`` in its place
# and set ``sfreq=250``.

dataset = FakeDataset(["left_hand", "right_hand"], n_subjects=6, n_runs=1, seed=0)
with tempfile.TemporaryDirectory() as cache:
    results = CrossSessionEvaluation(LeftRightImagery(), [dataset], hdf5_path=cache).process(
        pipelines
    )
by_subject = results.pivot_table("score", "subject", "pipeline", observed=True)[list(pipelines)]
print(by_subject.mean().round(3))

# %%
# Test the differences
# --------------------
# MOABB pairs the methods by subject, and gives a one-sided p-value and a standardised effect for each row
# against each column. Correct for the number of comparisons that you report.

p_values, effects = find_significant_differences(compute_dataset_statistics(results))
for control in ("Uniform attention", "One epoch"):
    p_value, effect = p_values.loc["MAtt", control], effects.loc["MAtt", control]
    print(f"MAtt against {control.lower()}: effect {effect:+.2f}, p = {p_value:.2f}")

figure, panel = plt.subplots(figsize=(5, 3), layout="constrained")
panel.plot(by_subject.columns.tolist(), by_subject.to_numpy().T, "o-", color="0.4")
panel.set(ylabel="AUC of each subject")
plt.show()
