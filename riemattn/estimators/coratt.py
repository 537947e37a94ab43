"""CorAtt as a classifier and a regressor."""

from typing import Any, Self

from torch import nn

from riemattn.base.tasks import Classifier, Regressor
from riemattn.estimators.covariance import CovarianceRecipe, network_around
from riemattn.estimators.covariance_settings import PUBLISHED, PUBLISHED_RUNS, CovarianceSettings
from riemattn.inputs.rules import NONE, integer, one_of, real
from riemattn.inputs.settings import has_settings, setting
from riemattn.inputs.training_set import TrainingSet
from riemattn.model.plan import Plan
from riemattn.nn.coratt import CorAtt, CorrelationTokens
from riemattn.preparation.base import Preparation

_VARIANTS = {"olm": ("olm", "olm"), "lsm": ("lsm", "lsm"), "mix": ("olm", "lsm")}


@has_settings
class CorAttSettings(CovarianceSettings):
    """The settings that the classifier and the regressor share."""

    geometry: str = setting(
        "olm", one_of("olm", "lsm"), "The geometry of the attention: off-log or log-scaled."
    )
    tangent_map: str | None = setting(
        "auto",
        one_of("auto", "olm", "lsm") | NONE,
        'The geometry whose logarithm flattens the result. "auto" is ``geometry``, which is the '
        "fastest; None takes the correlations themselves.",
    )
    n_blocks: int = setting(1, integer(1, 16), "How many attention blocks to stack.")
    shrinkage: float = setting(
        0.016,
        real(1e-5, 1),
        "Each correlation matrix becomes ``(1 - shrinkage) C + shrinkage I``. The geometries need "
        "full rank, which many filters of a few narrow-band channels do not have.",
    )

    @classmethod
    def from_paper(cls, dataset: str, variant: str = "olm", **overrides: Any) -> Self:
        """Make the estimator with the architecture and training that its paper used.

        Parameters
        ----------
        dataset : {"bcic-iv-2a", "mamem-ii", "bci-ern"}
            One of the paper's datasets.
        variant : {"olm", "lsm", "mix"}, default="olm"
            Off-log or log-scaled throughout, or off-log attention with a log-scaled tangent map.
        **overrides
            Settings to change or add, such as ``random_state`` or ``device``.

        Returns
        -------
        estimator
            Not yet fitted.
        """
        variant = variant.lower() if isinstance(variant, str) else variant
        one_of(*_VARIANTS).check("variant", variant)
        geometry, tangent_map = _VARIANTS[variant]
        pairing: dict[str, Any] = {"geometry": geometry, "tangent_map": tangent_map}
        return super().from_paper(dataset, **pairing | overrides)  # type: ignore[misc]


class CorAttRecipe(CovarianceRecipe[CorAttSettings]):
    """Makes CorAtt."""

    mixes_filters = True
    presets = {name: PUBLISHED | run | {"shrinkage": 1e-3} for name, run in PUBLISHED_RUNS.items()}
    presets["bci-ern"] |= {"n_spatial_filters": 14, "n_filters": 14, "split": "filters"}
    presets["bci-ern"] |= {"lr": 1e-3, "batch_size": 32}

    def resolve_settings(
        self, plan: Plan[CorAttSettings], data: TrainingSet
    ) -> Plan[CorAttSettings]:
        """Keep to one geometry by default."""
        return super().resolve_settings(plan, data).resolve_auto(tangent_map=plan.settings.geometry)

    def at_odds_with_pooling(self, plan: Plan[CorAttSettings]) -> list[str]:
        """Add the blocks, and a second geometry behind them."""
        s = plan.settings
        asks = {
            "n_blocks": s.n_blocks > 1,
            "tangent_map": s.tangent_map not in ("auto", s.geometry),
        }
        return super().at_odds_with_pooling(plan) + [name for name in asks if asks[name]]

    def network(self, plan: Plan[CorAttSettings], preparation: Preparation) -> nn.Module:
        """Make the network."""
        return network_around(plan, preparation, CorAtt, CorrelationTokens)


@has_settings
class CorAttClassifier(CorAttSettings, Classifier):
    """Classify EEG trials by attention between the correlation matrices of their segments.

    The defaults depart from the published CorAtt (Hu et al., 2025) in sizes, first weights,
    regularisation and training. For that model call :meth:`from_paper` with "bcic-iv-2a",
    "mamem-ii" or "bci-ern", and a variant.

    {settings}

    Attributes
    ----------
    filters_, patterns_ : ndarray of shape (n_filters, n_channels)
        The sources that the answer follows, the strongest first; see :doc:`/interpretation`.
    frequency_responses_ : ndarray of shape (n_filters, n_frequencies)
        The size of each source's effect, from 0 to 1, at ``frequencies_``.

    See Also
    --------
    CorAttRegressor : The same for targets.
    MAttClassifier : The same on covariances.

    References
    ----------
    Hu et al. (2025), "A Correlation Manifold Self-Attention Network for EEG Decoding".
    https://www.ijcai.org/proceedings/2025/0598.pdf

    Examples
    --------
    >>> from riemattn import CorAttClassifier
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = CorAttClassifier(sfreq=128, max_epochs=2).fit(X[:80], y[:80])
    >>> model.predict_proba(X[80:]).shape
    (40, 2)
    """

    _recipe = CorAttRecipe()


@has_settings
class CorAttRegressor(CorAttSettings, Regressor):
    """Predict one or several targets by attention between the correlation matrices of segments.

    The defaults depart from the published CorAtt (Hu et al., 2025) in sizes, first weights,
    regularisation and training. For that network and training, with a squared error, call
    :meth:`from_paper`. Correlations ignore a trial's overall power; for a target that follows
    it, prefer :class:`MAttRegressor`.

    {settings}

    Attributes
    ----------
    filters_, patterns_ : ndarray of shape (n_filters, n_channels)
        The sources that the answer follows, the strongest first; see :doc:`/interpretation`.
    frequency_responses_ : ndarray of shape (n_filters, n_frequencies)
        The size of each source's effect, from 0 to 1, at ``frequencies_``.

    See Also
    --------
    CorAttClassifier : The same for labels.
    MAttRegressor : The same on covariances.

    References
    ----------
    Hu et al. (2025), "A Correlation Manifold Self-Attention Network for EEG Decoding".
    https://www.ijcai.org/proceedings/2025/0598.pdf

    Examples
    --------
    >>> from riemattn import CorAttRegressor
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = CorAttRegressor(sfreq=128, max_epochs=2).fit(X[:80], y[:80])
    >>> model.predict(X[80:]).shape
    (40,)
    """

    _recipe = CorAttRecipe()
