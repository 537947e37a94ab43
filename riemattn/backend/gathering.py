"""Join the results of many batches without holding on to the memory that each batch used."""

import itertools
from collections.abc import Iterable

from torch import Tensor


def concatenate_batches(parts: Iterable[Tensor], n_rows: int) -> Tensor:
    """Concatenate tensors as they come, and let each go once it is copied.

    A list of small results would lie scattered between the large blocks that computed them. The
    allocator then cannot reuse those blocks, and memory grows with every batch.

    Parameters
    ----------
    parts : iterable of Tensor of shape (n_rows_of_part, ...)
        At least one.
    n_rows : int
        The rows of all the parts together.

    Returns
    -------
    Tensor of shape (n_rows, ...)
    """
    parts = iter(parts)
    first = next(parts)
    if len(first) == n_rows:
        return first
    whole, start = first.new_empty(n_rows, *first.shape[1:]), 0
    for part in itertools.chain([first], parts):
        whole[start : start + len(part)] = part
        start += len(part)
    assert start == n_rows, "Some rows would be left unwritten."
    return whole
