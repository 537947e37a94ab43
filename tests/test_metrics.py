import numpy as np
import pytest
from sklearn.dummy import DummyClassifier
from sklearn.model_selection import cross_val_score

from riemattn.metrics import itr, make_itr_scorer


def test_itr():
    assert itr([0, 0.1, 0.25], 4, 2).tolist() == [0, 0, 0]
    assert itr(1, 12, 1.5) == pytest.approx(40 * np.log2(12))
    assert itr(0.9, 2, 60) == pytest.approx(0.5310, abs=1e-4)


@pytest.mark.parametrize("arguments", [(90, 2, 1), (np.nan, 2, 1), (0.9, 1, 1), (0.9, 2, 0)])
def test_refusals(arguments):
    with pytest.raises(ValueError, match="must"):
        itr(*arguments)


def test_scorer():
    y = np.tile([0, 0, 0, 0, 1, 2], 2)
    scores = cross_val_score(DummyClassifier(), y[:, None], y, cv=2, scoring=make_itr_scorer(2.0))
    assert scores == pytest.approx([itr(2 / 3, 3, 2.0)] * 2)
