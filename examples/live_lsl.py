"""
A Lab Streaming Layer stream
============================

This script calibrates on an annotated recording, and then decodes a live stream. It needs the ``lsl``
extra. Run it as ``python live_lsl.py calibration_raw.fif STREAM_NAME --idle rest``. To try it without an
amplifier, add ``--play session_raw.fif``, which sends a recording through mne-lsl's player.
"""

import argparse
import contextlib
import math
import time

import mne
import numpy as np
from mne_lsl.player import PlayerLSL
from mne_lsl.stream import StreamLSL

from riemattn import MAttClassifier
from riemattn.deployment import OnlineDecoder

VOLTS = {"V": 1.0, "mV": 1e-3, "uV": 1e-6}
SILENT_SECONDS = 3  # A stream that sends nothing for so long has ended.

parser = argparse.ArgumentParser(description="Decode a Lab Streaming Layer stream.")
parser.add_argument("calibration", help="an unfiltered recording whose annotations are the labels")
parser.add_argument("stream", help="the name of the stream")
parser.add_argument("--idle", help="the label that commands nothing")
parser.add_argument("--unit", choices=VOLTS, help="of the stream, if it does not state its own")
parser.add_argument("--play", help="a recording to send as that stream")
parser.add_argument("--seconds", type=float, default=math.inf, help="how long to decode at most")
arguments = parser.parse_args()

mne.set_log_level("error")
decoder = OnlineDecoder(MAttClassifier(), idle=arguments.idle)
decoder.fit(mne.io.read_raw(arguments.calibration))

# %%
# The samples must be in the unit of the calibration, which in MNE is volts. mne-lsl reads the unit that a
# stream states, but does not convert it. The timestamps tell the decoder which samples were lost, so they
# must not be "dejittered": that would fit them to the count of the samples that arrived.

with contextlib.ExitStack() as stack:
    if arguments.play:
        player = PlayerLSL(arguments.play, n_repeat=1, name=arguments.stream, annotations=False)
        player.start()
        stack.callback(lambda: player.running and player.stop())
    stream = StreamLSL(bufsize=10, name=arguments.stream).connect(processing_flags=["clocksync"])
    stack.callback(lambda: stream.connected and stream.disconnect())
    if not math.isclose(stream.info["sfreq"], decoder.sfreq_, rel_tol=1e-3):
        raise SystemExit(f"The stream has {stream.info['sfreq']} Hz, and not {decoder.sfreq_} Hz.")
    exponents = [exponent for _, exponent in stream.get_channel_units(decoder.ch_names_)]
    to_volts = VOLTS[arguments.unit] if arguments.unit else 10.0 ** np.c_[exponents]

    started = heard = time.monotonic()
    latest, command = 0.0, None
    while stream.connected and heard - started < arguments.seconds:
        samples, stamps = stream.get_data(picks=decoder.ch_names_)
        # The buffer ends with the samples that came after the latest one that was pushed.
        first = np.flatnonzero(stamps == latest).max(initial=-1) + 1
        if first < len(stamps):
            heard, latest = time.monotonic(), stamps[-1]
            for decision in decoder.push(to_volts * samples[:, first:], timestamps=stamps[first:]):
                if decision.command != command:
                    command = decision.command
                    print(f"{decision.time:.2f} s on LSL's clock: {command}", flush=True)
        elif time.monotonic() - heard > SILENT_SECONDS:
            break
        time.sleep(0.02)
print("The stream has ended, or the time is up.")
