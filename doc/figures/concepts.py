"""The pictures of the page on concepts."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import butter, sosfiltfilt

from riemattn import MAttClassifier
from riemattn.datasets import make_trials
from riemattn.inspection import attention_weights


def alpha_trials(n_trials: int, n_channels: int) -> tuple[np.ndarray, np.ndarray]:
    """Simulate trials in microvolts, in which class 0 has a rhythm in the first channel."""
    X, y = make_trials(n_trials, n_channels, snr=1.2, random_state=0)
    return 1e6 * sosfiltfilt(butter(4, [8, 15], "band", fs=128, output="sos"), X), y


def matrices() -> None:
    """Show a trial of each class beside its covariance."""
    X, y = alpha_trials(6, 4)
    _, axes = plt.subplots(2, 2, figsize=(6.4, 4.2), width_ratios=[2, 1], layout="constrained")
    for label, (left, right) in enumerate(axes):
        trial = X[y == label][0]
        left.plot(np.arange(256) / 128, trial.T - 50 * np.arange(4), color="0.2", linewidth=0.8)
        left.set(
            title=f"A trial of class {'AB'[label]}",
            yticks=-50 * np.arange(4),
            yticklabels="1234",
            ylabel="Channel",
        )
        right.imshow(np.cov(trial), cmap="RdBu_r", vmin=-150, vmax=150, extent=(0.5, 4.5, 4.5, 0.5))
        right.set(title="Its covariance", xticks=range(1, 5), yticks=range(1, 5))
    axes[1, 0].set_xlabel("Time (s)")


def logarithm() -> None:
    """Show two classes' powers, at varying overall amplitude, before and after the logarithm."""
    X, y = alpha_trials(200, 2)
    powers = X.var(2) * np.random.default_rng(0).lognormal(0, 1, (200, 1))
    _, axes = plt.subplots(1, 2, figsize=(6.4, 3), layout="constrained")
    for panel, points, name in zip(
        axes, (powers, np.log(powers)), ("Power", "Log power"), strict=True
    ):
        for label in (0, 1):
            panel.scatter(*points[y == label].T, s=10, label=f"Class {'AB'[label]}")
        panel.set(xlabel=f"{name} of channel 1", ylabel=f"{name} of channel 2")
    axes[0].legend()


def attention() -> None:
    """Show the attention that each segment receives, without and with a burst."""
    X, y = make_trials(60, 4, 384, random_state=0)
    model = MAttClassifier(sfreq=128, n_segments=6, random_state=0).fit(X[2:], y[2:])
    X[1, :, 205:245] += 1e-4 * np.random.default_rng(0).standard_normal((4, 40))
    received = attention_weights(model, X[:2])["attention"].mean(1)
    _, axes = plt.subplots(
        2, 2, figsize=(6.4, 3.6), sharex=True, sharey="row", layout="constrained"
    )
    for index, title in enumerate(["A clean trial", "A trial with a burst"]):
        axes[0, index].plot(np.arange(384) / 128, 1e6 * X[index, 0], color="0.2", linewidth=0.8)
        axes[0, index].set_title(title)
        axes[1, index].bar(np.arange(0.25, 3, 0.5), received[index], 0.45)
        axes[1, index].set_xlabel("Time (s)")
    axes[0, 0].set_ylabel("Channel 1 (µV)")
    axes[1, 0].set_ylabel("Attention received")
