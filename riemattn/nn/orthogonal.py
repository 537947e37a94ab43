"""Matrices with orthonormal rows, as functions of free weights, so any optimiser keeps them so."""

import torch
from torch import Tensor, nn


class Stiefel(nn.Module):
    """Maps with orthonormal rows, from the QR decomposition of free weights.

    Parameters
    ----------
    n_maps, n_rows, n_columns : int
        The shape of the result, with no more rows than columns.
    """

    def __init__(self, n_maps: int, n_rows: int, n_columns: int) -> None:
        super().__init__()
        self.unnormalised = nn.Parameter(
            torch.linalg.qr(torch.randn(n_maps, n_columns, n_rows)).Q.contiguous()
        )

    def forward(self) -> Tensor:
        """Return the maps (n_maps, n_rows, n_columns)."""
        Q, R = torch.linalg.qr(self.unnormalised)
        # LAPACK's signs jump as the weights move; a positive diagonal of R makes them continuous.
        signs = torch.where(R.detach().diagonal(dim1=-2, dim2=-1) < 0, -1, 1)
        return (Q * signs.unsqueeze(-2)).mT
