"""Stage a night while it is recorded, encoding each epoch once."""

from collections import deque
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.backend.defaults import torch_defaults
from riemattn.cleaning.cleaner import warn_of_lost_channels
from riemattn.inputs.sequence import EpochSequence, Nights
from riemattn.inspection.unwrapping import bare
from riemattn.preparation.sleep import SleepWindows


class OnlineStager:
    """Apply a fitted SPDTransNet to the epochs of one night as they arrive.

    The model reads the epochs on both sides of the one that it stages, so each answer comes
    ``delay`` epochs late: 2 by default, and 10 for the published model.

    Parameters
    ----------
    estimator : SPDTransNetClassifier or SPDTransNetRegressor
        Fitted, or a search that holds one.
    reference : array-like of shape (n_epochs, n_channels, n_times), or mne.Epochs, optional
        An earlier night of this sleeper, without labels, to scale and whiten by. A night's own
        statistics are not known until it is over. Without a reference those of the training set
        are used, which costs accuracy where people or amplifiers differ.

    Attributes
    ----------
    delay : int
        How many later epochs must arrive before an epoch is staged.

    See Also
    --------
    riemattn.EpochSequence : Stage nights that are complete.

    Examples
    --------
    >>> from riemattn import EpochSequence, SPDTransNetClassifier
    >>> from riemattn.datasets import make_nights
    >>> from riemattn.deployment import OnlineStager
    >>> X, y, _ = make_nights(1, 60, random_state=0)
    >>> model = SPDTransNetClassifier(sfreq=100, max_epochs=1).fit(EpochSequence(X), y)
    >>> stager = OnlineStager(model, reference=X)
    >>> [len(stager.push(X[k : k + 1])) for k in range(4)], len(stager.finish())
    ([0, 0, 1, 1], 2)
    """

    @torch_defaults()
    def __init__(self, estimator: Any, reference: Any = None) -> None:
        self._net = net = bare(estimator, "OnlineStager")
        if not isinstance(preparation := net.preparation_, SleepWindows):
            raise TypeError(
                "OnlineStager needs a SPDTransNet. The other models "
                "read one trial at a time: call their `predict`."
            )
        night = None
        if reference is not None:
            is_sequence = isinstance(reference, EpochSequence)
            night = net.read_trials(reference if is_sequence else EpochSequence(reference))
            if not isinstance(night, Nights) or len(nights := list(night.recordings())) > 1:
                raise ValueError("`reference` must be one night. Pass the sleeper's latest.")
            night = nights[0]
        self._cleaner = net.cleaner_.for_recording(night) if night else net.cleaner_
        self._preparation = preparation.for_recording(night and net.cleaner_.clean(night)[0])
        self.delay = preparation.context // 2
        self._window: deque[tuple[Tensor, Tensor] | None] = deque(maxlen=preparation.context)
        self._window.extend([None] * preparation.context)

    @torch_defaults()
    def push(self, X: Any) -> NDArray:
        """Take the next epochs, and answer for those whose context is now complete.

        Parameters
        ----------
        X : array-like of shape (n_epochs, n_channels, n_times), or mne.Epochs
            Usually one epoch.

        Returns
        -------
        ndarray of shape (n_staged, n_classes), or a regressor's targets
            Probabilities in the order of ``classes_``; none for the first ``delay`` epochs.
        """
        net = self._net
        trials, quality = self._cleaner.clean(net.read_trials(X))
        warn_of_lost_channels(quality, net.ch_names_)
        epochs, network = (
            self._preparation.transform(trials, net.device_).epochs,
            net.module_.eval(),
        )
        with torch.inference_mode():
            batches = (epochs.batch(row) for row in np.arange(len(trials))[:, None])
            moved = ({name: t.to(net.device_) for name, t in each.items()} for each in batches)
            return self._advance([(network.encode(**each), network.pool(**each)) for each in moved])

    @torch_defaults()
    def finish(self) -> NDArray:
        """End the night, or a stretch before a gap, and answer for its last epochs as :meth:`push` does."""
        with torch.inference_mode():
            answers = self._advance([None] * self.delay)
        self._window.extend([None] * len(self._window))
        return answers

    def _advance(self, arrivals: list[Any]) -> NDArray:
        net, outputs = self._net, [torch.empty(0, len(self._net.task_.names))]
        for arrival in arrivals:
            self._window.append(arrival)
            if self._window[self.delay]:
                summaries, pooled = map(torch.cat, zip(*filter(None, self._window), strict=True))
                present = torch.tensor([[each is not None for each in self._window]])
                rows = (present.cumsum(1) - 1).where(present, -1).to(net.device_)
                outputs.append(net.module_.mix(net.module_.decide(summaries, rows), pooled, rows))
        joined = torch.cat([each.cpu().double() for each in outputs])
        return net.task_.decode(joined).numpy()
