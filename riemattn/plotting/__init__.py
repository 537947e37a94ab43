"""Draw a fitted model and its predictions. Each function takes ``axes`` and returns the figure."""

from riemattn.plotting.events import plot_attention_over_time
from riemattn.plotting.hypnogram import plot_hypnogram
from riemattn.plotting.network import plot_attention, plot_embedding, plot_learning_curves
from riemattn.plotting.patterns import plot_patterns
from riemattn.plotting.saliency import plot_saliency, plot_scalp_maps, plot_spectrogram

__all__ = [
    "plot_attention",
    "plot_attention_over_time",
    "plot_embedding",
    "plot_hypnogram",
    "plot_learning_curves",
    "plot_patterns",
    "plot_saliency",
    "plot_scalp_maps",
    "plot_spectrogram",
]
