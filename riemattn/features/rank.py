"""Make rank-deficient covariance matrices positive definite, by leaving out what they lack."""

import math
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.features.base import Transformer
from riemattn.features.matrices import by_band, by_trial, precision_of
from riemattn.geometry.flat import diagonal_of, identity_like
from riemattn.geometry.spectral import compose
from riemattn.inputs.reading import MATRICES
from riemattn.inputs.rules import AUTO, integer, real

# Relative to the largest eigenvalue. Trials stored in float32 leave about 1e-14 where rank was lost.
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
        The eigenvalues of the odd degenerate trial are raised to this fraction of the largest.

    Attributes
    ----------
    n_components_ : int
        The rank.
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

    def fit(self, X: Any, y: Any = None) -> Self:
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
        precision = precision_of(trials)
        bands = [Subspace(band, precision) for band in by_band(trials)]
        if not any(band.rank for band in bands):
            raise ValueError("Every matrix of X is zero: the trials are flat.")
        rank = self._choose_rank(bands, trials.shape[-1])
        filters = torch.stack([band.basis[:, :rank] for band in bands])
        scale = torch.stack([band.variances[0] for band in bands])
        self._remember(
            trials,
            n_components_=rank,
            filters_=(filters if len(trials.shape) == 4 else filters[0]).numpy(),
            scale_=scale.where(scale > 0, scale.max()).numpy(),
        )
        return self

    def transform(self, X: Any) -> NDArray:
        """Project the matrices.

        Parameters
        ----------
        X : array-like of shape (n_trials[, n_bands], n_channels, n_channels)
            Covariance matrices.

        Returns
        -------
        ndarray of shape (n_trials[, n_bands], n_components, n_components)
            Positive definite, in float64.
        """
        trials = self._read(X)
        return by_trial(self.reduced(by_band(trials)), len(trials.shape) == 4)

    def reduced(self, bands: Tensor) -> Tensor:
        """Project float64 matrices (n_bands, n_trials, n, n) that have been checked."""
        filters = bands.new_tensor(self.filters_).view(len(self.scale_), 1, -1, self.n_components_)
        return project(bands, filters, bands.new_tensor(self.scale_).unsqueeze(1), self.floor)

    def get_feature_names_out(self, input_features: Any = None) -> NDArray:
        """Name the components, band by band, for the next step of a pipeline."""
        prefixes = [
            "".join(names[0].rpartition(":")[:2]) for names in self._signal_names(input_features)
        ]
        return np.array([f"{p}pc{k}" for p in prefixes for k in range(self.n_components_)], object)

    def _choose_rank(self, bands: list["Subspace"], size: int) -> int:
        if isinstance(self.n_components, Integral):
            if self.n_components > size:
                raise ValueError(
                    f"`n_components` is {self.n_components}, but X has only {size} channels. "
                    "Lower it."
                )
            return int(self.n_components)
        live = [band for band in bands if band.rank]
        rank = min(band.rank for band in live)
        if isinstance(self.n_components, str):
            return rank
        fractions = torch.stack([band.variances.cumsum(0) / band.variances.sum() for band in live])
        return min(rank, int((fractions < self.n_components).sum(1).max()) + 1)


class Subspace:
    """Where some covariance matrices (n_matrices, n, n), known to a relative precision, have variance.

    Attributes
    ----------
    directions : Tensor, shape (n, n)
        The eigenvectors of their mean as columns, strongest first, once units are balanced.
    basis : Tensor, shape (n, n)
        The same, with the balancing included.
    variances : Tensor, shape (n,)
        Its eigenvalues.
    mean_rank, rank : int
        The rank of the mean, and the rank that nine in ten of the matrices have.
    """

    def __init__(self, matrices: Tensor, precision: float) -> None:
        traces = diagonal_of(matrices).sum(-1)
        if diagonal_of(matrices).min() < -1e-4 * traces.abs().max():
            raise ValueError("X has negative variances, so it does not hold covariance matrices.")
        # Artefacts are capped, lest rounding errors in them hide all the other trials.
        cap = 100 * traces[traces > 0].median().nan_to_num(1)
        mean = torch.tensordot(cap / traces.maximum(cap), matrices, 1) / len(matrices)
        gains = _balancing_gains(diagonal_of(mean), precision)
        balance = torch.outer(gains, gains)
        variances, vectors = (part.flip(-1) for part in torch.linalg.eigh(mean * balance))
        signs = vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
        self.directions, self.variances = vectors * signs, variances.clamp_min(0)
        self.basis = gains.unsqueeze(1) * self.directions

        tolerance = max(RANK_TOLERANCE, 2 * math.sqrt(len(mean)) * precision)
        self.mean_rank = int((variances > tolerance * variances[0]).sum())
        spectra = torch.linalg.eigvalsh(matrices[:: len(matrices) // 128 + 1] * balance)
        ranks = (spectra > tolerance * spectra[:, -1:]).sum(1)
        ranks = ranks[ranks > 0].sort().values.tolist() or [self.mean_rank]
        self.rank = min(self.mean_rank, ranks[min(math.ceil(len(ranks) / 10), len(ranks) - 1)])


def project(matrices: Tensor, basis: Tensor, scale: Tensor | float, floor: float) -> Tensor:
    """Compute ``W^T C W`` (..., k, k), and raise its eigenvalues to a fraction of the largest.

    ``scale`` stands in for a largest eigenvalue that is less. It and the basis may be broadcast.
    """
    reduced = basis.mT @ matrices @ basis
    reduced = (reduced + reduced.mT) / 2
    scales = torch.as_tensor(scale, dtype=reduced.dtype, device=reduced.device).expand(
        reduced.shape[:-2]
    )
    bound = floor * diagonal_of(reduced).sum(-1).maximum(scales)
    lowered = reduced - bound[..., None, None] * identity_like(reduced)
    suspect = torch.linalg.cholesky_ex(lowered).info > 0
    if suspect.any():
        values, vectors = torch.linalg.eigh(reduced[suspect])
        lowest = floor * values[:, -1].maximum(scales[suspect])
        reduced[suspect] = compose(values.maximum(lowest.unsqueeze(1)), vectors)
    return reduced


def _balancing_gains(variances: Tensor, precision: float) -> Tensor:
    """Give ones, unless the channels have such different units that some would count as flat."""
    is_live = variances > variances.max() * max(1e-19, 1e4 * precision**2)
    if not is_live.any() or variances[is_live].min() > 1e-8 * variances.max():
        return torch.ones_like(variances)
    return torch.where(is_live, (variances.max() / variances).sqrt(), 0)
