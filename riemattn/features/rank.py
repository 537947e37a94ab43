"""Make rank-deficient covariance matrices positive definite, by projecting out their null space.

The fusion and SPDTransNet models use ``PCARankReducer`` too, and ``Recenter`` uses the helpers below it.
"""

import math
from numbers import Integral
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from riemattn.features.base import FeatureNames, Transformer
from riemattn.features.matrices import read_by_band, relative_precision, stack_by_trial
from riemattn.geometry.flat import diagonal_of, identity_like
from riemattn.geometry.spectral import from_eigendecomposition
from riemattn.inputs.reading import MATRICES, TrialsLike
from riemattn.inputs.rules import AUTO, integer, real

# An eigenvalue below this fraction of the largest counts as zero. Trials stored in float32 leave
# eigenvalues of about 1e-14 where rank was lost.
RANK_TOLERANCE = 1e-10


class PCARankReducer(Transformer):
    """Project covariance matrices onto the leading eigenvectors of their training mean.

    ``W^T C W`` is positive definite even where ``C`` lost rank to an average reference, ICA,
    interpolated or flat channels, or to having more channels than samples.

    Parameters
    ----------
    n_components : int, float in (0, 1) or "auto", default="auto"
        The rank to keep, or the fraction of variance to keep. "auto" is the numerical rank that nine
        in ten trials have. All bands get the same rank: the lowest for "auto", and the highest
        for a fraction.
    floor : float, default=1e-10
        If a projected matrix is still nearly singular, its eigenvalues are raised to this fraction of
        the largest.

    Attributes
    ----------
    n_components_ : int
        The rank that is kept.
    filters_ : ndarray of shape ([n_bands,] n_channels, n_components)
        The projection ``W``. Channels whose amplitudes differ by over 10,000 times, as those of
        EEG and MEG do, are first brought to equal variance.
    scale_ : ndarray of shape (n_bands,)
        The largest eigenvalue of the projected mean.

    See Also
    --------
    TangentSpace : Needs matrices of full rank.

    Examples
    --------
    >>> from riemattn import Covariances, PCARankReducer
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> matrices = Covariances().fit_transform(X - X.mean(1, keepdims=True))
    >>> PCARankReducer().fit_transform(matrices).shape
    (120, 7, 7)
    """

    _rules = {"n_components": integer(1) | real(0, 1, "()") | AUTO, "floor": real(1e-11, 1)}
    _shapes = MATRICES

    def __init__(self, n_components: float | str = "auto", floor: float = RANK_TOLERANCE) -> None:
        self.n_components = n_components
        self.floor = floor

    def fit(self, X: TrialsLike, y: ArrayLike | None = None) -> Self:
        """Find the projection.

        Parameters
        ----------
        X : array-like of shape (n_trials[, n_bands], n_channels, n_channels)
            Covariance matrices.
        y : None
            Ignored.

        Returns
        -------
        self
            The transformer.
        """
        trials = self._read_to_fit(X, y)
        precision = relative_precision(trials)
        bands = [PrincipalSubspace(band, precision) for band in read_by_band(trials)]
        if not any(band.rank for band in bands):
            raise ValueError("Every matrix of X is zero: the trials are flat.")
        rank = self._choose_rank(bands, trials.shape[-1])
        filters = torch.stack([band.basis[:, :rank] for band in bands])
        scale = torch.stack([band.variances[0] for band in bands])
        self._set_fitted(
            trials,
            n_components_=rank,
            filters_=(filters if len(trials.shape) == 4 else filters[0]).numpy(),
            scale_=scale.where(scale > 0, scale.max()).numpy(),
        )
        return self

    def transform(self, X: TrialsLike) -> NDArray:
        """Project the matrices.

        Parameters
        ----------
        X : array-like of shape (n_trials[, n_bands], n_channels, n_channels)
            Covariance matrices.

        Returns
        -------
        ndarray of shape (n_trials[, n_bands], n_components, n_components)
            The projected matrices, positive definite and in float64.
        """
        trials = self._read_to_transform(X)
        return stack_by_trial(self.reduced(read_by_band(trials)), len(trials.shape) == 4)

    def reduced(self, bands: Tensor) -> Tensor:
        """Project float64 matrices (n_bands, n_trials, n, n), without the checks of ``transform``."""
        filters = bands.new_tensor(self.filters_).view(len(self.scale_), 1, -1, self.n_components_)
        return project_and_floor(
            bands, filters, bands.new_tensor(self.scale_).unsqueeze(1), self.floor
        )

    def get_feature_names_out(self, input_features: FeatureNames | None = None) -> NDArray:
        """Return the names of the components, band by band, for the next step of a pipeline."""
        bands = self._channel_names_by_band(input_features)
        prefixes = ["".join(band[0].rpartition(":")[:2]) for band in bands]  # Such as "8-13Hz:".
        names = [f"{prefix}pc{k}" for prefix in prefixes for k in range(self.n_components_)]
        return np.array(names, object)

    def _choose_rank(self, bands: list["PrincipalSubspace"], n_channels: int) -> int:
        if isinstance(self.n_components, Integral):
            if self.n_components > n_channels:
                raise ValueError(
                    f"`n_components` is {self.n_components}, but X has only {n_channels} channels. "
                    "Lower it."
                )
            return int(self.n_components)
        nonzero = [band for band in bands if band.rank]
        rank = min(band.rank for band in nonzero)
        if isinstance(self.n_components, str):
            return rank
        explained = torch.stack(
            [band.variances.cumsum(0) / band.variances.sum() for band in nonzero]
        )
        return min(rank, int((explained < self.n_components).sum(1).max()) + 1)


