"""An estimator's pickles, ``save_params`` and checkpoints, which all hold one ``Record``."""

import dataclasses
import json
import warnings
from typing import TYPE_CHECKING, Any, TypeVar

from skorch.exceptions import DeviceWarning
from skorch.history import History

from riemattn.backend.defaults import torch_defaults
from riemattn.backend.devices import resolve_device
from riemattn.cleaning.cleaner import Cleaner
from riemattn.inputs.layout import Layout
from riemattn.inputs.settings import is_auto, plain, settings_of, switched_off
from riemattn.inputs.versioning import FORMAT_VERSION, check_format
from riemattn.saving import files
from riemattn.saving.archive import dump_state, from_bytes, load_state, to_bytes
from riemattn.saving.record import Record, is_close
from riemattn.training.components import Components
from riemattn.training.loop import Plan, TrainingLoop
from riemattn.training.user_callbacks import portable

if TYPE_CHECKING:
    from riemattn.estimators.base import Estimator

Net = TypeVar("Net", bound="Estimator")
_KEPT_ATTRIBUTES = ("_metadata_request", "_trimmed_for_prediction")


class OtherDefaults(Exception):
    """A checkpoint's run began under other defaults. The fit starts again with those ``kept``."""

    def __init__(self, kept: dict[str, Any]) -> None:
        self.kept = kept


@torch_defaults()
def save_params(
    self: "Estimator",
    f_params: Any = None,
    f_optimizer: Any = None,
    f_criterion: Any = None,
    f_history: Any = None,
    use_safetensors: bool = False,
    *,
    f_module: Any = None,
) -> None:
    """Save the model, and on request what is needed to go on training it.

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
    if f_params := f_params or f_module:
        files.write(f_params, to_bytes(_record(self), use_safetensors))
    for file, part in [(f_optimizer, self.optimizer_), (f_criterion, self.criterion_)]:
        if file is not None:
            self.check_training_readiness()
            files.write(file, dump_state(part.state_dict(), use_safetensors))
    if f_history is not None:
        files.write(f_history, json.dumps(self.history.to_list()))


def load_params(
    self: Net,
    f_params: Any = None,
    f_optimizer: Any = None,
    f_criterion: Any = None,
    f_history: Any = None,
    checkpoint: Any = None,
    use_safetensors: bool = False,
    *,
    f_module: Any = None,
) -> Net:
    """Load what :meth:`save_params` wrote. The estimator need not be fitted.

    It takes the saved model's settings, except those of training that you have changed.

    Parameters
    ----------
    f_params, f_optimizer, f_criterion, f_history : path or file, optional
        The files.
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
    given = {
        "f_params": f_params or f_module,
        "f_optimizer": f_optimizer,
        "f_criterion": f_criterion,
    }
    if checkpoint is not None and not hasattr(checkpoint, "get_formatted_files"):
        checkpoint = checkpoint.initialize().checkpoint_
    with self._undone_on_error(), torch_defaults():
        if f_history := f_history or getattr(checkpoint, "f_history_", None):
            self.history_ = History.from_file(f_history)
        if checkpoint is not None:
            self.history_ = self.history_ or History()
            named = checkpoint.get_formatted_files(self)
            given = {name: file or named.get(name) for name, file in given.items()}
        if source := given.pop("f_params"):
            record = _completed(self, from_bytes(files.read(source), use_safetensors))
            (_resume if self.is_training_ else _adopt)(self, record)
        for name, source in given.items():
            if source:
                self.check_is_fitted()
                state = load_state(files.read(source), use_safetensors)
                getattr(self, f"{name.removeprefix('f_')}_").load_state_dict(state)
    return self


@torch_defaults()
def get_state(self: "Estimator") -> dict[str, Any]:
    """Give what a pickle holds: settings and arrays, and no live module."""
    params = {name: portable(value) for name, value in self.get_params(deep=False).items()}
    state = {"format_version": FORMAT_VERSION, "params": params}
    if self.initialized_:
        record = _record(self)
        record.optimizer = self.optimizer_ and self.optimizer_.state_dict()
        record.frozen = [n for n, w in self.module_.named_parameters() if not w.requires_grad]
        state |= {"fitted": to_bytes(record), "history": self.history.to_list()}
        state["built_with"] = portable(self.built_with_)
    return state | {name: value for name, value in vars(self).items() if name in _KEPT_ATTRIBUTES}


@torch_defaults()
def set_state(self: "Estimator", state: dict[str, Any]) -> None:
    """Undo :func:`get_state`."""
    check_format(state.get("format_version"))
    TrainingLoop.__init__(self)
    params = switched_off(type(self)) | state["params"]
    if "fitted" in state:
        record, params["device"] = from_bytes(state["fitted"]), _available(params["device"])
        # Settings that were changed since the fit are unchecked, and wait for the next one.
        self.__dict__.update(state["built_with"], device=params["device"])
        _rebuild(self, _completed(self, record))
        self.history_ = History(state["history"])
        if record.optimizer:
            self.optimizer_.load_state_dict(record.optimizer)
        for name in record.frozen:
            self.module_.get_parameter(name).requires_grad_(False)
    self.__dict__.update(params | {name: state[name] for name in _KEPT_ATTRIBUTES if name in state})


