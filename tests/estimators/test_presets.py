"""Each preset trains as its paper says, and learns."""

import numpy as np
import pytest
import torch

import riemattn
from tests.estimators.zoo import data

# The learning rate, batch, epochs and weight decay that the papers or their authors' runs give.
TRAINING = {
    ("MAtt", "bcic-iv-2a"): (5e-4, 128, 350, 0.1),
    ("MAtt", "mamem-ii"): (5e-3, 64, 180, 0.1),
    ("CorAtt", "bcic-iv-2a"): (5e-4, 128, 350, 0.1),
    ("CorAtt", "bci-ern"): (1e-3, 32, 130, 0.1),
    ("BiMA", "nakanishi"): (1e-3, 32, 100, 0),
    ("SpatioTemporalFusion", "bcic-iv-2b"): (1e-3, 32, 200, 0),
    ("SPDTransNet", "mass-ss3"): (5.8e-5, 32, 15, 1e-5),
}
NARROW = {"lstm_size": 8, "width": 36, "hidden_width": 21, "epoch_layers": 1, "context_layers": 1}
NARROW |= {"n_groups": 7}


@pytest.mark.parametrize(("model", "dataset"), TRAINING)
def test_a_preset_has_its_papers_training_and_learns(model, dataset):
    estimator = getattr(riemattn, f"{model}Classifier").from_paper(dataset, random_state=0)
    lr, batch_size, max_epochs, weight_decay = TRAINING[model, dataset]
    assert (estimator.lr, estimator.batch_size, estimator.max_epochs) == (
        lr,
        batch_size,
        max_epochs,
    )
    X, y = data(48, 3, 128)
    if model == "BiMA":  # It is made for a phase that is locked.
        X[:, 0] += 2e-5 * np.outer(y, np.sin(np.arange(128)))
    narrow = {name: size for name, size in NARROW.items() if name in estimator.get_params()}
    quick = {"sfreq": 150, "max_epochs": 8, "lr": 3e-3, "batch_size": 16, "validation_fraction": 0}
    estimator.set_params(**narrow | quick).fit(X[:32], y[:32])
    assert type(estimator.optimizer_) is torch.optim.Adam
    assert estimator.optimizer_.param_groups[0]["weight_decay"] == weight_decay
    assert estimator.score(X[32:], y[32:]) > 0.8
