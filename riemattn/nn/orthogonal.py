"""Matrices with orthonormal rows, as functions of free weights, so any optimiser keeps them so."""

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from riemattn.geometry.flat import identity_like


class Stiefel(nn.Module):
    """Maps with orthonormal rows, from the QR decomposition of free weights.

    Parameters
    ----------
    n_maps, n_rows, n_columns : int
        The shape of the result, with no more rows than columns.
    """

    def __init__(self, n_maps: int, n_rows: int, n_columns: int) -> None:
        super().__init__()
        if n_rows > n_columns:
            raise ValueError(
                f"A map with orthonormal rows cannot make matrices of size {n_columns} larger; got "
                f"{n_rows} for the size of its result."
            )
        self.unnormalised = nn.Parameter(
            torch.linalg.qr(torch.randn(n_maps, n_columns, n_rows)).Q.contiguous()
        )

    def forward(self) -> Tensor:
        """Return the maps (n_maps, n_rows, n_columns)."""
        Q, R = torch.linalg.qr(self.unnormalised)
        # LAPACK's signs jump as the weights move; a positive diagonal of R makes them continuous.
        signs = torch.where(R.detach().diagonal(dim1=-2, dim2=-1) < 0, -1, 1)
        return (Q * signs.unsqueeze(-2)).mT


class Cayley(nn.Module):
    """Rotations ``(I - S)(I + S)^-1``, with ``S = A - A^T`` and ``A`` free.

    Parameters
    ----------
    n_maps, size : int
        The shape of the result.
    spread : float
        The standard deviation of the first ``A``.
    """

    def __init__(self, n_maps: int, size: int, spread: float) -> None:
        super().__init__()
        self.free = nn.Parameter(spread * torch.randn(n_maps, size, size))

    def forward(self) -> Tensor:
        """Return the rotations (n_maps, size, size)."""
        skew, identity = self.free - self.free.mT, identity_like(self.free)
        # I + S is never singular, so there is no error to wait for.
        return 2 * torch.linalg.inv_ex(identity + skew).inverse - identity


def exempt_from_decay(network: nn.Module) -> set[int]:
    """Give the ids of the weights that are orthonormalised, whose steps decay would only inflate.

    The same goes for torch's parametrisations. Its ``orthogonal`` even turns to zero under decay.
    """
    return {
        id(weight)
        for layer in network.modules()
        if isinstance(layer, Stiefel | ParametrizationList)
        for weight in layer.parameters(recurse=False)
    }
