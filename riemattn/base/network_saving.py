"""Save, load and pickle an estimator that has a network, with its optimizer and its history.

These methods of ``NetworkEstimator`` replace skorch's, whose ``f_params`` holds only a network's weights,
and not the other fitted parts that prediction needs.
"""

import json
import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Self

import torch
from skorch import NeuralNet
from skorch.callbacks import Callback
from skorch.exceptions import DeviceWarning
from skorch.history import History

from riemattn.backend.defaults import torch_defaults
from riemattn.backend.devices import resolve_device
from riemattn.base.checkpoints import unwrap_checkpoint
from riemattn.base.estimator import Estimator
from riemattn.inputs.parts import SavedState
from riemattn.model.records import model_from_record
from riemattn.saving.archive import dump_state, load_state, to_bytes
from riemattn.saving.files import File, read, write
from riemattn.saving.record import Record
from riemattn.saving.resuming import check_same_run
from riemattn.saving.settings import open_record, settings_to_adopt
from riemattn.training.nested import is_plain
from riemattn.training.optimizer import load_moments, load_weights
from riemattn.training.own_module import (
    LAYERS,
    OwnModule,
    check_same_module,
    restore_parametrisations,
)
from riemattn.training.portability import portable_params

# Attributes that training sets. A pickle leaves them out, as unpickling rebuilds them or needs none.
_RUN_ATTRIBUTES = (
    "module_ criterion_ optimizer_ callbacks_ built_with_ device_ requested_device_ is_training_ "
    "rng_ best_ peak_rates_"
).split()


