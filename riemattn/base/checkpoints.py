"""Save, load, pickle and resume an estimator that has a network."""

import json
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from skorch import NeuralNet
from skorch.callbacks import Callback, LoadInitState
from skorch.exceptions import DeviceWarning
from skorch.history import History

from riemattn.backend.defaults import torch_defaults
from riemattn.backend.devices import resolve_device
from riemattn.base.records import model_of, opened, pickled_attributes, record_of
from riemattn.cleaning.cleaner import Cleaner
from riemattn.inputs.layout import Layout
from riemattn.inputs.settings import switched_off
from riemattn.inputs.versioning import STAMP, check_format
from riemattn.legacy.migrations import upgraded_pickle
from riemattn.model.model import cleaner_of
from riemattn.model.plan import Plan
from riemattn.saving.archive import dump_state, load_state, to_bytes
from riemattn.saving.files import File, is_on_disk, read, write
from riemattn.saving.record import Record
from riemattn.saving.runs import check_same_run, earlier_choices
from riemattn.saving.settings import adopted
from riemattn.training.nested import is_plain
from riemattn.training.optimizer import load_weights
from riemattn.training.own_module import (
    OwnModule,
    check_same_module,
    picklable,
    restore_parametrisations,
)
from riemattn.training.user_callbacks import portable

# What a run leaves on the estimator, and loading builds again or does without.
_OF_A_RUN = (
    "module_ criterion_ optimizer_ callbacks_ built_with_ device_ is_training_ rng_ best_ peak_rates_"
).split()


class Files(NamedTuple):
    """Where skorch's four parts of a model are kept. Any may be None."""

    params: File | None
    optimizer: File | None
    criterion: File | None
    history: File | None


def save(net: NeuralNet, files: Files, use_safetensors: bool) -> None:
    """Write the parts for which there is a file."""
    if files.params:
        write(files.params, to_bytes(_record(net), use_safetensors))
    for file, part in [(files.optimizer, net.optimizer_), (files.criterion, net.criterion_)]:
        if file is not None:
            net.check_training_readiness()
            write(file, dump_state(part.state_dict(), use_safetensors))
    if files.history is not None:
        write(files.history, json.dumps(net.history.to_list()))


def load(net: NeuralNet, files: Files, checkpoint: Callback | None, use_safetensors: bool) -> None:
    """Read the parts for which there is a file, of the user's or else of a checkpoint's."""
    if checkpoint is not None:
        checkpoint = _unwrapped(checkpoint)
    if source := files.history or getattr(checkpoint, "f_history_", None):
        net.history_ = History.from_file(source)
    named = {}
    if checkpoint is not None:
        net.history_ = net.history_ or History()
        named = checkpoint.get_formatted_files(net)
    if source := files.params or named.get("f_params"):
        record = opened(read(source), net, use_safetensors)
        if net.is_training_:
            _resume(net, record)
        else:
            vars(net).update(adopted(record, type(net), net.get_params(deep=False)))
            vars(net).update(_missing_arguments(net, record))
            _rebuild(net, record)
    for part, given in [("optimizer", files.optimizer), ("criterion", files.criterion)]:
        if source := given or named.get(f"f_{part}"):
            net.check_is_fitted()
            getattr(net, f"{part}_").load_state_dict(load_state(read(source), use_safetensors))


def as_run_began(net: NeuralNet, plan: Plan) -> tuple[Plan, Cleaner | None]:
    """Give the choices and the cleaner of the checkpoint that this fit is about to resume, if any.

    Its run may have begun under a release with other defaults.
    """
    for _, callback in net.callbacks_:
        if isinstance(callback, LoadInitState) and (record := _peek(net, callback)):
            if Layout(**record.layout)._replace(band=plan.layout.band) != plan.layout:
                break  # Loading it will say so.
            plan = plan.overruling(**earlier_choices(record, type(net), plan.requested))
            return plan, cleaner_of(plan).restore(record.cleaning, plan.layout)
    return plan, None


@torch_defaults()
def pickled(net: NeuralNet) -> dict[str, Any]:
    """Give what a pickle holds: settings and arrays, and no live module of ours."""
    skorchs = [*dir(NeuralNet), *vars(NeuralNet(module=None, criterion=None))]
    state: dict[str, Any] = STAMP | {
        "params": _portable(net.get_params(deep=False)),
        "attributes": portable(pickled_attributes(net, [*_OF_A_RUN, *skorchs])),
    }
    if net.initialized_:
        weights = net.module_.named_parameters()
        record = replace(
            _record(net),
            optimizer=None if net.optimizer_ is None else net.optimizer_.state_dict(),
            frozen=[name for name, weight in weights if not weight.requires_grad],
        )
        state["fitted"] = to_bytes(record)
        state["history"] = net.history.to_list()
        state["built_with"] = _portable(net.built_with_)
    return state


