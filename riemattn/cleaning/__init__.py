"""Remedies for drift, mains hum, lost electrodes and bursts, each applied trial by trial."""