def saved_name(net: "Estimator") -> str:
    """Name the class that chose the recipe, which a user's subclass shares."""
    return next(cls.__name__ for cls in type(net).__mro__ if "_recipe" in vars(cls))


def _record(net: "Estimator") -> Record:
    declared = settings_of(type(net))
    resolved = net.requested_ | vars(net.recipe_.settings) | vars(net.plan_)
    return Record(
        estimator=saved_name(net),
        requested=net.requested_,
        defaults=[n for n, value in net.requested_.items() if value == plain(declared[n].default)],
        settings={name: value for name, value in resolved.items() if name in declared},
        layout=net.layout_._asdict(),
        coding=vars(net.task_),
        statistics=vars(net.preparation_.state),
        seed=net.seed_,
        weights=net.module_.state_dict(),
        best=net.best_,
        cleaning=net.cleaner_.saved(),
        mean_design=net.mean_design_,
        components={n: vars(net)[f"{n}_"] for n in Components._fields if f"{n}_" in vars(net)},
    )


def _completed(net: "Estimator", record: Record) -> Record:
    """Check that a record is for this estimator, and switch off the settings that came after it."""
    if (name := record.estimator) != saved_name(net):
        raise ValueError(
            f"The file holds a {name}, not a {saved_name(net)}. Call `{name}().load_params`."
        )
    if unknown := sorted(record.settings.keys() - settings_of(type(net)).keys()):
        raise ValueError(f"The model has the settings {unknown} of a newer riemattn. Upgrade.")
    lacking = {
        n for n, s in settings_of(type(net)).items() if s.scope != "session"
    } - record.settings.keys()
    added = {name: off for name, off in switched_off(type(net)).items() if name in lacking}
    return dataclasses.replace(
        record,
        requested=added | record.requested,
        defaults=[*added, *record.defaults],
        settings=added | record.settings,
    )


def _adopt(net: "Estimator", record: Record) -> None:
    for name, value in record.requested.items():
        if settings_of(type(net))[name].scope == "model" or _is_default(net, name):
            setattr(net, name, value)
    _rebuild(net, record)


def _rebuild(net: "Estimator", record: Record) -> None:
    history, net.initialized_ = net.history_, False
    net.__dict__.pop("callbacks_", None)
    net._follow_device()
    net.requested_, net.seed_, net.mean_design_ = record.requested, record.seed, record.mean_design
    net.layout_, net.task_ = Layout(**record.layout), net._task(**record.coding)
    net._make_recipe(record.settings)
    net.cleaner_, net.preparation_ = Cleaner.restored(record.cleaning), net.recipe_.preparation()
    net.preparation_.restore(record.statistics)
    planned = [field.name for field in dataclasses.fields(Plan)]
    net.plan_ = Plan(**{name: v for name, v in record.settings.items() if name in planned})
    net.initialize().module_.eval().load_state_dict(record.weights)
    net.history_ = history or net.history_
    net._expose_settings()
    net._expose(Components(**record.components) if record.components else None)


def _resume(net: "Estimator", record: Record) -> None:
    """Load a checkpoint into the network that is being trained."""
    own = _record(net)
    changed = [n for n, v in record.settings.items() if v not in (own.settings[n], "auto")]
    kept = {name: record.settings[name] for name in record.defaults if _is_default(net, name)}
    if kept.keys() & changed:
        net.__dict__.update(
            {name: v for name, v in kept.items() if not is_auto(getattr(net, name))}
        )
        raise OtherDefaults(kept)
    differing = [name for name in changed if name in vars(net.recipe_.settings)]
    # Another fold of a cross-validation would have trained on this one's test trials.
    parts = ("layout", "coding", "statistics")
    if differing or not all(is_close(getattr(record, part), getattr(own, part)) for part in parts):
        raise ValueError(
            f"The checkpoint is of another run: it differs in {differing or 'its trials'}. "
            "Resume with the same settings and trials, or give the Checkpoint a new `dirname`."
        )
    net.module_.load_state_dict(record.weights)
    net.best_ = record.best


def _is_default(net: "Estimator", name: str) -> bool:
    return plain(getattr(net, name)) == plain(settings_of(type(net))[name].default)


def _available(device: Any) -> Any:
    try:
        resolve_device(device)
    except ValueError:
        message = f"There is no device {device!r} here; using the CPU."
        warnings.warn(message, DeviceWarning, stacklevel=4)
        return "cpu"
    return device
