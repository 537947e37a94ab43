"""Change a fitted model's ``linear_share``, the weight of the classical decoders in its outputs.

This implements the network estimators' ``with_share``.
"""

import warnings
from dataclasses import replace

from riemattn.model.adaptation import carry_over_calibration
from riemattn.model.model import Model, RunNetwork
from riemattn.model.patterns import sample_of_kept_trials, with_patterns


def with_share(
    model: Model, linear_share: float, run_network: RunNetwork, adds_decoders: bool
) -> Model:
    """Return the model with another share, and with its patterns and calibration computed again.

    The calibration includes classical decoders of the adapted subject's own only if ``adds_decoders`` is
    True and the share is above zero.
    """
    if linear_share and model.decoders is None:
        raise ValueError(
            "This model has no classical decoders. Fit it with `linear_share` above 0."
        )
    plan = model.plan.override(linear_share=linear_share)
    plan = replace(plan, requested={**plan.requested, "linear_share": linear_share})
    changed = replace(model, plan=plan, calibration=None).with_provenance(prior_share=None)
    if linear_share != model.plan.linear_share:
        changed = _with_new_patterns(changed, run_network)
    return carry_over_calibration(
        changed, model.calibration, run_network, adds_decoders and linear_share > 0
    )


def _with_new_patterns(model: Model, run_network: RunNetwork) -> Model:
    """Compute the patterns from the decoders' kept trials. Without any, warn and keep the old ones."""
    if (sample := sample_of_kept_trials(model)) is not None:
        return with_patterns(model, sample, run_network)
    if model.components is not None:
        warnings.warn(
            "The copy predicts with the new share, but its `patterns_` and `filters_` are those of "
            "the old one, as the model keeps no training signals to compute them from. For the "
            "patterns of this share, fit a model with it.",
            stacklevel=2,
        )
    return model
