"""MAtt as a classifier and a regressor."""

import warnings

from torch import nn

from riemattn.base.tasks import Classifier, Regressor
from riemattn.estimators.covariance import CovarianceRecipe, matrix_size, network_around
from riemattn.estimators.covariance_settings import (
    MAX_MATRIX_SIZE,
    PUBLISHED,
    PUBLISHED_RUNS,
    CovarianceSettings,
)
from riemattn.inputs.rules import AUTO, BOOLEAN, integer, real
from riemattn.inputs.settings import Auto, has_settings, new_default, setting
from riemattn.inputs.training_set import TrainingSet
from riemattn.model.plan import Plan
from riemattn.nn.matt import CovarianceTokens, MAtt
from riemattn.preparation.base import Preparation


@has_settings
class MAttSettings(CovarianceSettings):
    """The settings that the classifier and the regressor share."""

    n_components: Auto[int] = setting(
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
        off=0.0,
    )


class MAttRecipe(CovarianceRecipe[MAttSettings]):
    """Makes MAtt."""

    presets = {
        dataset: PUBLISHED
        | PUBLISHED_RUNS[dataset]
        | {"n_components": size, "ridge": 1e-5, "normalize_trace": True}
        for dataset, size in {"bcic-iv-2a": 18, "mamem-ii": 12, "bci-ern": 8}.items()
    }

    def resolve_settings(self, plan: Plan[MAttSettings], data: TrainingSet) -> Plan[MAttSettings]:
        """Make the maps square by default."""
        plan = super().resolve_settings(plan, data)
        plan = plan.resolve_auto(n_components=(size := matrix_size(plan)))
        s = plan.settings
        if s.n_components <= size or (s.front_end and plan.layout.are_signals):
            return plan
        message = f"`n_components`={s.n_components} exceeds the size of the matrices; using {size}."
        warnings.warn(message, stacklevel=2)
        return plan.override(n_components=size)

    def at_odds_with_pooling(self, plan: Plan[MAttSettings]) -> list[str]:
        """Add the size of queries, keys and values."""
        is_reduced = plan.settings.n_components not in ("auto", matrix_size(plan))
        return super().at_odds_with_pooling(plan) + ["n_components"] * is_reduced

    def network(self, plan: Plan[MAttSettings], preparation: Preparation) -> nn.Module:
        """Make the network."""
        return network_around(plan, preparation, MAtt, CovarianceTokens)


@has_settings
class MAttClassifier(MAttSettings, Classifier):
    """Classify EEG trials by attention between the covariance matrices of their segments.

    The defaults depart from the published MAtt (Pan, Chou and Wei, 2022) in sizes, first weights,
    regularisation and training. For that model call :meth:`from_paper` with "bcic-iv-2a",
    "mamem-ii" or "bci-ern".

    {settings}

    Attributes
    ----------
    filters_, patterns_ : ndarray of shape (n_filters, n_channels)
        The sources that the answer follows, the strongest first; see :doc:`/interpretation`.
    frequency_responses_ : ndarray of shape (n_filters, n_frequencies)
        The size of each source's effect, from 0 to 1, at ``frequencies_``.

    See Also
    --------
    MAttRegressor : The same for targets.
    CorAttClassifier : The same on correlations, which ignore overall power.

    References
    ----------
    Pan, Chou and Wei (2022), "MAtt: A Manifold Attention Network for EEG Decoding".
    https://arxiv.org/abs/2210.01986

    Examples
    --------
    >>> from riemattn import MAttClassifier
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = MAttClassifier(sfreq=128, max_epochs=2).fit(X[:80], y[:80])
    >>> model.predict_proba(X[80:]).shape
    (40, 2)
    """

    _recipe = MAttRecipe()

    gain_jitter = new_default(0.3)


@has_settings
class MAttRegressor(MAttSettings, Regressor):
    """Predict one or several targets by attention between the covariance matrices of segments.

    The defaults depart from the published MAtt (Pan, Chou and Wei, 2022) in sizes, first weights,
    regularisation and training. For that network and training, with a squared error, call
    :meth:`from_paper` with "bcic-iv-2a", "mamem-ii" or "bci-ern".

    {settings}

    Attributes
    ----------
    filters_, patterns_ : ndarray of shape (n_filters, n_channels)
        The sources that the answer follows, the strongest first; see :doc:`/interpretation`.
    frequency_responses_ : ndarray of shape (n_filters, n_frequencies)
        The size of each source's effect, from 0 to 1, at ``frequencies_``.

    See Also
    --------
    MAttClassifier : The same for labels.
    CorAttRegressor : The same on correlations, which ignore overall power.

    References
    ----------
    Pan, Chou and Wei (2022), "MAtt: A Manifold Attention Network for EEG Decoding".
    https://arxiv.org/abs/2210.01986

    Examples
    --------
    >>> from riemattn import MAttRegressor
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = MAttRegressor(sfreq=128, max_epochs=2).fit(X[:80], y[:80])
    >>> model.predict(X[80:]).shape
    (40,)
    """

    _recipe = MAttRecipe()
