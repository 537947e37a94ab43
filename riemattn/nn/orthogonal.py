"""Learned matrices with orthonormal rows, for MAtt, CorAtt and ``BiMap``.

Each is computed from unconstrained weights, so it stays orthonormal under any optimiser.
"""

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from riemattn.geometry.flat import identity_like


class Stiefel(nn.Module):
    """Matrices with orthonormal rows, from the QR decomposition of unconstrained weights.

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
    """Rotations ``(I - S)(I + S)^-1``, with ``S = A - A^T`` and unconstrained weights ``A``.

    Parameters
    ----------
    n_maps, size : int
        The number of rotations, and the number of rows of each.
    init_std : float
        The standard deviation of the initial entries of ``A``.
    """

    def __init__(self, n_maps: int, size: int, init_std: float) -> None:
        super().__init__()
        self.free = nn.Parameter(init_std * torch.randn(n_maps, size, size))

    def forward(self) -> Tensor:
        """Return the rotations (n_maps, size, size)."""
        skew, identity = self.free - self.free.mT, identity_like(self.free)
        # I + S is never singular, so use inv_ex, which does not wait for the GPU to check for errors.
        return 2 * torch.linalg.inv_ex(identity + skew).inverse - identity


def ids_exempt_from_decay(network: nn.Module) -> set[int]:
    """Return the ``id`` of each parameter of a network that should get no weight decay.

    These are the weights of ``Stiefel`` layers and of torch's parametrisations. Orthonormalisation ignores
    the scale of the weights, so decay would not regularise them, and would only enlarge the effect of each
    step. Under decay, torch's ``orthogonal`` parametrisation even collapses to zero.
    """
    return {
        id(weight)
        for layer in network.modules()
        if isinstance(layer, Stiefel | ParametrizationList)
        for weight in layer.parameters(recurse=False)
    }
