"""CorAtt as a classifier and a regressor: its settings, its recipe and the two public classes.

The recipe is the object that the base classes in ``riemattn.base`` call during a fit, to resolve the
"auto" settings and build the network. Most of it is shared with MAtt and is in ``covariance.py``, as
most of the settings are in ``covariance_settings.py``.
"""

from typing import Self

from torch import nn

from riemattn.base.tasks import Classifier, Regressor
from riemattn.estimators.covariance import CovarianceRecipe, build_network
from riemattn.estimators.covariance_settings import (
    PUBLISHED,
    PUBLISHED_BY_DATASET,
    CovarianceSettings,
)
from riemattn.inputs.rules import NONE, integer, one_of, real
from riemattn.inputs.settings import has_settings, setting
from riemattn.inputs.training_set import TrainingSet
from riemattn.model.plan import Plan
from riemattn.nn.coratt import CorAtt, CorrelationTokens
from riemattn.preparation.base import Preparation

# The paper's variants, as the values of `geometry` and `tangent_map`.
_VARIANTS = {"olm": ("olm", "olm"), "lsm": ("lsm", "lsm"), "mix": ("olm", "lsm")}


@has_settings
class CorAttSettings(CovarianceSettings):
    """The settings that the classifier and the regressor share."""

    geometry: str = setting(
        "olm",
        one_of("olm", "lsm"),
        "The geometry of correlation matrices in which attention measures distances and takes "
        'means: "olm" for the off-log metric, or "lsm" for the log-scaled metric.',
    )
    tangent_map: str | None = setting(
        "auto",
        one_of("auto", "olm", "lsm") | NONE,
        "The geometry whose logarithm maps the attention's output to the vectors that the last "
        'layer reads. "auto" is the same as ``geometry``, which is the fastest choice. With None '
        "the last layer reads the correlations themselves.",
    )
    n_blocks: int = setting(
        1, integer(1, 16), "The number of attention blocks, which are applied one after another."
    )
    shrinkage: float = setting(
        0.016,
        real(1e-5, 1),
        "Each correlation matrix ``C`` is replaced by ``(1 - shrinkage) C + shrinkage I``. Both "
        "geometries need matrices of full rank, and ``C`` may be singular, for example when many "
        "filters are applied to a few narrow-band channels.",
    )

    @classmethod
    def from_paper(cls, dataset: str, variant: str = "olm", **overrides: object) -> Self:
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
        variant_settings: dict[str, object] = {"geometry": geometry, "tangent_map": tangent_map}
        return super().from_paper(dataset, **variant_settings | overrides)  # type: ignore[misc]


class CorAttRecipe(CovarianceRecipe[CorAttSettings]):
    """Resolves the settings of CorAtt, and builds its network."""

    mixes_filters = True
    presets = {
        dataset: PUBLISHED | values | {"shrinkage": 1e-3}
        for dataset, values in PUBLISHED_BY_DATASET.items()
    }
    presets["bci-ern"] |= {"n_spatial_filters": 14, "n_filters": 14, "split": "filters"}
    presets["bci-ern"] |= {"lr": 1e-3, "batch_size": 32}

    def resolve_settings(
        self, plan: Plan[CorAttSettings], data: TrainingSet
    ) -> Plan[CorAttSettings]:
        """Resolve the shared settings, and set ``tangent_map="auto"`` to ``geometry``."""
        return super().resolve_settings(plan, data).resolve_auto(tangent_map=plan.settings.geometry)

    def conflicts_with_pooling(self, plan: Plan[CorAttSettings]) -> list[str]:
        """Also name ``n_blocks`` above one, and a ``tangent_map`` that differs from ``geometry``."""
        settings = plan.settings
        conflicts = {
            "n_blocks": settings.n_blocks > 1,
            "tangent_map": settings.tangent_map not in ("auto", settings.geometry),
        }
        names = [name for name, is_conflict in conflicts.items() if is_conflict]
        return super().conflicts_with_pooling(plan) + names

    def network(self, plan: Plan[CorAttSettings], preparation: Preparation) -> nn.Module:
        """Build the network."""
        return build_network(plan, preparation, CorAtt, CorrelationTokens)


@has_settings
class CorAttClassifier(CorAttSettings, Classifier):
    """Classify EEG trials by attention between the correlation matrices of their segments.

    The defaults depart from the published CorAtt (Hu et al., 2025) in sizes, initialisation,
    regularisation and training. For that model call :meth:`from_paper` with "bcic-iv-2a",
    "mamem-ii" or "bci-ern", and a variant.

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
    CorAttRegressor : The same model for regression.
    MAttClassifier : A similar model on covariance matrices.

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

    The defaults depart from the published CorAtt (Hu et al., 2025) in sizes, initialisation,
    regularisation and training. For that network and training, with a squared error, call
    :meth:`from_paper`. Correlations ignore a trial's overall power; for a target that depends
    on that power, prefer :class:`MAttRegressor`.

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
    CorAttClassifier : The same model for classification.
    MAttRegressor : A similar model on covariance matrices.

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
