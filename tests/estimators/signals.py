"""A callback that interrupts a fit. It stands apart so that workers import little to unpickle it."""

import signal
from pathlib import Path

from skorch.callbacks import Callback


class Signal(Callback):
    """Signals its own process in some epoch; with a marker file, only once."""

    def __init__(self, number, marker=None, epoch=3):
        self.number, self.marker, self.epoch = number, marker, epoch

    def on_batch_end(self, net, **kwargs):
        if len(net.history) == self.epoch:
            try:
                if self.marker:
                    Path(self.marker).touch(exist_ok=False)
            except FileExistsError:
                return
            signal.raise_signal(self.number)
