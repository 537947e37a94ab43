"""Where pickled networks of formats 2 and 3 look for their linear path."""

from riemattn.classical.linear_path import LinearPath

__all__ = ["LinearPath"]
