import numpy as np
import pytest
from numpy.testing import assert_allclose

from riemattn import EpochSequence
from riemattn.datasets import make_nights
from riemattn.deployment import OnlineStager
from tests.estimators.zoo import SFREQ, data, make, output

pytestmark = pytest.mark.filterwarnings("ignore:With fewer than 4 groups")

X, y, night = make_nights(3, 32, 2, sfreq=SFREQ, duration=4, random_state=0)
TRAIN, LAST = EpochSequence(X[night < 2], night[night < 2]), X[night == 2]
LAST[7, :, 40:60] *= 30


@pytest.mark.parametrize("task", ["Classifier", "Regressor"])
def test_it_gives_the_answers_of_the_whole_night_and_encodes_each_epoch_once(task):
    model = make(f"SPDTransNet{task}").fit(TRAIN, np.arange(64) // 5 % 2)
    expected, encoded = output(model, EpochSequence(LAST)), []
    model.module_.embed.register_forward_hook(lambda layer, x, _: encoded.append(len(x[0])))
    stager = OnlineStager(model, reference=LAST)
    for _ in range(2):  # After a night it is ready for the next.
        answers = [*(stager.push(epoch[None]) for epoch in LAST), stager.finish()]
        assert [len(each) for each in answers] == [0, 0] + [1] * 30 + [stager.delay]
        assert_allclose(np.concatenate(answers), expected, atol=1e-4)
    assert sum(encoded) == 2 * len(LAST)


def test_without_a_reference_it_whitens_as_in_training():
    model = make("SPDTransNetClassifier", context=1).fit(TRAIN, y[:64])
    with pytest.warns(UserWarning, match="plain epochs"):
        expected = model.predict_proba(LAST)
    assert_allclose(OnlineStager(model).push(LAST), expected, atol=1e-4)


def test_refusals():
    model = make("SPDTransNetClassifier").fit(TRAIN, y[:64])
    with pytest.raises(ValueError, match="too short"):
        OnlineStager(model, LAST[:3])
    with pytest.raises(ValueError, match="one night"):
        OnlineStager(model, TRAIN)
    with pytest.raises(TypeError, match="needs a SPDTransNet"):
        OnlineStager(make("MAttClassifier").fit(*data()))


@pytest.mark.parametrize("has_reference", [True, False])
def test_epochs_whose_electrodes_are_off_are_no_context(has_reference):
    model = make("SPDTransNetClassifier").fit(TRAIN, y[:64])
    stager = OnlineStager(model, reference=LAST if has_reference else None)
    stretches = [np.concatenate([stager.push(part), stager.finish()]) for part in np.split(LAST, 2)]
    with pytest.warns(UserWarning, match="electrodes|doubtful") as caught:
        answers = stager.push(np.concatenate([LAST[:16], 50 * LAST[8:16], LAST[16:]]))
    assert any("seem to be off" in str(each.message) for each in caught)
    answers = np.delete(np.concatenate([answers, stager.finish()]), np.s_[16:24], 0)
    assert_allclose(answers, np.concatenate(stretches), atol=1e-4)
