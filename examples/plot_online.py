"""
A live session
==============

This tutorial calibrates a live decoder on one unfiltered recording, replays a second through it, and
shows how the evidence turns into commands.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np

from riemattn import ClassicalClassifier
from riemattn.deployment import OnlineDecoder

mne.set_log_level("error")
SFREQ, CUE_SECONDS, FREQUENCIES = 128, 5, {"rest": 0, "left": 13, "right": 17}


def simulate(n_cues: int, seed: int) -> mne.io.Raw:
    """Make a session in which a person rests, or looks at one of two flickering lights."""
    rng = np.random.default_rng(seed)
    cues = rng.permutation(np.resize(list(FREQUENCIES), n_cues))
    frequencies = np.repeat([FREQUENCIES[cue] for cue in cues], CUE_SECONDS * SFREQ)
    response = np.sin(2 * np.pi * frequencies * np.arange(len(frequencies)) / SFREQ)
    signal = rng.normal(size=(4, len(response))) + np.outer([0.4, 0.3, 0.2, 0], response)
    raw = mne.io.RawArray(1e-5 * signal, mne.create_info(["Oz", "O1", "O2", "Cz"], SFREQ, "eeg"))
    return raw.set_annotations(mne.Annotations(CUE_SECONDS * np.arange(n_cues), CUE_SECONDS, cues))


calibration, session = simulate(24, seed=0), simulate(9, seed=1)

# %%
# Calibrate, and replay
# ---------------------
# The annotations are the labels. ``replay`` gives exactly what ``push`` would have given live.

decoder = OnlineDecoder(ClassicalClassifier(), window=2, stride=0.25, idle="rest").fit(calibration)
decisions = decoder.replay(session)
print(
    f"{sum(each.command is not None for each in decisions)} of {len(decisions)} decisions command"
)

# %%
# Evidence, cues and commands
# ---------------------------
# The shading shows each cue, and the marks at the top the commands. A command follows its cue by about a
# window, and lasts a little longer than it.

figure, panel = plt.subplots(figsize=(8, 3.2), layout="constrained")
times = np.array([each.time for each in decisions])
for index, label in enumerate(decoder.classes_):
    colour = f"C{index}"
    panel.plot(times, [each.evidence[index] for each in decisions], color=colour, label=label)
    commanded = times[[each.command == label for each in decisions]]
    panel.plot(commanded, np.full(len(commanded), 1.08), "|", color=colour)
    for onset in session.annotations.onset[session.annotations.description == label]:
        panel.axvspan(onset, onset + CUE_SECONDS, color=colour, alpha=0.12, linewidth=0)
panel.axhline(decoder.certainty, color="0.3", linestyle=":")
panel.set(xlabel="Time (s)", ylabel="Evidence")
figure.legend(loc="outside right upper")
plt.show()