@torch_defaults()
def unpickle(net: NeuralNet, state: dict[str, Any]) -> None:
    """Undo :func:`pickled`, in an estimator that has its default settings."""
    state = upgraded_pickle(state, check_format(state.get("format_version")))
    params, attributes = switched_off(type(net)) | state["params"], state["attributes"]
    vars(net).update(attributes)
    for module in (params.get("module"), state.get("built_with", {}).get("module")):
        if isinstance(module, torch.nn.Module):
            restore_parametrisations(module)
    if "fitted" in state:
        record = opened(state["fitted"], net)
        params["device"] = _device_or_cpu(params["device"])
        # Settings that were changed since the fit are unchecked, and wait for the next one.
        vars(net).update(state["built_with"], device=params["device"])
        _rebuild(net, record)
        net.history_ = History(state["history"])
        if record.optimizer:
            net.optimizer_.load_state_dict(record.optimizer)
        for name in record.frozen:
            net.module_.get_parameter(name).requires_grad_(False)
    for name, value in attributes.items():
        # A subclass's own module has been built again, and the optimizer refers to the new one.
        if hasattr(value, "state_dict") and getattr(net, name) is not value:
            getattr(net, name).load_state_dict(value.state_dict())
        else:
            vars(net)[name] = value
    vars(net).update(params)


def _portable(params: dict[str, Any]) -> dict[str, Any]:
    return {
        name: picklable(value)
        if name == "module" and isinstance(value, torch.nn.Module)
        else portable(value)
        for name, value in params.items()
    }


def _record(net: NeuralNet) -> Record:
    module = {} if net.plan_.module is None else net.plan_.module.saved()
    return replace(record_of(net), weights=net.module_.state_dict(), best=net.best_, module=module)


def _rebuild(net: NeuralNet, record: Record) -> None:
    history = net.history_
    net.initialized_ = False
    vars(net).pop("callbacks_", None)
    net._device()
    model, module = model_of(record, net), OwnModule.among(net.get_params(deep=False))
    check_same_module(record.module, module, "Load them into an estimator that has that module.")
    net._hold(replace(model, plan=replace(model.plan, module=module)))
    network = net.initialize().module_.eval()
    try:
        load_weights(network, record.weights)
    except RuntimeError as error:
        raise ValueError(
            f"The weights do not fit the module, whose code has changed. {error}"
        ) from error
    net.history_ = history or net.history_


def _missing_arguments(net: NeuralNet, record: Record) -> dict[str, Any]:
    """Give those of the saved ``module__*`` that are plain values, and that the user has not given."""
    missing = record.module.keys() - {"module", *net.get_params(deep=False)}
    return {name: record.module[name] for name in missing if is_plain(record.module[name])}


def _resume(net: NeuralNet, record: Record) -> None:
    """Take what the epochs so far have changed, in the middle of a fit."""
    check_same_module(record.module, net.plan_.module, "Give the checkpoint a new `dirname`.")
    check_same_run(record, _record(net), type(net))
    saved = model_of(record, net)
    load_weights(net.module_, record.weights)
    net.best_ = record.best
    net._hold(replace(net.model_, decoders=saved.decoders, provenance=saved.provenance))


def _peek(net: NeuralNet, callback: LoadInitState) -> Record | None:
    checkpoint = _unwrapped(callback.checkpoint)
    history = History.from_file(checkpoint.f_history_) if is_on_disk(checkpoint.f_history_) else []
    # The names of the files may hold the epoch, which the history tells.
    holder = NeuralNet(module=None, criterion=None, history=History(history))
    try:
        source = checkpoint.get_formatted_files(holder)["f_params"]
    except (IndexError, KeyError):  # There is no epoch to name yet.
        return None
    return opened(read(source), net, callback.use_safetensors) if is_on_disk(source) else None


def _unwrapped(checkpoint: Callback) -> Callback:
    """Give the ``Checkpoint`` itself, which a ``TrainEndCheckpoint`` holds."""
    if hasattr(checkpoint, "get_formatted_files"):
        return checkpoint
    return checkpoint.initialize().checkpoint_


def _device_or_cpu(requested: str | torch.device) -> str | torch.device:
    """Keep the ``device`` setting of a loaded model, unless this machine lacks that device."""
    try:
        resolve_device(requested)
    except ValueError:
        message = f"There is no device {requested!r} here; using the CPU."
        warnings.warn(message, DeviceWarning, stacklevel=5)
        return "cpu"
    return requested
