"""MAtt as a classifier and a regressor."""

from riemattn.estimators.batches import Inputs
from riemattn.estimators.covariance_net import (
    MAX_MATRIX_SIZE,
    PUBLISHED,
    PUBLISHED_RUNS,
    CovarianceNet,
)
from riemattn.estimators.settings import new_default, setting
from riemattn.estimators.tasks import BaseClassifier, BaseRegressor
from riemattn.estimators.validation import Labelled
from riemattn.inputs.rules import AUTO, BOOLEAN, integer, real
from riemattn.nn.matt import MAtt


class _MAtt(CovarianceNet):
    n_components: int | str = setting(
        "auto",
        integer(1, MAX_MATRIX_SIZE) | AUTO,
        'The size of queries, keys and values. "auto" is that of the matrices, with which one '
        "eigendecomposition serves all three.",
    )
    ridge: float = setting(
        1e-2, real(1e-7), "Added to the diagonal of the matrices, whose trace is about one."
    )
    normalize_trace: bool = setting(
        False, BOOLEAN, "Whether to divide each matrix by its trace, which discards overall power."
    )
    gain_jitter: float = setting(
        0.0,
        real(0, 2, "[]"),
        "Amplify each training trial by up to ``exp(gain_jitter)`` either way, as a new session "
        "would, so that the model leans less on overall power.",
    )

    _presets = {
        dataset: PUBLISHED
        | PUBLISHED_RUNS[dataset]
        | {"n_components": size, "ridge": 1e-5, "normalize_trace": True, "gain_jitter": 0.0}
        for dataset, size in {"bcic-iv-2a": 18, "mamem-ii": 12, "bci-ern": 8}.items()
    }

    def _fit_inputs(self, train: Labelled) -> Inputs:
        inputs = super()._fit_inputs(train)
        self.settings_.choose(
            "n_components", self._layers()["n_filters"] or self.layout_.n_channels
        )
        return inputs

    def _build_module(self) -> MAtt:
        return MAtt(
            **self._layers(),
            **self.settings_.pick("n_components", "ridge", "normalize_trace", "gain_jitter"),
        )


class MAttClassifier(_MAtt, BaseClassifier):
    """Classify EEG trials by attention between the covariance matrices of their segments.

    The defaults depart from the published MAtt (Pan, Chou and Wei, 2022) in sizes, first weights,
    regularisation and training. For that model call :meth:`from_paper` with "bcic-iv-2a",
    "mamem-ii" or "bci-ern".

    {settings}

    Examples
    --------
    >>> from riemattn import MAttClassifier
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> MAttClassifier(max_epochs=2).fit(X, y).predict_proba(X).shape
    (120, 2)
    """

    gain_jitter = new_default(0.3)


class MAttRegressor(_MAtt, BaseRegressor):
    """Predict one or several targets by attention between the covariance matrices of segments.

    The defaults depart from the published MAtt (Pan, Chou and Wei, 2022) in sizes, first weights,
    regularisation and training. For that network and training, with a squared error, call
    :meth:`from_paper` with "bcic-iv-2a", "mamem-ii" or "bci-ern".

    {settings}
    """
