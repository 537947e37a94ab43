"""``OnlineStager``, which stages sleep with a fitted SPDTransNet while the night is being recorded.

Each epoch is encoded once, and its encoding is cached for as long as it is context for other epochs.
"""

import itertools
import warnings
from collections import deque
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from torch import Tensor

from riemattn.backend.defaults import torch_defaults
from riemattn.classical.decoder import DecoderInputs
from riemattn.classical.decoders import Decoders
from riemattn.classical.given import centre_and_window_mean
from riemattn.classical.ridge import BandedFeatures
from riemattn.cleaning.quality import warn_of_quality
from riemattn.inputs.detached_electrodes import detached_epochs, epoch_amplitudes
from riemattn.inputs.reading import TrialsLike
from riemattn.inputs.sequence import EpochSequence, Nights
from riemattn.inspection.unwrapping import unwrap_strictly
from riemattn.preparation.sleep import SleepWindows


class _Encoded(NamedTuple):
    """The cached encodings of one epoch. Each tensor has a first axis of length one."""

    summary: Tensor  # The output of the network's epoch encoder.
    pooled: Tensor  # The averaged input tokens, for the classical decoders.
    signal: Tensor  # The cleaned signal, also for the classical decoders.


class OnlineStager:
    """Apply a fitted SPDTransNet to the epochs of one night as they arrive.

    The model reads the epochs on both sides of the one that it stages, so each answer comes
    ``delay`` epochs late: 2 by default, and 10 for the published model. Epochs in which the electrodes
    are off, judging by the night so far, get a warning and are left out of the other epochs' context.

    Parameters
    ----------
    estimator : SPDTransNetClassifier or SPDTransNetRegressor
        A fitted estimator, or a search that holds one.
    reference : array-like of shape (n_epochs, n_channels, n_times), or mne.Epochs, optional
        An earlier night of this subject, without labels, from which the scaling and whitening are
        estimated, since the current night's statistics are not known until it is over. Without a
        reference the statistics of the training set are used, which costs accuracy where subjects or
        amplifiers differ.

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

    # The `epoch_amplitudes` of the reference night and of the current night so far, from which detached
    # electrodes are detected.
    _reference_sizes: NDArray | None = None
    _sizes: tuple[NDArray, ...] = ()

    @torch_defaults()
    def __init__(self, estimator: BaseEstimator, reference: TrialsLike | None = None) -> None:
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
        # The latest epochs, with the one to be staged in the middle. None lies outside the night.
        self._window: deque[_Encoded | None] = deque(maxlen=preparation.context)
        self._window.extend([None] * preparation.context)

    @torch_defaults()
    def push(self, X: TrialsLike) -> NDArray:
        """Take the next epochs, and predict every epoch whose context is now complete.

        Parameters
        ----------
        X : array-like of shape (n_epochs, n_channels, n_times), or mne.Epochs
            Usually one epoch.

        Returns
        -------
        ndarray of shape (n_staged, n_classes), or a regressor's targets
            Probabilities in the order of ``classes_``. The first ``delay`` epochs of a night yield no
            rows, as the predictions lag behind by that many epochs.
        """
        net = self._net
        uncleaned = net.read_trials(X)
        trials, quality = self._cleaner.clean(uncleaned)
        warn_of_quality(quality, net.ch_names_)
        trials = net.model_.aligned(trials)
        epochs = self._preparation.transform(trials, net.device_).epochs
        network = net.module_.eval()
        encoded = []
        with torch.inference_mode():
            for row in np.arange(len(trials))[:, None]:
                epoch = {name: tensor.to(net.device_) for name, tensor in epochs.batch(row).items()}
                signal = torch.from_numpy(trials.read(row))
                encoded.append(
                    _Encoded(network.encode(**epoch), network.pool(**epoch).cpu(), signal)
                )
            return self._advance(list(zip(encoded, epoch_amplitudes(uncleaned), strict=True)))

    @torch_defaults()
    def finish(self) -> NDArray:
        """End the night, or a stretch before a gap, and predict its last epochs as :meth:`push` does."""
        with torch.inference_mode():
            predictions = self._advance([(None, None)] * self.delay)
        self._window.extend([None] * len(self._window))
        self._sizes = ()
        return predictions

    def _advance(self, arrivals: list[tuple[_Encoded | None, NDArray | None]]) -> NDArray:
        """Shift epochs into the context window, and predict each epoch that reaches its middle.

        Each arrival is an encoded epoch with its amplitudes, or ``(None, None)`` after the night's end.
        """
        net, outputs = self._net, [torch.empty(0, len(self._net.task_.names))]
        for epoch, amplitudes in arrivals:
            self._window.append(epoch)
            self._sizes += () if amplitudes is None else (amplitudes,)
            if central := self._window[self.delay]:
                outputs.append(self._stage(central))
        stacked = torch.cat([output.cpu().double() for output in outputs])
        return net.task_.decode(stacked).numpy()

    def _context_mask(self) -> NDArray:
        """Return a mask (context,) of the epochs in the window that serve as the middle one's context.

        These are the epochs that are present and have their electrodes in the same state, on or off, as
        the middle epoch.
        """
        is_present = np.array([epoch is not None for epoch in self._window])
        is_off = np.full(len(is_present), False)
        if self._sizes:
            is_off_in_night = detached_epochs(
                np.array(self._sizes), self._reference_sizes, is_present[-1]
            )
            latest = is_off_in_night[-is_present.sum() :]
            is_off[np.flatnonzero(is_present)[-len(latest) :]] = latest
        if is_off[self.delay]:
            warnings.warn(
                "The electrodes seem to be off in some epochs, whose stages mean nothing. They do "
                "not affect the others.",
                stacklevel=2,
            )
        return is_present & (is_off == is_off[self.delay])

    def _stage(self, central: _Encoded) -> Tensor:
        """Return the logits or standardised targets (1, n_outputs) of the middle epoch of the window."""
        net, is_context = self._net, torch.from_numpy(self._context_mask())[None]
        present = [epoch for epoch in itertools.compress(self._window, is_context[0]) if epoch]
        # For each position in the window, its index into `present`, or -1 if it is left out.
        indices = (is_context.cumsum(1) - 1).where(is_context, -1)
        summaries = torch.cat([epoch.summary for epoch in present])

        def decode(decoders: Decoders) -> Tensor:
            decoder_inputs = (
                decoders.scaling.decoder_inputs(central.signal)
                if decoders.scaling
                else DecoderInputs()
            )
            pooled = torch.cat([epoch.pooled for epoch in present])
            decoder_inputs.feature_sets = [BandedFeatures(centre_and_window_mean(pooled, indices))]
            return decoders.ensemble.outputs(decoder_inputs)

        return net.model_.add_outputs(
            net.module_.decide(summaries, indices.to(net.device_)), decode
        )
