"""
See what a model learned
========================

These simulated trials have a 10 Hz rhythm under C3 and a 13 Hz rhythm under C4. As in motor imagery,
each hand silences the one on the opposite side. The model has no classical decoders here, so that
its attention and embedding describe the whole decision.
"""

import matplotlib.pyplot as plt
import mne

from riemattn import MAttClassifier, plotting
from riemattn.datasets import make_trials

names = "C3 C4 Cz Fp1 Fp2 F7 F3 Fz F4 F8 T7 T8 P7 P3 Pz P4 P8 O1 O2".split()
X, classes = make_trials(240, len(names), snr=1, random_state=0)
info = mne.create_info(names, 128, "eeg").set_montage("easycap-M1")
epochs = mne.EpochsArray(X, info, verbose=False)
y = [["left hand", "right hand"][k] for k in classes]

classifier = MAttClassifier(linear_share=0, validation_fraction=0.2, random_state=0)
classifier.fit(epochs[:180], y[:180])
test, y_test = epochs[180:], y[180:]

# %%
# Where, and at which frequencies, the output responds to the input.

figure, axes = plt.subplots(1, 4, figsize=(12, 3), layout="constrained")
plotting.plot_scalp_maps(classifier, test, y_test, axes=axes[:2])
plotting.plot_spectrogram(classifier, test, y_test, axes=axes[2:])

# %%
plotting.plot_saliency(classifier, test, y_test)

# %%
# The rhythms last the whole trial, so no segment stands out.

figure, axes = plt.subplots(1, 3, figsize=(12, 3.2), layout="constrained")
plotting.plot_attention(classifier, test, axes=axes[0])
plotting.plot_learning_curves(classifier, axes=axes[1])
plotting.plot_embedding(classifier, test, y_test, axes=axes[2])
plt.show()
