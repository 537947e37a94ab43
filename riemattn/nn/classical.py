"""Where pickled networks of format 3 look for the classical decoders."""

from riemattn.classical.decoders import BandPower, ClassicalPath, Templates, Waveform

__all__ = ["BandPower", "ClassicalPath", "Templates", "Waveform"]
