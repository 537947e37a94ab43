"""The ``TangentSpace`` transformer, from positive definite matrices to vectors for any classifier.

``preparation.band_features`` also uses it, for the fusion model.
"""

from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from riemattn.features.base import FeatureNames, Transformer
from riemattn.features.matrices import read_by_band, relative_precision, stack_by_trial
from riemattn.geometry.affine import riemannian_mean, whitened_log
from riemattn.geometry.correlation import CORRELATION_GEOMETRIES, FlatGeometry, to_correlation
from riemattn.geometry.flat import diagonal_of, from_upper_triangle, identity_like, upper_triangle
from riemattn.geometry.spectral import expm, invsqrtm, logm, sqrtm
from riemattn.inputs.reading import MATRICES, TrialsLike
from riemattn.inputs.rules import BOOLEAN, one_of
from riemattn.inputs.targets import read_weights
from riemattn.inputs.trials import Trials

# The metrics that are Euclidean after a fixed map `log`, so that their mean has a closed form.
_FLAT_GEOMETRIES = {
    "logeuclid": FlatGeometry(logm, expm, lambda matrices: matrices),
    **CORRELATION_GEOMETRIES,
}


class TangentSpace(Transformer, flat=True):
    """Map matrices to the tangent space at their training mean.

    A vector is the upper triangle of ``log(M^-1/2 C M^-1/2)`` for "riemann", as in pyriemann, and
    of ``Log C - Log M`` for the other metrics. Entries off the diagonal are weighted by the square
    root of 2, so a vector's norm is the distance of ``C`` to the mean ``M``, whatever the unit.
    (pyriemann's "logeuclid" vectors are a fixed linear map of these, and depend on the unit.)

    Parameters
    ----------
    metric : {"riemann", "logeuclid", "olm", "lsm"}, default="riemann"
        Affine-invariant, log-Euclidean, off-log or log-scaled. The last two are for correlation
        matrices, and scale any others to a unit diagonal first. "olm" leaves out the diagonal.
    tsupdate : bool, default=False
        Whether ``transform`` uses the mean of the matrices that it is given, instead of the training
        mean. This adapts to unlabelled test data, and makes each vector depend on the others in the
        call. A single matrix still gets the training mean.

    Attributes
    ----------
    reference_ : ndarray of shape ([n_bands,] n, n)
        The mean of each band.

    See Also
    --------
    Covariances : Makes the matrices.
    PCARankReducer : Makes rank-deficient matrices positive definite.

    References
    ----------
    Barachant et al. (2012), "Multiclass Brain-Computer Interface Classification by Riemannian
    Geometry". https://hal.archives-ouvertes.fr/hal-00681328

    Examples
    --------
    >>> from riemattn import Covariances, TangentSpace
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> TangentSpace().fit_transform(Covariances().fit_transform(X)).shape
    (120, 36)
    """

    _rules = {"metric": one_of("riemann", *_FLAT_GEOMETRIES), "tsupdate": BOOLEAN}
    _shapes = MATRICES

    def __init__(self, metric: str = "riemann", tsupdate: bool = False) -> None:
        self.metric = metric
        self.tsupdate = tsupdate

    def fit(
        self, X: TrialsLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Find the mean of each band.

        Parameters
        ----------
        X : array-like of shape (n_trials[, n_bands], n, n)
            Positive definite matrices.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_trials,), optional
            The weight of each trial's matrices in the mean.

        Returns
        -------
        self
            The transformer.
        """
        trials = self._read_to_fit(X, y)
        weights = torch.from_numpy(read_weights(sample_weight, len(trials)))
        bands = self._read_positive_definite(trials)
        means = torch.stack([self._mean(band, weights) for band in bands])
        self._set_fitted(trials, reference_=means.view(trials.shape[1:]).numpy())
        return self

    def transform(self, X: TrialsLike) -> NDArray:
        """Map matrices to vectors.

        Parameters
        ----------
        X : array-like of shape (n_trials[, n_bands], n, n)
            Positive definite matrices.

        Returns
        -------
        ndarray of shape (n_trials, n_bands * n (n + 1) / 2)
            The vectors, band after band. For "olm" a band has n (n - 1) / 2 entries.
        """
        bands = self._read_positive_definite(self._read_to_transform(X))
        vectors = []
        for band, mean in zip(bands, self._references(), strict=True):
            if self.tsupdate and len(band) > 1:
                mean = self._mean(band, band.new_ones(len(band)))
            if geometry := _FLAT_GEOMETRIES.get(self.metric):
                logs = geometry.log(band) - geometry.log(mean)
            else:
                logs = whitened_log(band, invsqrtm(mean))
            vectors.append(upper_triangle(logs, diagonal=self.metric != "olm", isometric=True))
        return torch.cat(vectors, 1).numpy()

    def inverse_transform(self, X: ArrayLike) -> NDArray:
        """Map vectors back to matrices, around the training mean.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_features)
            Vectors, as :meth:`transform` returns them.

        Returns
        -------
        ndarray of shape (n_trials[, n_bands], n, n)
            The matrices.
        """
        check_is_fitted(self)
        vectors = torch.from_numpy(check_array(X, dtype=np.float64, order="C", copy=True))
        means = self._references()
        diagonal = self.metric != "olm"
        if vectors.shape[1] != (width := upper_triangle(means, diagonal=diagonal).numel()):
            raise ValueError(f"X has {vectors.shape[1]} features, but transform gives {width}.")
        logs = from_upper_triangle(vectors.view(len(vectors), len(means), -1), diagonal=diagonal)
        if geometry := _FLAT_GEOMETRIES.get(self.metric):
            matrices = geometry.exp(logs + geometry.log(means))
        else:
            matrices = sqrtm(means) @ expm(logs) @ sqrtm(means)
        return stack_by_trial(matrices.transpose(0, 1), len(self.shape_) == 3)

    def get_feature_names_out(self, input_features: FeatureNames | None = None) -> NDArray:
        """Name each feature by its band and pair of channels, as in "8-13Hz:C3*C4".

        Matrices carry no names, so the channels are numbered unless a pipeline passes their names on.
        """
        rows, columns = np.triu_indices(self.shape_[-1], int(self.metric == "olm"))
        names = [
            f"{channels[row]}*{channels[column].split(':')[-1]}"
            for channels in self._channel_names_by_band(input_features)
            for row, column in zip(rows, columns, strict=True)
        ]
        return np.array(names, object)

    @property
    def _depends_on_unit(self) -> bool:
        return not self.tsupdate and self.metric not in CORRELATION_GEOMETRIES

    def _references(self) -> Tensor:
        return torch.from_numpy(self.reference_.copy()).reshape(-1, *self.shape_[-2:])

    def _mean(self, matrices: Tensor, weights: Tensor) -> Tensor:
        if geometry := _FLAT_GEOMETRIES.get(self.metric):
            return geometry.exp(torch.tensordot(weights / weights.sum(), geometry.log(matrices), 1))
        return riemannian_mean(matrices, weights)

    def _read_positive_definite(self, trials: Trials) -> Tensor:
        """Return the matrices as (n_bands, n_trials, n, n), or raise unless all are positive definite.

        For a correlation metric, they are first scaled to a unit diagonal.
        """
        bands = read_by_band(trials)
        if self.metric in CORRELATION_GEOMETRIES:
            if trials.shape[-1] < 2:
                raise ValueError(
                    f'The metric {self.metric!r} needs two channels or more. Use "riemann".'
                )
            bands = to_correlation(bands)
        margin = max(1e-14, relative_precision(trials) / 4) * diagonal_of(bands).sum(-1).abs()
        # The factorisation fails if an eigenvalue is within the margin of rounding error, or negative.
        shifted = bands - margin[..., None, None] * identity_like(bands)
        singular = torch.linalg.cholesky_ex(shifted).info
        variances = diagonal_of(bands).flatten(0, 1).median(0).values
        if singular.any() and 1e-22 < variances.min() / variances.max() < 1e-10:
            raise ValueError(
                "Matrices must be positive definite, and here some channels vanish beside the "
                "others: they differ in unit, as EEG and MEG do. Pass Epochs to the first "
                "transformer, scale the channels, or put `PCARankReducer()` before TangentSpace."
            )
        if singular.any():
            raise ValueError(
                "Matrices must be positive definite, and that of trial "
                f"{int(singular.T.nonzero()[0, 0])} is not. An average reference, ICA, "
                "interpolated or flat channels, or more channels than samples all cause this. "
                "Put `PCARankReducer()` before TangentSpace, or give CorrelationMatrices some "
                "`shrinkage`."
            )
        return bands
