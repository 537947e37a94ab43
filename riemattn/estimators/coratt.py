"""CorAtt as a classifier and a regressor."""

from typing import Any, Self

from riemattn.estimators.covariance_net import PUBLISHED, PUBLISHED_RUNS, CovarianceNet
from riemattn.estimators.settings import setting
from riemattn.estimators.tasks import BaseClassifier, BaseRegressor
from riemattn.inputs.rules import NONE, integer, one_of, real
from riemattn.nn.coratt import CorAtt

_VARIANTS = {"olm": ("olm", "olm"), "lsm": ("lsm", "lsm"), "mix": ("olm", "lsm")}


class _CorAtt(CovarianceNet):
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

    _mixes_filters = True
    _presets = {
        dataset: PUBLISHED | run | {"shrinkage": 1e-3} for dataset, run in PUBLISHED_RUNS.items()
    }
    _presets["bci-ern"] |= {"n_spatial_filters": 14, "n_filters": 14}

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
        return super().from_paper(
            dataset, **{"geometry": geometry, "tangent_map": tangent_map} | overrides
        )

    def _build_module(self) -> CorAtt:
        self.settings_.choose("tangent_map", self.settings_["geometry"])
        return CorAtt(
            **self._layers(),
            **self.settings_.pick("geometry", "tangent_map", "n_blocks", "shrinkage"),
        )


class CorAttClassifier(_CorAtt, BaseClassifier):
    """Classify EEG trials by attention between the correlation matrices of their segments.

    The defaults depart from the published CorAtt (Hu et al., 2025) in sizes, first weights,
    regularisation and training. For that model call :meth:`from_paper` with "bcic-iv-2a",
    "mamem-ii" or "bci-ern", and a variant.

    {settings}
    """


class CorAttRegressor(_CorAtt, BaseRegressor):
    """Predict one or several targets by attention between the correlation matrices of segments.

    The defaults depart from the published CorAtt (Hu et al., 2025) in sizes, first weights,
    regularisation and training. For that network and training, with a squared error, call
    :meth:`from_paper`. Correlations ignore a trial's overall power; for a target that follows
    it, prefer :class:`MAttRegressor`.

    {settings}
    """
