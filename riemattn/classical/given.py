"""A ridge regression on features that a model has computed already."""

from typing import Self

import torch
from torch import Tensor

from riemattn.classical.decoder import Decoder, Views
from riemattn.classical.problem import Problem, Solution
from riemattn.classical.ridge import solve_ridge


class GivenFeatures(Decoder):
    """Joins the streams of features. All of today's are powers or covariances in bands."""

    family = "power"

    def forward(self, views: Views) -> Tensor:
        """Give (n_trials, n_features)."""
        return torch.cat([stream.features.flatten(1) for stream in views.streams], 1)

    @classmethod
    def suits(cls, views: Views, problem: Problem) -> bool:
        """Tell whether the model has any."""
        return bool(views.streams)

    @classmethod
    def learn(cls, views: Views, problem: Problem, sfreq: float) -> tuple[Self, Solution]:
        """Solve, as there is no map to learn."""
        return cls(), cls().solve(views, problem)

    def solve(self, views: Views, problem: Problem) -> Solution:
        """Let each band of each stream count by its relevance."""
        return solve_ridge(views.streams, problem)
