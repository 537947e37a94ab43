"""Weights that are solved for instead of trained: first filters and ridge fits. Private."""
