"""Aliases for pickles that name these classes under this module. No code of the package imports it."""

from riemattn.classical.power import BandPower
from riemattn.classical.templates import Templates
from riemattn.classical.waveform import Waveform
from riemattn.legacy.linear_path import DecoderPath as ClassicalPath

__all__ = ["BandPower", "ClassicalPath", "Templates", "Waveform"]
