"""The short way through a fitted MAtt, for the single clean trial that an online BCI passes."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray

from riemattn.folded.matt import FoldedMAtt
from riemattn.inputs.amplitude import CLIP

if TYPE_CHECKING:
    from riemattn.estimators.base import Estimator

USUAL_POWER = (1e-3, 1e3)  # Of a scaled trial. Beyond it the long way may have a warning to give.


def quick_outputs(net: "Estimator", X: Any) -> NDArray | None:
    """Give the outputs (1, n_outputs), or None if anything calls for the long way."""
    if not (net.initialized_ and type(X) is np.ndarray and X.dtype.kind == "f"):
        return None
    if X.shape != (1, *net.layout_.shape) or not (folded := _folded(net)):
        return None
    preparation: Any = net.preparation_
    trial = X[0].astype(np.float64, order="C")
    with np.errstate(all="ignore"):  # NaN and infinity fail the next test.
        trial -= trial.sum(1, keepdims=True) / trial.shape[1]
        scaled = trial * preparation.state.gains[:, None]
        power = np.vdot(scaled, scaled) / scaled.size
    if not USUAL_POWER[0] < power < USUAL_POWER[1] or not net.cleaner_.passes(trial):
        return None
    scaled = scaled.clip(-CLIP, CLIP, out=scaled).astype(np.float32)
    if preparation.downsampling > 1:
        scaled = preparation.thinned(torch.from_numpy(scaled[None]))[0].float().numpy()
    outputs = folded(scaled)
    return outputs[None].astype(np.float64) if np.isfinite(outputs).all() else None


def _folded(net: "Estimator") -> FoldedMAtt | None:
    folded = vars(net).get("folded_")
    if folded and folded.follows(net.module_):
        return folded
    # A subclass may have changed any step of the long way.
    if net.is_training_ or not type(net).__module__.startswith("riemattn."):
        return None
    if not FoldedMAtt.suits(net.module_):
        return None
    preparation: Any = net.preparation_
    n_times = -(-net.layout_.n_times // preparation.downsampling)
    net.__dict__["folded_"] = folded = FoldedMAtt(net.module_, n_times)
    return folded
