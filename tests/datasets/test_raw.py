import mne
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from riemattn.datasets import make_raw


def epochs_of(paradigm, n_events, tmax):
    raw = make_raw(paradigm, n_events, random_state=0)
    return mne.Epochs(raw, tmin=0, tmax=tmax, baseline=None, preload=True)


def test_a_target_brings_a_parietal_wave():
    epochs = epochs_of("p300", 900, 0.7)
    difference = mne.combine_evoked(
        [epochs["Target"].average(), epochs["NonTarget"].average()], [1, -1]
    )
    channel, latency = difference.get_peak(mode="pos")
    assert (channel, len(epochs["Target"])) == ("Pz", 150)
    assert latency == pytest.approx(0.35, abs=0.06)


def test_a_flicker_is_locked_to_its_onset():
    epochs = epochs_of("ssvep", 160, 1.49)
    for name in epochs.event_id:
        mean = epochs[name].average("Oz").data[0]
        spectrum = np.abs(np.fft.rfft(np.diff(mean), 512))[: 4 * 17]
        assert spectrum.argmax() / 4 == pytest.approx(float(name), abs=0.26)


def test_each_hand_weakens_the_opposite_rhythm():
    epochs = epochs_of("motor", 60, 2.9).filter(9, 13, method="iir")
    left, right = (epochs[name].get_data(["C3", "C4"]).var((0, 2)) for name in epochs.event_id)
    assert left[1] / right[1] < 0.8 < 1.25 < left[0] / right[0]


def test_it_is_seeded_and_refuses_an_unknown_paradigm():
    assert_array_equal(*(make_raw("sleep", 3, random_state=1).get_data() for _ in range(2)))
    with pytest.raises(ValueError, match="`paradigm`"):
        make_raw("erp")
