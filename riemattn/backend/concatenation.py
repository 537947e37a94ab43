"""Concatenate the results of many batches without holding on to the memory that each batch used.

The networks and the classical decoders use this when they predict or compute features in batches.
"""

import itertools
from collections.abc import Iterable

from torch import Tensor


def concatenate_batches(parts: Iterable[Tensor], n_rows: int) -> Tensor:
    """Concatenate tensors along the first axis, copying each into the result as soon as it is computed.

    If the small results were first collected in a list, they would lie scattered between the large blocks
    of memory that were used to compute them. The allocator then cannot reuse the blocks, and memory grows
    with every batch.

    Parameters
    ----------
    parts : iterable of Tensor of shape (n_rows_of_part, ...)
        The result of each batch. There must be at least one.
    n_rows : int
        The total number of rows in all the parts.

    Returns
    -------
    Tensor of shape (n_rows, ...)
        The concatenated parts.
    """
    parts = iter(parts)
    first = next(parts)
    if len(first) == n_rows:
        return first
    result, start = first.new_empty(n_rows, *first.shape[1:]), 0
    for part in itertools.chain([first], parts):
        result[start : start + len(part)] = part
        start += len(part)
    assert start == n_rows, "Some rows would be left unwritten."
    return result
