import numpy as np
import pytest
import torch

from riemattn.geometry import eigh
from riemattn.geometry.threads import in_threads
from tests.checks import random_spd


@pytest.fixture(autouse=True)
def three_threads():
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(1)


@pytest.mark.parametrize("n_rows", [1, 5, 12, 101])
def test_every_row_is_done_once(n_rows):
    counts = np.zeros(n_rows)
    in_threads(lambda rows: np.add(counts[rows], 1, out=counts[rows]), n_rows, 4)
    assert (counts == 1).all()


def test_an_interrupt_is_not_lost():
    def work(rows):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        in_threads(work, 100, 1)


def test_threads_do_not_change_the_result():
    matrices = random_spd(300, 9)
    threaded = eigh(matrices)
    torch.set_num_threads(1)
    torch.testing.assert_close(threaded, eigh(matrices), rtol=0, atol=0)
