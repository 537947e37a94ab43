"""Where pickles of earlier releases look for this class."""

from riemattn.legacy.linear_path import LinearPath

__all__ = ["LinearPath"]
