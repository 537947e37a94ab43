"""Stage a night while it is recorded, encoding each epoch once."""

import itertools
import warnings
from collections import deque
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.backend.defaults import torch_defaults
from riemattn.classical.decoder import DecoderInputs
from riemattn.classical.decoders import Decoders
from riemattn.classical.given import centre_and_surround
from riemattn.classical.ridge import BandedFeatures
from riemattn.cleaning.quality import warn_of_quality
from riemattn.inputs.attachment import detached_epochs, epoch_amplitudes
from riemattn.inputs.sequence import EpochSequence, Nights
from riemattn.inspection.unwrapping import unwrap_strictly
from riemattn.preparation.sleep import SleepWindows


class _Encoded(NamedTuple):
    """What is kept of one epoch, each with a first axis of one."""

    summary: Tensor  # For the network.
    pooled: Tensor  # For the classical decoders, as is the cleaned signal.
    signal: Tensor


class OnlineStager:
    """Apply a fitted SPDTransNet to the epochs of one night as they arrive.

    The model reads the epochs on both sides of the one that it stages, so each answer comes
    ``delay`` epochs late: 2 by default, and 10 for the published model. Epochs in which the electrodes
    are off, judging by the night so far, get a warning and are kept out of the others' context.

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

    # The amplitudes of the reference's epochs and of the night's, which show the electrodes to be off.
    _reference_sizes: NDArray | None = None
    _sizes: tuple[NDArray, ...] = ()

    @torch_defaults()
    def __init__(self, estimator: Any, reference: Any = None) -> None:
        self._net = net = unwrap_strictly(estimator, "OnlineStager")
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
            self._reference_sizes = epoch_amplitudes(night)
        self._cleaner = net.cleaner_.for_recording(night) if night else net.cleaner_
        self._preparation = preparation.for_recording(night and net.cleaner_.clean(night)[0])
        self.delay = preparation.context // 2
        self._window: deque[_Encoded | None] = deque(maxlen=preparation.context)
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
        trials, quality = self._cleaner.clean(given := net.read_trials(X))
        warn_of_quality(quality, net.ch_names_)
        trials = net.model_.aligned(trials)
        epochs = self._preparation.transform(trials, net.device_).epochs
        network = net.module_.eval()
        arrivals = []
        with torch.inference_mode():
            for row in np.arange(len(trials))[:, None]:
                epoch = {name: each.to(net.device_) for name, each in epochs.batch(row).items()}
                signal = torch.from_numpy(trials.read(row))
                arrivals.append(
                    _Encoded(network.encode(**epoch), network.pool(**epoch).cpu(), signal)
                )
            return self._advance(list(zip(arrivals, epoch_amplitudes(given), strict=True)))

    @torch_defaults()
    def finish(self) -> NDArray:
        """End the night, or a stretch before a gap, and answer for its last epochs as :meth:`push` does."""
        with torch.inference_mode():
            answers = self._advance([(None, None)] * self.delay)
        self._window.extend([None] * len(self._window))
        self._sizes = ()
        return answers

    def _advance(self, arrivals: list[tuple[_Encoded | None, NDArray | None]]) -> NDArray:
        net, outputs = self._net, [torch.empty(0, len(self._net.task_.names))]
        for arrival, sizes in arrivals:
            self._window.append(arrival)
            self._sizes += () if sizes is None else (sizes,)
            if central := self._window[self.delay]:
                outputs.append(self._stage(central))
        joined = torch.cat([each.cpu().double() for each in outputs])
        return net.task_.decode(joined).numpy()

    def _context(self) -> NDArray:
        """Mark the window's epochs (context,) whose electrodes are on or off as the middle one's are."""
        is_present = np.array([each is not None for each in self._window])
        is_off = np.full(len(is_present), False)
        if self._sizes:
            marks = detached_epochs(np.array(self._sizes), self._reference_sizes, is_present[-1])
            latest = marks[-is_present.sum() :]
            is_off[np.flatnonzero(is_present)[-len(latest) :]] = latest
        if is_off[self.delay]:
            warnings.warn(
                "The electrodes seem to be off in some epochs, whose stages mean nothing. They do "
                "not affect the others.",
                stacklevel=2,
            )
        return is_present & (is_off == is_off[self.delay])

    def _stage(self, central: _Encoded) -> Tensor:
        """Give the outputs (1, n_outputs) for the epoch in the middle of the window."""
        net, is_context = self._net, torch.from_numpy(self._context())[None]
        present = [each for each in itertools.compress(self._window, is_context[0]) if each]
        window = (is_context.cumsum(1) - 1).where(is_context, -1)
        summaries = torch.cat([each.summary for each in present])

        def decode(decoders: Decoders) -> Tensor:
            views = decoders.scaling.views(central.signal) if decoders.scaling else DecoderInputs()
            pooled = torch.cat([each.pooled for each in present])
            views.streams = [BandedFeatures(centre_and_surround(pooled, window))]
            return decoders.ensemble.outputs(views)

        return net.model_.add_outputs(net.module_.decide(summaries, window.to(net.device_)), decode)
