"""Private support code: numba kernels, threads, devices and torch's global settings.

This is the lowest layer of the package, so it imports no other part of riemattn.
"""
