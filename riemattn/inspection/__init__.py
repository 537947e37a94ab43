"""Look inside a fitted model: its description, saliency, attention, embedding and signal quality.

These functions return numbers and text. ``riemattn.plotting`` draws them.
"""

from riemattn.inspection.activations import attention_weights, embed
from riemattn.inspection.description import describe
from riemattn.inspection.events import attention_over_time
from riemattn.inspection.quality import signal_quality
from riemattn.inspection.saliency import saliency, saliency_spectrogram

__all__ = [
    "attention_over_time",
    "attention_weights",
    "describe",
    "embed",
    "saliency",
    "saliency_spectrogram",
    "signal_quality",
]
