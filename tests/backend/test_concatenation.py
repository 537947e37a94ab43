import weakref

import pytest
import torch
from torch.testing import assert_close

from riemattn.backend.concatenation import concatenate_batches


@pytest.mark.parametrize("size", [3, 10])
def test_it_is_a_concatenation_in_values_and_gradients(size):
    values = torch.arange(20.0).reshape(10, 2).requires_grad_()
    whole = concatenate_batches((part.square() for part in values.split(size)), 10)
    assert_close(whole, values.square())
    assert_close(torch.autograd.grad(whole.sum(), values)[0], 2 * values)


def test_parts_do_not_pile_up():
    references, n_alive = [], []

    def compute(index):
        n_alive.append(sum(reference() is not None for reference in references))
        part = torch.full((1,), index)
        references.append(weakref.ref(part))
        return part

    assert concatenate_batches(map(compute, range(20)), 20).tolist() == list(range(20))
    assert max(n_alive) <= 2
