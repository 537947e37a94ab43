import threading

import numpy as np
import pytest
import torch

from riemattn.backend import threads
from riemattn.backend.threads import run_in_threads
from riemattn.geometry import eigh
from tests.checks import random_spd


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setattr(threads, "MIN_OPERATIONS", 100)
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(1)


@pytest.mark.parametrize("n_rows", [1, 33, 64, 101])
def test_every_row_is_done_once(n_rows):
    counts = np.zeros(n_rows)
    run_in_threads(lambda rows: np.add(counts[rows], 1, out=counts[rows]), n_rows, 100)
    assert (counts == 1).all()


@pytest.mark.parametrize(("operations", "is_shared"), [(1, False), (100, True)])
def test_only_work_that_pays_for_threads_gets_them(operations, is_shared):
    workers = set()
    run_in_threads(lambda rows: workers.add(threading.get_ident()), 100, operations)
    assert (len(workers) > 1) == is_shared


@pytest.mark.parametrize("failing", [0, 64])
def test_an_interrupt_is_not_lost(failing):
    def work(rows):
        if rows.start == failing:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_in_threads(work, 100, 100)


def test_threads_do_not_change_the_result():
    matrices = random_spd(300, 9)
    threaded = eigh(matrices)
    torch.set_num_threads(1)
    torch.testing.assert_close(threaded, eigh(matrices), rtol=0, atol=0)
