"""The hooks by which skorch's training loop meets our batches, weights and callbacks."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import numpy as np
import torch
from skorch.callbacks import EarlyStopping, EpochTimer, LRScheduler, PassthroughScoring, PrintLog
from torch import Tensor

from riemattn.estimators.batches import Batches, Examples
from riemattn.estimators.callbacks import DivergenceGuard, EpochBar, KeepBest, Schedule
from riemattn.estimators.components import Components
from riemattn.inputs.rules import integer, suggestion

Split = tuple[Examples, Examples | None]


class TrainingLoop(Components):
    """Runs skorch's ``fit_loop`` on examples that are already checked, split and prepared."""

    _monitor: ClassVar[str] = "valid_loss"

    def check_data(self, X: Any, y: Any = None) -> None:
        """Do nothing: ``fit`` has checked the data."""

    def get_split_datasets(self, X: Split, y: Any = None, **fit_params: Any) -> Split:
        """Return the training and validation examples, which ``fit`` has made."""
        return X

    def get_iterator(self, dataset: Examples, training: bool = False) -> Batches:
        """Make the batches of training, which are shuffled, or of validation."""
        shuffle = training and getattr(self, "iterator_train__shuffle", True)
        return Batches(dataset, self._batch_size(training, len(dataset)), shuffle, self.rng_)

    def on_epoch_begin(self, net: Any, **kwargs: Any) -> None:
        """Open the epoch's row of the history, and seed it."""
        super().on_epoch_begin(net, **kwargs)
        self._seed_epoch()

    def run_single_epoch(
        self,
        iterator: Iterable | None,
        training: bool,
        prefix: str,
        step_fn: Callable,
        **fit_params: Any,
    ) -> None:
        """Run the steps of an epoch. Unlike skorch, fetch the losses from the device only once."""
        if iterator is None:
            return
        records = []
        try:
            for batch in iterator:
                self.notify("on_batch_begin", batch=batch, training=training)
                step = step_fn(batch)
                records.append(self.history[-1]["batches"][-1])
                records[-1] |= {
                    f"{prefix}_loss": step["loss"].detach(),
                    f"{prefix}_batch_size": len(batch[1]),
                }
                self.notify("on_batch_end", batch=batch, training=training, **step)
        finally:
            _fetch(records, f"{prefix}_loss")
        self.history.record(f"{prefix}_batch_count", len(records))

    def infer(self, x: dict[str, Tensor], **fit_params: Any) -> Tensor:
        """Run the network on a batch."""
        return self.module_(**self._arguments(x))

    def get_loss(
        self, y_pred: Tensor, y_true: Any, X: Any = None, training: bool = False
    ) -> Tensor:
        """Average the loss over a batch, with the weights and coded targets that came in ``X``."""
        if isinstance(self.criterion_, torch.nn.NLLLoss):
            y_pred = y_pred.log_softmax(-1)
        losses = self.criterion_(y_pred, X["target"].to(y_pred.device))
        if losses.ndim == 0:
            if not X["weight"].eq(1).all():
                raise ValueError(
                    "To weight trials or classes, `criterion` must return one loss a trial."
                )
            return losses
        return (losses.reshape(len(y_pred), -1) * X["weight"].to(y_pred.device).unsqueeze(1)).mean()

    @property
    def _default_callbacks(self) -> list[tuple[str, Any]]:
        callbacks = [
            ("epoch_timer", EpochTimer()),
            ("train_loss", PassthroughScoring("train_loss", on_train=True)),
            ("valid_loss", PassthroughScoring("valid_loss")),
            *self._validation_scores(),
            ("schedule", Schedule()),
            ("keep_best", KeepBest(self._monitor)),
            ("divergence_guard", DivergenceGuard()),
        ]
        if self.verbose:
            callbacks.append(
                ("epoch_bar", EpochBar()) if self.verbose == 1 else ("print_log", PrintLog())
            )
        return callbacks

    def _validation_scores(self) -> list[tuple[str, Any]]:
        return []

    def _arguments(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        return {
            name: tensor.to(self.device_, non_blocking=self.device_.type == "cuda")
            for name, tensor in batch.items()
            if name not in ("target", "weight")
        }

    def _batch_size(self, training: bool, n_rows: int) -> int:
        name = f"iterator_{'train' if training else 'valid'}__batch_size"
        size = getattr(self, name, self.settings_["batch_size"])
        if size != -1:
            integer(1).check(name, size)
        return n_rows if size == -1 else size

    def _check_nested_names(self) -> None:
        """Refuse the ``prefix__name`` that skorch would silently ignore."""
        known = [
            "iterator_train__shuffle",
            "iterator_train__batch_size",
            "iterator_valid__batch_size",
        ]
        known += [f"callbacks__{name}" for name, _ in self._uniquely_named_callbacks()]
        for name in self.get_params():
            stem = "__".join(name.split("__")[:2])
            if name.startswith(("iterator_", "callbacks__")) and stem not in known:
                raise ValueError(f"Invalid parameter {name!r}. {suggestion(stem, known)}")

    def _choose_schedule(self) -> None:
        has_own = any(isinstance(callback, LRScheduler) for _, callback in self.callbacks_)
        self.settings_.choose("lr_schedule", "constant" if has_own else "one-cycle")

    def _train(self, split: Split, X: Any, y: Any) -> KeyboardInterrupt | None:
        """Train, and return the Ctrl-C that cut it short, if one did."""
        self.rng_, self.best_, epochs_before = np.random.default_rng(0), None, len(self.history)
        interrupt = None
        self.is_training_ = True
        self.notify("on_train_begin", X=X, y=y)
        resumed = len(self.history) - epochs_before  # LoadInitState brings its history.
        try:
            self.fit_loop(split, epochs=self.settings_["max_epochs"] - resumed)
        except KeyboardInterrupt as signal:
            if not self._stopped_early():
                interrupt = signal
        if interrupt and self.history and "dur" not in self.history[-1]:
            self.history.pop()  # The unfinished epoch has no scores.
        if self.history:
            self.notify("on_train_end", X=X, y=y)
        self.is_training_ = False
        self.module_.eval().zero_grad()
        return interrupt

    def _stopped_early(self) -> bool:
        """Skorch's EarlyStopping signals with the same exception as Ctrl-C."""
        return any(
            isinstance(callback, EarlyStopping) and callback.misses_ >= callback.patience
            for _, callback in self.callbacks_
        )


def _fetch(records: list[dict[str, Any]], key: str) -> None:
    """Replace the tensors under a key by floats, in one transfer."""
    records = [record for record in records if key in record]
    if records:
        values = torch.stack([record[key] for record in records]).tolist()
        for record, value in zip(records, values, strict=True):
            record[key] = value