class NetworkSaving(Estimator, NeuralNet):
    """The saving methods of ``NetworkEstimator``, which is the only subclass."""

    history_: History | None

    @torch_defaults()
    def save_params(
        self,
        f_params: File | None = None,
        f_optimizer: File | None = None,
        f_criterion: File | None = None,
        f_history: File | None = None,
        use_safetensors: bool = False,
        *,
        f_module: File | None = None,
    ) -> None:
        """Save the model, and optionally the state that is needed to continue training it.

        Parameters
        ----------
        f_params : path or binary file, optional
            Receives all that prediction needs: settings, shapes, scaling, labels and weights.
        f_optimizer, f_criterion, f_history : path or file, optional
            As in skorch.
        use_safetensors : bool, default=False
            Whether to write with safetensors instead of ``torch.save``.
        f_module : path or binary file, optional
            skorch's other name for ``f_params``.
        """
        self.check_is_fitted()
        if file := f_params or f_module:
            write(file, to_bytes(self._record(), use_safetensors))
        for file, part in [(f_optimizer, self.optimizer_), (f_criterion, self.criterion_)]:
            if file is not None:
                self.check_training_readiness()
                write(file, dump_state(part.state_dict(), use_safetensors))
        if f_history is not None:
            write(f_history, json.dumps(self.history.to_list()))

    def load_params(
        self,
        f_params: File | None = None,
        f_optimizer: File | None = None,
        f_criterion: File | None = None,
        f_history: File | None = None,
        checkpoint: Callback | None = None,
        use_safetensors: bool = False,
        *,
        f_module: File | None = None,
    ) -> Self:
        """Load what :meth:`save_params` wrote. The estimator need not be fitted.

        The estimator takes the saved model's settings, except for training settings that you have
        changed from their defaults.

        Parameters
        ----------
        f_params, f_optimizer, f_criterion, f_history : path or file, optional
            The files to read, as in :meth:`save_params`.
        checkpoint : skorch.callbacks.Checkpoint or TrainEndCheckpoint, optional
            Supplies the files that are not given.
        use_safetensors : bool, default=False
            Whether the files were written with safetensors.
        f_module : path or binary file, optional
            skorch's other name for ``f_params``.

        Returns
        -------
        self
            The estimator, ready to predict.
        """
        with self._rollback_on_error(), torch_defaults():
            checkpoint_files = self._load_history(f_history, checkpoint)
            if source := f_params or f_module or checkpoint_files.get("f_params"):
                self._load(open_record(read(source), type(self), use_safetensors))
            if source := f_optimizer or checkpoint_files.get("f_optimizer"):
                self.check_is_fitted()
                load_moments(self.optimizer_, load_state(read(source), use_safetensors))
            if source := f_criterion or checkpoint_files.get("f_criterion"):
                self.check_is_fitted()
                self.criterion_.load_state_dict(load_state(read(source), use_safetensors))
        return self

    def _load_history(self, file: File | None, checkpoint: Callback | None) -> dict[str, File]:
        """Load the history, and return the checkpoint's files, whose names may depend on the last epoch."""
        checkpoint = None if checkpoint is None else unwrap_checkpoint(checkpoint)
        if source := file or getattr(checkpoint, "f_history_", None):
            self.history_ = History.from_file(source)
        if checkpoint is None:
            return {}
        self.history_ = self.history_ or History()
        return checkpoint.get_formatted_files(self)

    def _load(self, record: Record) -> None:
        """Take over a record's settings and model. During a fit, resume from the record instead."""
        if self.is_training_:
            self._resume(record)
            return
        params = self.get_params(deep=False)
        self.__dict__.update(settings_to_adopt(record, type(self), params))
        # Adopt the saved `module__*` arguments that are plain values, unless the user has given them.
        for name in record.module.keys() - {"module", LAYERS, *params}:
            if is_plain(record.module[name]):
                self.__dict__[name] = record.module[name]
        self._restore(record)

    def _resume(self, record: Record) -> None:
        """Resume the running fit from a checkpoint's record, after checking that it is of the same run.

        The weights, the best epoch, the classical decoders and the provenance come from the record.
        """
        check_same_module(record.module, self.plan_.module, "Give the checkpoint a new `dirname`.")
        check_same_run(record, self._record(), type(self))
        saved = model_from_record(record, self._recipe, self._task)
        load_weights(self.module_, record.weights)
        self.best_ = record.best
        self._set_model(replace(self.model_, decoders=saved.decoders, provenance=saved.provenance))

    def _record(self) -> Record:
        module = {} if self.plan_.module is None else self.plan_.module.get_state()
        weights = self.module_.state_dict()
        return replace(super()._record(), weights=weights, best=self.best_, module=module)

    def _restore(self, record: Record) -> None:
        history, module = self.history_, OwnModule.from_params(self.get_params(deep=False))
        check_same_module(
            record.module, module, "Load them into an estimator that has that module."
        )
        self.initialized_ = False
        self.__dict__.pop("callbacks_", None)
        self._device()
        super()._restore(record)
        self._set_model(replace(self.model_, plan=replace(self.plan_, module=module)))
        network = self.initialize().module_.eval()
        try:
            load_weights(network, record.weights)
        except RuntimeError as error:
            raise ValueError(
                f"The weights do not fit the module, whose code has changed. {error}"
            ) from error
        self.history_ = history or self.history_

    def _pickle_fit(self) -> SavedState:
        """Return what a fit adds to a pickle: the model, the optimizer's state and the history."""
        record = replace(
            self._record(),
            optimizer=None if self.optimizer_ is None else self.optimizer_.state_dict(),
            frozen=[
                name for name, weight in self.module_.named_parameters() if not weight.requires_grad
            ],
        )
        return {
            "fitted": to_bytes(record),
            "history": self.history.to_list(),
            "built_with": portable_params(self.built_with_),
        }

    def _unpickle_fit(self, state: SavedState) -> None:
        """Restore the entries of :meth:`_pickle_fit`, into an estimator that has its default settings."""
        record, params = open_record(state["fitted"], type(self)), state["params"]
        params["device"] = _device_or_cpu(params["device"])
        self.__dict__.update(state["built_with"], device=params["device"])
        self._restore(record)
        self.history_ = History(state["history"])
        if record.optimizer:
            load_moments(self.optimizer_, record.optimizer)
        for name in record.frozen:
            self.module_.get_parameter(name).requires_grad_(False)
        for name, value in state["attributes"].items():
            # A subclass's own module has been built again, and the optimizer refers to the new one.
            if hasattr(value, "state_dict") and getattr(self, name) is not value:
                getattr(self, name).load_state_dict(value.state_dict())
            else:
                self.__dict__[name] = value

    def _rebuilt_attributes(self) -> Collection[str]:
        skorch_attributes = [*dir(NeuralNet), *vars(NeuralNet(module=None, criterion=None))]
        return [*super()._rebuilt_attributes(), *_RUN_ATTRIBUTES, *skorch_attributes]

    def __setstate__(self, state: SavedState) -> None:
        for params in (state.get("params", {}), state.get("built_with", {})):
            if isinstance(params.get("module"), torch.nn.Module):
                restore_parametrisations(params["module"])
        super().__setstate__(state)


def _device_or_cpu(requested: str | torch.device) -> str | torch.device:
    """Return the ``device`` setting of a loaded model, or warn and return "cpu" if it is unavailable."""
    try:
        resolve_device(requested)
    except ValueError:
        message = f"There is no device {requested!r} here; using the CPU."
        warnings.warn(message, DeviceWarning, stacklevel=2)
        return "cpu"
    return requested