class PrincipalSubspace:
    """The principal components of the mean of covariance matrices, and the numerical rank.

    Parameters
    ----------
    matrices : Tensor, shape (n_matrices, n, n)
        The covariance matrices.
    precision : float
        Their relative rounding error, which sets the tolerance of the rank.

    Attributes
    ----------
    directions : Tensor, shape (n, n)
        The eigenvectors of the mean as columns, strongest first. If the channels differ in unit, the mean
        is first balanced by a gain for each channel.
    basis : Tensor, shape (n, n)
        ``directions`` multiplied by the balancing gains, so that it applies to the original channels.
    variances : Tensor, shape (n,)
        The eigenvalues that belong to ``directions``.
    mean_rank : int
        The rank of the mean.
    rank : int
        The rank that nine in ten of the matrices reach, and at most ``mean_rank``.
    """

    def __init__(self, matrices: Tensor, precision: float) -> None:
        traces = diagonal_of(matrices).sum(-1)
        if diagonal_of(matrices).min() < -1e-4 * traces.abs().max():
            raise ValueError("X has negative variances, so it does not hold covariance matrices.")
        # Cap each trace at 100 times the median. Otherwise the rounding errors of one huge artefact
        # could outweigh all the other trials in the mean.
        cap = 100 * traces[traces > 0].median().nan_to_num(1)
        mean = torch.tensordot(cap / traces.maximum(cap), matrices, 1) / len(matrices)
        gains = _balancing_gains(diagonal_of(mean), precision)
        balance = torch.outer(gains, gains)
        variances, vectors = (part.flip(-1) for part in torch.linalg.eigh(mean * balance))
        # Make the largest entry of each eigenvector positive, so that the signs are reproducible.
        signs = vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
        self.directions, self.variances = vectors * signs, variances.clamp_min(0)
        self.basis = gains.unsqueeze(1) * self.directions

        tolerance = max(RANK_TOLERANCE, 2 * math.sqrt(len(mean)) * precision)
        self.mean_rank = int((variances > tolerance * variances[0]).sum())
        eigenvalues = torch.linalg.eigvalsh(matrices[:: len(matrices) // 128 + 1] * balance)
        ranks = (eigenvalues > tolerance * eigenvalues[:, -1:]).sum(1)
        ranks = ranks[ranks > 0].sort().values.tolist() or [self.mean_rank]
        self.rank = min(self.mean_rank, ranks[min(math.ceil(len(ranks) / 10), len(ranks) - 1)])


def project_and_floor(
    matrices: Tensor, basis: Tensor, scale: Tensor | float, floor: float
) -> Tensor:
    """Compute ``W^T C W`` (..., k, k) for ``W = basis``, and keep its eigenvalues away from zero.

    Each eigenvalue is raised to at least ``floor * max(largest eigenvalue, scale)``, so that even a zero
    matrix becomes positive definite. ``basis`` and ``scale`` are broadcast against the matrices.
    """
    reduced = basis.mT @ matrices @ basis
    reduced = (reduced + reduced.mT) / 2
    scales = torch.as_tensor(scale, dtype=reduced.dtype, device=reduced.device).expand(
        reduced.shape[:-2]
    )
    # The trace bounds the largest eigenvalue, so a Cholesky factorisation finds every matrix that may
    # need the floor. Only these get the costlier eigendecomposition.
    bound = floor * diagonal_of(reduced).sum(-1).maximum(scales)
    shifted = reduced - bound[..., None, None] * identity_like(reduced)
    may_need_floor = torch.linalg.cholesky_ex(shifted).info > 0
    if may_need_floor.any():
        values, vectors = torch.linalg.eigh(reduced[may_need_floor])
        lowest = floor * values[:, -1].maximum(scales[may_need_floor])
        reduced[may_need_floor] = from_eigendecomposition(
            values.maximum(lowest.unsqueeze(1)), vectors
        )
    return reduced


def _balancing_gains(variances: Tensor, precision: float) -> Tensor:
    """Return gains (n,) that equalise the channels' variances if their units differ, and else ones.

    Without the gains, channels in a much smaller unit would count as flat. A truly flat channel gets zero.
    """
    is_live = variances > variances.max() * max(1e-19, 1e4 * precision**2)
    if not is_live.any() or variances[is_live].min() > 1e-8 * variances.max():
        return torch.ones_like(variances)
    return torch.where(is_live, (variances.max() / variances).sqrt(), 0)
