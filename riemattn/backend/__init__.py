"""Compiled kernels, threads, devices and torch's global defaults. Private."""
