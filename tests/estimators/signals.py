"""A callback that interrupts a fit. It stands apart so that workers import little to unpickle it."""

import signal
from pathlib import Path

from skorch.callbacks import Callback


class Signal(Callback):
    """Signals its own process in the third epoch; with a marker file, only once."""

    def __init__(self, number, marker=None):
        self.number, self.marker = number, marker

    def on_batch_end(self, net, **kwargs):
        if len(net.history) == 3:
            try:
                if self.marker:
                    Path(self.marker).touch(exist_ok=False)
            except FileExistsError:
                return
            signal.raise_signal(self.number)
