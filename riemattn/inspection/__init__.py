"""What a fitted model responds to, attends to, and makes of a trial."""

from riemattn.inspection.activations import attention_weights, embed
from riemattn.inspection.quality import signal_quality
from riemattn.inspection.saliency import saliency, saliency_spectrogram

__all__ = ["attention_weights", "embed", "saliency", "saliency_spectrogram", "signal_quality"]
