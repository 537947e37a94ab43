"""A sixth model, which the manual shows and the common tests run: a perceptron on log spectra."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from riemattn.base.tasks import Classifier, Regressor
from riemattn.inputs.amplitude import channel_gains, standardise, warn_of_other_unit
from riemattn.inputs.rules import AUTO, FRACTION, integer
from riemattn.inputs.settings import Auto, has_settings, new_default, setting
from riemattn.model.recipe import NetworkRecipe
from riemattn.nn.stochastic import Dropout
from riemattn.preparation.base import Preparation, TensorInputs


class Sixth(nn.Module):
    def __init__(self, n_features, n_outputs, *, width, dropout):
        super().__init__()
        self.hidden = nn.Sequential(nn.Linear(n_features, width), nn.Tanh(), Dropout(dropout))
        self.output = nn.Linear(width, n_outputs)

    def forward(self, spectra):
        return self.output(self.hidden(spectra))


@dataclass
class SpectrumState:
    scale: np.ndarray
    mean: np.ndarray


class Spectra(Preparation[SpectrumState]):
    State = SpectrumState

    def fit_transform(self, trials, design, device):
        scale = channel_gains(trials)
        self.state = SpectrumState(scale, log_spectra(trials, scale).mean(0))
        return self.transform(trials, device)

    def transform(self, trials, device):
        warn_of_other_unit(trials, self.state.scale)
        spectra = log_spectra(trials, self.state.scale) - self.state.mean
        return TensorInputs({"spectra": torch.from_numpy(spectra).float()}, device)


def log_spectra(trials, scale):
    power = np.abs(np.fft.rfft(standardise(trials.read(), scale), norm="ortho")) ** 2
    return np.log1p(power).reshape(len(trials), -1)


@has_settings
class SixthSettings:
    width: Auto[int] = setting("auto", integer(1) | AUTO, "Units in the hidden layer.")
    dropout: float = setting(0.1, FRACTION, "The fraction of them dropped in training.", off=0.0)
    lr = new_default(0.01)


class SixthRecipe(NetworkRecipe[SixthSettings]):
    presets = {"some-dataset": {"width": 64, "max_epochs": 100}}

    def resolve_settings(self, plan, data):
        return plan.resolve_auto(width=8 * plan.layout.n_channels)

    def preparation(self, plan):
        return Spectra()

    def network(self, plan, preparation):
        return plan.make_network(Sixth, len(preparation.state.mean))


@has_settings
class SixthClassifier(SixthSettings, Classifier):
    """Classify trials by their spectra. :meth:`from_paper` takes "some-dataset".

    {settings}
    """

    _recipe = SixthRecipe()


@has_settings
class SixthRegressor(SixthSettings, Regressor):
    """Predict targets from spectra. :meth:`from_paper` takes "some-dataset".

    {settings}
    """

    _recipe = SixthRecipe()
