"""The generalised eigenproblem behind CSP, SPoC, xDAWN and TRCA, and the whitening that solves it.

The classical decoders, the spatial patterns, ``cleaning.labels`` and the first weights of the front end
all find their spatial filters with these functions.
"""

from torch import Tensor

from riemattn.geometry.linalg import eigh


def whitening_matrix(covariance: Tensor, shrinkage: float = 0.0, size: int | None = None) -> Tensor:
    """Compute the matrix ``W`` that whitens signals of covariance ``C``, so that ``W C W^T = I``.

    Parameters
    ----------
    covariance : Tensor, shape (..., n, n)
        Symmetric positive semi-definite. The signals should have an amplitude near one, because 1e-10
        is added to each eigenvalue.
    shrinkage : float, default=0
        Regularisation: this fraction of the mean eigenvalue is added to each eigenvalue.
    size : int, optional
        The number of principal components to keep, those of the largest variance. By default all.

    Returns
    -------
    Tensor, shape (..., size, n)
        The whitening. If all components are kept it is symmetric (ZCA whitening), so that each output
        still corresponds to a channel.
    """
    values, vectors = eigh(covariance)
    values = values.clamp_min(0) + shrinkage * values.mean(-1, keepdim=True) + 1e-10
    whitening = (vectors * values.rsqrt().unsqueeze(-2)).mT
    if size is None or size == covariance.shape[-1]:
        return vectors @ whitening
    return whitening[..., -size:, :]


def spatial_filters(effects: Tensor, whitening: Tensor) -> tuple[Tensor, Tensor]:
    """Solve ``E w = value * C w``, which ranks spatial filters ``w`` by ``(w^T E w) / (w^T C w)``.

    Parameters
    ----------
    effects : Tensor, shape (..., n, n)
        The symmetric ``E``, such as a difference of covariances, or the covariance of a mean response.
    whitening : Tensor, shape (..., size, n)
        The whitening of the total covariance ``C``. The filters lie in the span of its rows.

    Returns
    -------
    values : Tensor, shape (..., size)
        The generalised eigenvalues, ascending.
    filters : Tensor, shape (..., size, n)
        The filters, as rows. Their outputs are uncorrelated, and of unit variance.
    """
    values, vectors = eigh(whitening @ effects @ whitening.mT)
    return values, vectors.mT @ whitening
