"""An alias for pickles that name ``LinearPath`` under this module. No code of the package imports it."""

from riemattn.legacy.linear_path import LinearPath

__all__ = ["LinearPath"]
