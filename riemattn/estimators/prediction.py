"""The path from the user's trials to a fitted network's outputs."""

from collections.abc import Iterator
from typing import Any

import torch

from riemattn.estimators.batches import Examples, Inputs, consecutive
from riemattn.estimators.callbacks import diverged
from riemattn.estimators.loop import TrainingLoop
from riemattn.inputs.reading import read_trials
from riemattn.inputs.trials import Trials


class Predictor(TrainingLoop):
    """Checks trials against those of the fit, and runs the network on them in batches."""

    def forward_iter(
        self, X: Any, training: bool = False, device: str = "cpu"
    ) -> Iterator[torch.Tensor]:
        """Yield the network's raw outputs, batch by batch.

        Parameters
        ----------
        X : array-like of shape (n_trials, n_channels, n_times), mne.Epochs or a list of them
            The trials.
        training : bool, default=False
            Whether to run in training mode, with gradients.
        device : str, default="cpu"
            Where to put the outputs.

        Yields
        ------
        Tensor of shape (batch_size, n_outputs)
            Logits, or standardised targets.
        """
        inputs = self._prepare(X)
        if self.module_.training != training:
            self.module_.train(training)
        with torch.inference_mode(not training):
            outputs = list(self._infer_batches(inputs))
        return (output.to(device, copy=True) for output in outputs)

    def _inputs(self, trials: Trials) -> Inputs:
        """Turn trials into the network's inputs, by what ``_fit_inputs`` learned."""
        raise NotImplementedError

    def _infer_batches(self, inputs: Inputs) -> Iterator[torch.Tensor]:
        for rows in consecutive(len(inputs), self._batch_size(training=False, n_rows=len(inputs))):
            yield self.infer(inputs.batch(rows))

    def _prepare(self, X: Any) -> Inputs:
        self.check_is_fitted()
        self._follow_device()
        X = X.X if isinstance(X, Examples) else X
        return X if isinstance(X, Inputs) else self._inputs(read_trials(X, self.layout_))

    def _outputs(self, X: Any) -> torch.Tensor:
        outputs = torch.cat(list(self.forward_iter(X))).detach().double()
        if not outputs.isfinite().all():
            raise diverged("the network's outputs are not finite")
        return outputs
