"""Let trials that the network has not yet seen overrule the share of the classical decoders.

The network meets one fold of the training trials only after it has been tested on them. So the two
parts are compared without a second training, and no trial is lost.
"""

import copy
from dataclasses import replace

import numpy as np
import torch
from skorch import NeuralNet
from skorch.callbacks import Callback

from riemattn.classical.share import checked_share
from riemattn.inputs.splits import consecutive_folds
from riemattn.training.batches import Examples

MIN_TRIALS_TO_SPARE_SOME = 256  # A fold of fewer could hardly show a difference.


def withhold(examples: Examples, n_independent: int, n_epochs: int) -> Examples:
    """Withhold the last fold, if it can be spared, and give the examples for the first weights."""
    if examples.held_out is None or n_independent < MIN_TRIALS_TO_SPARE_SOME or n_epochs < 2:
        return examples
    folds = consecutive_folds(examples.data)
    is_withheld = folds == folds.max()
    if folds.max() < 0 or is_withheld.mean() > 0.5 or not is_withheld[examples.held_out.rows].any():
        return examples
    examples.withheld = np.flatnonzero(is_withheld)
    others = copy.copy(examples)
    others.data = replace(examples.data, weights=examples.data.weights * ~is_withheld)
    return others


class ShareCheck(Callback):
    """Test the network on the withheld trials half way, so that it can still learn from them."""

    def on_epoch_begin(self, net: NeuralNet, dataset_train: Examples, **kwargs: object) -> None:
        """Release the trials in the second half, where a resumed run may begin."""
        if len(net.history) > net.max_epochs_ // 2:
            dataset_train.withheld = None

    def on_epoch_end(self, net: NeuralNet, dataset_train: Examples, **kwargs: object) -> None:
        """Replace the plan by one with the share that the trials allow."""
        if dataset_train.withheld is None or len(net.history) != net.max_epochs_ // 2:
            return
        plan = net.plan_
        share = _share(net, dataset_train)
        model = net.model_.noting(prior_share=plan.linear_share)
        net._hold(replace(model, plan=plan.overruling(linear_share=share)))
        net.model_.with_classical(dataset_train.X, dataset_train.data.trials)  # For callbacks.


@torch.no_grad()
def _share(net: NeuralNet, examples: Examples) -> float:
    held_out = examples.held_out
    assert held_out is not None
    assert examples.withheld is not None
    is_tested = np.isin(held_out.rows, examples.withheld)
    rows = held_out.rows[is_tested]
    net._set_training(False)
    network = net._network_outputs(examples.X, rows).double().numpy(force=True)
    if not np.isfinite(network).all():  # The guard against divergence will say so.
        return net.linear_share_
    problem = held_out.problem.select(is_tested)
    return checked_share(net.linear_share_, network, held_out.outputs[is_tested], problem)
