"""The public ``make_raw``, which simulates continuous recordings with electrode positions and events."""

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
# For each paradigm: the default number of events, the seconds from one event to the next, and the
# labels, which are repeated up to the number of events and then shuffled.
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
    """Simulate one subject's continuous EEG, with an annotation for each event.

    Each source has a Gaussian field on the scalp, and is added to 1/f noise. Such data are good enough
    for learning to use the package, but not for choosing between models.

    Parameters
    ----------
    paradigm : {"motor", "p300", "ssvep", "sleep", "rest", "arithmetic"}
        The experiment to simulate:

        * "motor": for 3 s, "left_hand" weakens the 11 Hz rhythm at C4, and "right_hand" at C3;
        * "p300": one flash in six is a "Target", and evokes a wave at Pz after about 0.35 s;
        * "ssvep": for 1.5 s, Oz follows a flicker at the frequency that the annotation names;
        * "sleep": 30 s epochs from :func:`make_nights`, annotated with their stage;
        * "rest" and "arithmetic": a minute of one state. Arithmetic lowers occipital alpha and
          raises frontal theta.
    n_events : int, optional
        The number of events. By default 160 trials, 900 flashes, 96 flickers, 240 epochs or one minute.
    random_state : int, optional
        The seed. Each seed is another subject, whose sources have other positions, latencies and
        strengths.

    Returns
    -------
    mne.io.RawArray
        20 channels at 128 Hz, or for sleep 4 at 100 Hz, in volts and with electrode positions.

    See Also
    --------
    make_trials : Simulates trials instead of a continuous recording.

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
        return _make_raw_array(np.hstack(list(X)), _make_info(SLEEP_CHANNELS, SLEEP_SFREQ), events)
    rng = np.random.default_rng(random_state)
    default_n_events, interval, names = PARADIGMS[paradigm]
    labels = rng.permutation(np.resize(names, n_events or default_n_events))
    events = mne.Annotations(MARGIN + interval * np.arange(len(labels)), 0.0, labels)
    info = _make_info(CHANNELS, SFREQ)
    n_times = round((2 * MARGIN + interval * len(labels)) * SFREQ)
    positions = np.array([channel["loc"][:3] for channel in info["chs"]])
    noise = background(rng, (len(positions), n_times), SFREQ)
    signals = _scalp_fields(positions, positions).T @ noise
    signals += 0.3 * rng.standard_normal(signals.shape)
    for electrode, time_course in _source_time_courses(paradigm, events, n_times, rng).items():
        centre = positions[CHANNELS.index(electrode)] + rng.normal(0, 0.01, (1, 3))
        signals += _scalp_fields(centre, positions).T * time_course * rng.lognormal(0, 0.15)
    return _make_raw_array(8 * MICROVOLT * signals, info, events)


def _source_time_courses(
    paradigm: str, events: mne.Annotations, n_times: int, rng: np.random.Generator
) -> dict[str, NDArray]:
    """Simulate each source's time course (n_times,), keyed by the electrode that it lies under."""

    def event_locked(label: str, waveform: NDArray) -> NDArray:
        """Return a time course (n_times,) with ``waveform`` added at each event of this label."""
        time_course = np.zeros(n_times)
        for start in np.round(events.onset[events.description == label] * SFREQ).astype(int):
            time_course[start : start + len(waveform)] += waveform
        return time_course

    def oscillation(frequency: float) -> NDArray:
        """Draw a rhythm (n_times,), whose frequency is jittered, since it differs between subjects."""
        return rhythm(rng, (n_times,), SFREQ, frequency + rng.normal(0, 0.5))

    times, delay = np.arange(3 * SFREQ // 2) / SFREQ, rng.normal(0, 0.01)
    if paradigm == "motor":
        sides = {"C3": "right_hand", "C4": "left_hand"}
        weakening = np.full(3 * SFREQ, 0.4)
        return {
            electrode: 0.8 * oscillation(11) * (1 - event_locked(hand, weakening))
            for electrode, hand in sides.items()
        }
    if paradigm == "p300":
        early, late = (
            np.exp(-(((times - latency - 2 * delay) / (latency / 5)) ** 2))
            for latency in (0.15, 0.35)
        )
        return {
            "Oz": -event_locked("Target", early) - event_locked("NonTarget", early),
            "Pz": 1.8 * event_locked("Target", late),
        }
    if paradigm == "ssvep":
        phases = {
            name: 2 * np.pi * float(name) * (times - 0.13 - delay)
            for name in PARADIGMS[paradigm][2]
        }
        flickers = [
            event_locked(name, np.sin(phase) + 0.4 * np.sin(2 * phase))
            for name, phase in phases.items()
        ]
        return {"Oz": 0.45 * np.sum(flickers, 0), "Pz": 0.5 * oscillation(10)}
    is_arithmetic = paradigm == "arithmetic"
    return {
        "Oz": (1.0 - 0.25 * is_arithmetic) * oscillation(10),
        "Fz": (0.4 + 0.2 * is_arithmetic) * oscillation(6),
    }


def _scalp_fields(centres: NDArray, positions: NDArray) -> NDArray:
    """Return the gain (n_sources, n_electrodes) of each source: a Gaussian of its distance in metres."""
    return np.exp(-np.square(centres[:, None] - positions).sum(2) / (2 * 0.045**2))


def _make_info(names: list[str], sfreq: float) -> mne.Info:
    return mne.create_info(names, sfreq, "eeg").set_montage("easycap-M1")


def _make_raw_array(signals: NDArray, info: mne.Info, events: mne.Annotations) -> mne.io.RawArray:
    return mne.io.RawArray(signals, info, verbose=False).set_annotations(events)
