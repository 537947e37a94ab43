"""Give a fitted model another ``linear_share``, for the estimators' ``with_share``."""

import warnings
from dataclasses import replace

from riemattn.model.adaptation import carry_over_calibration
from riemattn.model.model import Model, RunNetwork
from riemattn.model.patterns import kept_sample, with_patterns


def with_share(
    model: Model, linear_share: float, run_network: RunNetwork, adds_decoders: bool
) -> Model:
    """Change the share, and compute again what depends on the sum: the patterns and a calibration.

    The calibration gets classical decoders of the adapted subject if it ``adds_decoders``, but never at
    a share of zero.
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
    if (sample := kept_sample(model)) is not None:
        return with_patterns(model, sample, run_network)
    if model.components is not None:
        warnings.warn(
            "The copy predicts with the new share, but its `patterns_` and `filters_` are those of "
            "the old one, as the model keeps no training signals to compute them from. For the "
            "patterns of this share, fit a model with it.",
            stacklevel=2,
        )
    return model
