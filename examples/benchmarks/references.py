"""What our estimators are timed against: spd_learn, or the tests' plain equations, under skorch."""

import copy
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from skorch import NeuralNetClassifier
from skorch.dataset import ValidSplit

from riemattn.features.bands import resolve_bands

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from tests.plain import bima, coratt, fusion, spdtransnet


class Plain(torch.nn.Module):
    """Runs a network's weights through the literal equations."""

    def __init__(self, network: torch.nn.Module, equations: Any) -> None:
        super().__init__()
        self.network, self.equations = copy.deepcopy(network), equations

    def forward(self, *args: Any, **kwargs: Any) -> torch.Tensor:
        """Compute the outputs."""
        with torch.device(self.network.output.weight.device):
            return self.equations(self.network, *args, **kwargs)


class Reference:
    """Trains as a fitted estimator of ours did: same sizes, epochs, batches and validation share."""

    def __init__(self, ours: Any) -> None:
        self.ours, self.kind = ours, type(ours).__name__.removesuffix("Classifier")

    def fit(self, X: Any, y: np.ndarray) -> "Reference":
        """Train a new network."""
        fraction = self.ours.validation_fraction_
        self.net = NeuralNetClassifier(
            self._module(),
            criterion=torch.nn.CrossEntropyLoss,
            optimizer=torch.optim.Adam,
            optimizer__weight_decay=self.ours.weight_decay,
            train_split=ValidSplit(fraction, random_state=0) if fraction else None,
            iterator_train__shuffle=True,
            device=str(self.ours.device_),
            verbose=0,
            lr=self.ours.lr,
            max_epochs=self.ours.max_epochs_,
            batch_size=self.ours.batch_size,
        ).fit(self._inputs(X, fitting=True), np.unique(y, return_inverse=True)[1])
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Predict."""
        return self.net.predict_proba(self._inputs(X, fitting=False))

    def _module(self) -> torch.nn.Module:
        if self.kind == "MAtt":
            from spd_learn.models import MAtt

            return MAtt(n_patches=3, n_chans=22, n_outputs=len(self.ours.classes_))
        equations = {
            "CorAtt": coratt.coratt,
            "BiMA": bima.bima,
            "SpatioTemporalFusion": fusion.fusion,
            "SPDTransNet": self._window_by_window,
        }
        return Plain(self.ours.module_, equations[self.kind])

    def _window_by_window(self, network: torch.nn.Module, windows: torch.Tensor) -> torch.Tensor:
        return spdtransnet.spdtransnet(network, self.tokens, windows)

    def _inputs(self, X: Any, fitting: bool) -> Any:
        if self.kind == "SPDTransNet":  # The tokens are ours: only the networks differ.
            inputs = self.ours.get_dataset(X).X
            self.tokens = inputs.epochs.tensors["tokens"]
            return inputs.windows
        if self.kind == "SpatioTemporalFusion":
            if fitting:
                self.features = fusion.Features(
                    self.ours.sfreq_,
                    resolve_bands(self.ours.bands_, self.ours.sfreq_),
                    self.ours.n_components_,
                )
            temporal, spatial = self.features(X * 1e5)
            return {"temporal": temporal.astype(np.float32), "spatial": spatial.astype(np.float32)}
        return (X * 1e5).astype(np.float32)
