"""The eigenproblem behind CSP, SPoC, xDAWN and TRCA, and the whitening that it starts from."""

from torch import Tensor

from riemattn.geometry.linalg import eigh


def whitening_matrix(covariance: Tensor, shrinkage: float = 0.0, size: int | None = None) -> Tensor:
    """Find the map that gives signals of some covariance the identity instead.

    Parameters
    ----------
    covariance : Tensor, shape (..., n, n)
        Symmetric positive semi-definite, of signals near unit amplitude.
    shrinkage : float, default=0
        Added to each eigenvalue, as a fraction of their mean.
    size : int, optional
        How many of the strongest directions to keep; by default all.

    Returns
    -------
    Tensor, shape (..., size, n)
        If all directions are kept it is symmetric, so that each output still belongs to a channel.
    """
    values, vectors = eigh(covariance)
    values = values.clamp_min(0) + shrinkage * values.mean(-1, keepdim=True) + 1e-10
    whitening = (vectors * values.rsqrt().unsqueeze(-2)).mT
    if size is None or size == covariance.shape[-1]:
        return vectors @ whitening
    return whitening[..., -size:, :]


def spatial_filters(effects: Tensor, whitening: Tensor) -> tuple[Tensor, Tensor]:
    """Solve ``E w = value * C w``: rank the filters ``w`` by their effect for a unit of power.

    Parameters
    ----------
    effects : Tensor, shape (..., n, n)
        The symmetric ``E``, such as a difference of covariances, or that of an average response.
    whitening : Tensor, shape (..., size, n)
        Of the total covariance ``C``. The filters lie in the span of its rows.

    Returns
    -------
    values : Tensor, shape (..., size)
        Ascending.
    filters : Tensor, shape (..., size, n)
        As rows. Their outputs are uncorrelated, and of unit variance.
    """
    values, vectors = eigh(whitening @ effects @ whitening.mT)
    return values, vectors.mT @ whitening
