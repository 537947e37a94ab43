"""
A Lab Streaming Layer stream
============================

This script calibrates on an annotated recording, and then decodes a live stream. It needs the ``lsl``
extra. Run it as ``python live_lsl.py calibration_raw.fif STREAM_NAME --idle rest``. To try it without an
amplifier, add ``--play session_raw.fif``, which sends a recording through mne-lsl's player.
"""

import argparse
import contextlib
import time

import mne
from mne_lsl.player import PlayerLSL
from mne_lsl.stream import StreamLSL

from riemattn import MAttClassifier
from riemattn.deployment import OnlineDecoder

parser = argparse.ArgumentParser(description="Decode a Lab Streaming Layer stream.")
parser.add_argument("calibration", help="an unfiltered recording whose annotations are the labels")
parser.add_argument("stream", help="the name of the stream")
parser.add_argument("--idle", help="the label that commands nothing")
parser.add_argument("--play", help="a recording to send as that stream")
parser.add_argument("--seconds", type=float, default=60, help="how long to decode")
arguments = parser.parse_args()

mne.set_log_level("error")
decoder = OnlineDecoder(MAttClassifier(), idle=arguments.idle)
decoder.fit(mne.io.read_raw(arguments.calibration))

# %%
# The stream must have the rate and the unit of the calibration, which in MNE is volts. Its timestamps
# tell which samples are new, and how many were lost.

with contextlib.ExitStack() as stack:
    if arguments.play:
        stack.enter_context(PlayerLSL(arguments.play, name=arguments.stream, annotations=False))
    stream = StreamLSL(bufsize=10, name=arguments.stream).connect(processing_flags="all")
    stack.callback(stream.disconnect)
    if stream.info["sfreq"] != decoder.sfreq_:
        raise SystemExit(f"The stream has {stream.info['sfreq']} Hz, and not {decoder.sfreq_} Hz.")

    latest, command = 0.0, None
    while decoder.time < arguments.seconds:
        time.sleep(0.02)
        samples, stamps = stream.get_data(picks=decoder.ch_names_)
        if not (is_new := stamps > latest).any():
            continue
        lost = round((stamps[is_new][0] - latest) * decoder.sfreq_) - 1 if latest else 0
        latest = stamps[-1]
        for decision in decoder.push(samples[:, is_new], gap=max(0, lost)):
            if decision.command != command:
                command = decision.command
                print(f"{decision.time:6.2f} s: {command}", flush=True)
