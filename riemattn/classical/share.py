"""How much of a network's answer is left to the classical decoders."""

import numpy as np

# A network needs trials for each channel and class. As they grow, the decoders keep less.
TRIALS_PER_CHANNEL_AND_CLASS = (4, 24, 96)
KEPT_OF_FULL_SHARE = (1.0, 0.75, 0.0)
FULL_SHARE_OF_POWER = 0.7
# For a fixed waveform in Gaussian noise a linear decoder is the best there is.
FULL_SHARE_OF_WAVEFORM = 0.95


def prior_share(n_trials: int, n_channels: int, n_outputs: int, power_weight: float) -> float:
    """Give the share that suits an amount of data, and the decoders' reliance on power (0 to 1)."""
    amount = n_trials / n_channels / max(2, n_outputs)
    kept = np.interp(np.log(amount), np.log(TRIALS_PER_CHANNEL_AND_CLASS), KEPT_OF_FULL_SHARE)
    full = np.interp(power_weight, [0, 1], [FULL_SHARE_OF_WAVEFORM, FULL_SHARE_OF_POWER])
    return round(float(kept * full), 2)
