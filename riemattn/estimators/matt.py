"""MAtt as a classifier and a regressor: its settings, its recipe and the two public classes.

The recipe is the object that the base classes in ``riemattn.base`` call during a fit, to resolve the
"auto" settings and build the network. Most of it is shared with CorAtt and is in ``covariance.py``, as
most of the settings are in ``covariance_settings.py``.
"""

import warnings

from torch import nn

from riemattn.base.tasks import Classifier, Regressor
from riemattn.estimators.covariance import CovarianceRecipe, build_network, matrix_size
from riemattn.estimators.covariance_settings import (
    MAX_MATRIX_SIZE,
    PUBLISHED,
    PUBLISHED_BY_DATASET,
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
        "The number of rows of the query, key and value matrices, which is at most that of the "
        'covariance matrices. "auto" is that largest size, at which one eigendecomposition serves '
        "all three.",
    )
    ridge: float = setting(
        1e-2,
        real(1e-7),
        "The constant that is added to the diagonal of each covariance matrix, to keep it "
        "positive definite. It does not depend on the unit of X, because the matrices are first "
        "scaled to a trace of about one. Under attention ``pooling``, or if X holds matrices or "
        "bands, they are scaled to a diagonal of about one instead, unless ``normalize_trace`` is "
        "set.",
    )
    normalize_trace: bool = setting(
        False,
        BOOLEAN,
        "Whether to divide each covariance matrix by its trace, which discards the overall power.",
    )
    gain_jitter: float = setting(
        0.0,
        real(0, 2, "[]"),
        "In training, each trial's amplitude is multiplied by a random factor between "
        "``exp(-gain_jitter)`` and ``exp(gain_jitter)``. This imitates the change of gain in a "
        "new session, so that the model relies less on overall power. It has no effect with "
        "``normalize_trace``.",
        off=0.0,
    )


class MAttRecipe(CovarianceRecipe[MAttSettings]):
    """Resolves the settings of MAtt, and builds its network."""

    presets = {
        dataset: PUBLISHED
        | PUBLISHED_BY_DATASET[dataset]
        | {"n_components": size, "ridge": 1e-5, "normalize_trace": True}
        for dataset, size in {"bcic-iv-2a": 18, "mamem-ii": 12, "bci-ern": 8}.items()
    }

    def resolve_settings(self, plan: Plan[MAttSettings], data: TrainingSet) -> Plan[MAttSettings]:
        """Resolve the shared settings, and set ``n_components="auto"`` to the size of the matrices.

        If the data fix that size, because there is no front end, a larger ``n_components`` is lowered
        with a warning. With a front end the network refuses it.
        """
        plan = super().resolve_settings(plan, data)
        size = matrix_size(plan)
        plan = plan.resolve_auto(n_components=size)
        settings = plan.settings
        if settings.n_components <= size or (settings.front_end and plan.layout.are_signals):
            return plan
        message = f"`n_components`={settings.n_components} exceeds the size of the matrices; using {size}."
        warnings.warn(message, stacklevel=2)
        return plan.override(n_components=size)

    def conflicts_with_pooling(self, plan: Plan[MAttSettings]) -> list[str]:
        """Also name an ``n_components`` that differs from the size of the matrices."""
        is_reduced = plan.settings.n_components not in ("auto", matrix_size(plan))
        return super().conflicts_with_pooling(plan) + ["n_components"] * is_reduced

    def network(self, plan: Plan[MAttSettings], preparation: Preparation) -> nn.Module:
        """Build the network."""
        return build_network(plan, preparation, MAtt, CovarianceTokens)


@has_settings
class MAttClassifier(MAttSettings, Classifier):
    """Classify EEG trials by attention between the covariance matrices of their segments.

    The defaults depart from the published MAtt (Pan, Chou and Wei, 2022) in sizes, initialisation,
    regularisation and training. For that model call :meth:`from_paper` with "bcic-iv-2a",
    "mamem-ii" or "bci-ern".

    {settings}

    Attributes
    ----------
    filters_, patterns_ : ndarray of shape (n_filters, n_channels)
        The spatial filters and patterns of the sources that correlate most with the model's outputs,
        the strongest first; see :doc:`/interpretation`.
    frequency_responses_ : ndarray of shape (n_filters, n_frequencies)
        How strongly each source follows the outputs at each of ``frequencies_``, scaled to a peak of 1.

    See Also
    --------
    MAttRegressor : The same model for regression.
    CorAttClassifier : A similar model on correlations, which ignore overall power.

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

    The defaults depart from the published MAtt (Pan, Chou and Wei, 2022) in sizes, initialisation,
    regularisation and training. For that network and training, with a squared error, call
    :meth:`from_paper` with "bcic-iv-2a", "mamem-ii" or "bci-ern".

    {settings}

    Attributes
    ----------
    filters_, patterns_ : ndarray of shape (n_filters, n_channels)
        The spatial filters and patterns of the sources that correlate most with the model's outputs,
        the strongest first; see :doc:`/interpretation`.
    frequency_responses_ : ndarray of shape (n_filters, n_frequencies)
        How strongly each source follows the outputs at each of ``frequencies_``, scaled to a peak of 1.

    See Also
    --------
    MAttClassifier : The same model for classification.
    CorAttRegressor : A similar model on correlations, which ignore overall power.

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
