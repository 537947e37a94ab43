"""Simulated continuous recordings, with real electrode names and annotated events."""

import mne
import numpy as np
from numpy.typing import NDArray

from riemattn.datasets.nights import make_nights
from riemattn.datasets.signals import MICROVOLT, background, rhythm
from riemattn.inputs.rules import NONE, integer, one_of

CHANNELS = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 Oz O2".split()
SLEEP_CHANNELS = ["Cz", "C4", "Oz", "Fz"]
SFREQ = 128
SLEEP_SFREQ = 100
MARGIN = 2  # Seconds without events, at both ends.
# The usual number of events, the seconds from one to the next, and their labels in turn.
PARADIGMS = {
    "motor": (160, 4.0, ["left_hand", "right_hand"]),
    "p300": (900, 0.5, ["Target"] + 5 * ["NonTarget"]),
    "ssvep": (96, 2.0, ["9.25", "11.25", "13.25", "14.75"]),
    "rest": (1, 60.0, ["rest"]),
    "arithmetic": (1, 60.0, ["arithmetic"]),
}


def make_raw(
    paradigm: str, n_events: int | None = None, *, random_state: int | None = None
) -> mne.io.RawArray:
    """Simulate one person's continuous EEG, with an annotation for each event.

    The sources are bumps on the scalp in 1/f noise. That is enough to learn the tools on, and no
    basis for choosing between models.

    Parameters
    ----------
    paradigm : {"motor", "p300", "ssvep", "sleep", "rest", "arithmetic"}
        What happens:

        * "motor": for 3 s, "left_hand" weakens the 11 Hz rhythm at C4, and "right_hand" at C3;
        * "p300": one flash in six is a "Target", and brings a wave at Pz after about 0.35 s;
        * "ssvep": for 1.5 s, Oz follows a flicker at the frequency that the annotation names;
        * "sleep": 30 s epochs from :func:`make_nights`, annotated with their stage;
        * "rest" and "arithmetic": a minute of one state. Arithmetic lowers occipital alpha and
          raises frontal theta.
    n_events : int, optional
        By default 160 trials, 900 flashes, 96 flickers, 240 epochs or one minute.
    random_state : int, optional
        The seed. Each is another person, with other positions, latencies and strengths.

    Returns
    -------
    mne.io.RawArray
        20 channels at 128 Hz, or for sleep 4 at 100 Hz, in volts and with their positions.

    See Also
    --------
    make_trials : Trials that are cut already.

    Examples
    --------
    >>> from riemattn.datasets import make_raw
    >>> len(make_raw("p300", 60).annotations)
    60
    """
    one_of(*PARADIGMS, "sleep").check("paradigm", paradigm)
    (integer(1) | NONE).check("n_events", n_events)
    if paradigm == "sleep":
        X, stages, _ = make_nights(1, n_events or 240, sfreq=SLEEP_SFREQ, random_state=random_state)
        events = mne.Annotations(30.0 * np.arange(len(X)), 30.0, stages)
        return _raw(np.hstack(list(X)), _info(SLEEP_CHANNELS, SLEEP_SFREQ), events)
    rng, (usual, interval, names) = np.random.default_rng(random_state), PARADIGMS[paradigm]
    labels = rng.permutation(np.resize(names, n_events or usual))
    events = mne.Annotations(MARGIN + interval * np.arange(len(labels)), 0.0, labels)
    info, n_times = _info(CHANNELS, SFREQ), round((2 * MARGIN + interval * len(labels)) * SFREQ)
    places = np.array([channel["loc"][:3] for channel in info["chs"]])
    signals = _fields(places, places).T @ background(rng, (len(places), n_times), SFREQ)
    signals += 0.3 * rng.standard_normal(signals.shape)
    for electrode, course in _sources(paradigm, events, n_times, rng).items():
        centre = places[CHANNELS.index(electrode)] + rng.normal(0, 0.01, (1, 3))
        signals += _fields(centre, places).T * course * rng.lognormal(0, 0.15)
    return _raw(8 * MICROVOLT * signals, info, events)


def _sources(
    paradigm: str, events: mne.Annotations, n_times: int, rng: np.random.Generator
) -> dict[str, NDArray]:
    """Give the course (n_times,) of the source under each of some electrodes."""

    def after(label: str, shape: NDArray) -> NDArray:
        course = np.zeros(n_times)
        for start in np.round(events.onset[events.description == label] * SFREQ).astype(int):
            course[start : start + len(shape)] += shape
        return course

    def wave(frequency: float) -> NDArray:
        return rhythm(rng, (n_times,), SFREQ, frequency + rng.normal(0, 0.5))

    times, delay = np.arange(3 * SFREQ // 2) / SFREQ, rng.normal(0, 0.01)
    if paradigm == "motor":
        sides = {"C3": "right_hand", "C4": "left_hand"}
        weakening = np.full(3 * SFREQ, 0.4)
        return {at: 0.8 * wave(11) * (1 - after(hand, weakening)) for at, hand in sides.items()}
    if paradigm == "p300":
        early, late = (np.exp(-(((times - at - 2 * delay) / (at / 5)) ** 2)) for at in (0.15, 0.35))
        return {
            "Oz": -after("Target", early) - after("NonTarget", early),
            "Pz": 1.8 * after("Target", late),
        }
    if paradigm == "ssvep":
        phases = {
            name: 2 * np.pi * float(name) * (times - 0.13 - delay)
            for name in PARADIGMS[paradigm][2]
        }
        flickers = [after(name, np.sin(p) + 0.4 * np.sin(2 * p)) for name, p in phases.items()]
        return {"Oz": 0.45 * np.sum(flickers, 0), "Pz": 0.5 * wave(10)}
    is_busy = paradigm == "arithmetic"
    return {"Oz": (1.0 - 0.25 * is_busy) * wave(10), "Fz": (0.4 + 0.2 * is_busy) * wave(6)}


def _fields(centres: NDArray, places: NDArray) -> NDArray:
    """Give how strongly (n_centres, n_places) each source shows at each electrode."""
    return np.exp(-np.square(centres[:, None] - places).sum(2) / (2 * 0.045**2))


def _info(names: list[str], sfreq: float) -> mne.Info:
    return mne.create_info(names, sfreq, "eeg").set_montage("easycap-M1")


def _raw(signals: NDArray, info: mne.Info, events: mne.Annotations) -> mne.io.RawArray:
    return mne.io.RawArray(signals, info, verbose=False).set_annotations(events)
