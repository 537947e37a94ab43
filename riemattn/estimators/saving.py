"""Save settings and arrays instead of live objects, for pickle and ``save_params`` alike."""

import warnings
from pathlib import Path
from typing import Any, Self

import numpy as np
from skorch.exceptions import DeviceWarning
from skorch.history import History

from riemattn.estimators.archive import from_bytes, to_bytes, writing
from riemattn.estimators.components import Components
from riemattn.estimators.devices import resolve_device
from riemattn.estimators.migrations import former_defaults
from riemattn.estimators.settings import Resolved, plain
from riemattn.inputs.layout import Layout
from riemattn.inputs.versioning import FORMAT_VERSION, check_format


class Saveable(Components):
    """Reads and writes a fitted model as one record."""

    def save_params(
        self,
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
            content = to_bytes(self._record(), use_safetensors)
            with writing(f_params) as target:
                (Path(target).write_bytes if _is_path(target) else target.write)(content)
        others = {"f_optimizer": f_optimizer, "f_criterion": f_criterion, "f_history": f_history}
        for name, file in others.items():
            if file is not None:
                with writing(file) as target:
                    super().save_params(**{name: target}, use_safetensors=use_safetensors)

    def load_params(
        self,
        f_params: Any = None,
        f_optimizer: Any = None,
        f_criterion: Any = None,
        f_history: Any = None,
        checkpoint: Any = None,
        use_safetensors: bool = False,
        *,
        f_module: Any = None,
    ) -> Self:
        """Load what :meth:`save_params` wrote. The estimator need not be fitted.

        It takes the saved model's settings, except those of training that you have changed.

        Parameters
        ----------
        f_params, f_optimizer, f_criterion, f_history : path or file, optional
            The files.
        checkpoint : skorch.callbacks.Checkpoint, optional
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
        files = {
            "f_params": f_params or f_module,
            "f_optimizer": f_optimizer,
            "f_criterion": f_criterion,
        }
        with self._undone_on_error():
            if f_history := f_history or getattr(checkpoint, "f_history_", None):
                self.history_ = History.from_file(f_history)
            if checkpoint is not None:
                self.history_ = self.history_ or History()
                named = checkpoint.get_formatted_files(self)
                files = {name: file or named.get(name) for name, file in files.items()}
            if source := files.pop("f_params"):
                content = Path(source).read_bytes() if _is_path(source) else source.read()
                self._load_record(from_bytes(content, use_safetensors))
            if any(files.values()):
                self.check_is_fitted()
                with self._on_resolved_device():
                    super().load_params(**files, use_safetensors=use_safetensors)
        return self

    def __getstate__(self) -> dict[str, Any]:
        state = {"format_version": FORMAT_VERSION, "params": self.get_params()}
        if self.initialized_:
            optimizer = self.optimizer_ and self.optimizer_.state_dict()
            state["fitted"] = to_bytes(self._record() | {"optimizer": optimizer})
            state["history"], state["built_with"] = self.history.to_list(), self.built_with_
        return state | {name: v for name, v in vars(self).items() if name == "_metadata_request"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state.get("format_version"))
        Components.__init__(self)
        if "fitted" in state:
            record = from_bytes(state["fitted"])
            # Settings that were changed since the fit are unchecked, and wait for the next one.
            self.__dict__.update(state["built_with"], device=_available(state["params"]["device"]))
            self._rebuild(record)
            self.history_ = History(state["history"])
            if record["optimizer"]:
                self.optimizer_.load_state_dict(record["optimizer"])
            state = state | {"params": state["params"] | {"device": self.device}}
        self.__dict__.update(former_defaults(self._saved_name(), state["format_version"]))
        self.__dict__.update(state["params"])
        if "_metadata_request" in state:
            self._metadata_request = state["_metadata_request"]

    def _record(self) -> dict[str, Any]:
        return {
            "estimator": self._saved_name(),
            "requested": self.requested_,
            "settings": self.settings_,
            "layout": self.layout_._asdict(),
            "coding": self.coding_,
            "statistics": self.statistics_,
            "seed": self.seed_,
            "weights": self.module_.state_dict(),
            "best": self.best_,
        }

    @classmethod
    def _saved_name(cls) -> str:
        """Name the public class, which a user's subclass shares."""
        return next(
            base.__name__ for base in cls.__mro__ if base.__module__.startswith("riemattn.")
        )

    def _load_record(self, record: dict[str, Any]) -> None:
        if record["estimator"] != self._saved_name():
            name = record["estimator"]
            raise ValueError(
                f"The file holds a {name}, not a {self._saved_name()}. Call `{name}().load_params`."
            )
        if getattr(self, "is_training_", False):
            self._resume(record)
            return
        for name, value in record["requested"].items():
            if self._settings[name].scope == "model" or self._is_default(name):
                setattr(self, name, value)
        self._rebuild(record)

    def _rebuild(self, record: dict[str, Any]) -> None:
        history = self.history_
        self._forget()
        self._follow_device()
        self.requested_, self.settings_ = record["requested"], Resolved(record["settings"])
        self.layout_, self.coding_ = Layout(**record["layout"]), record["coding"]
        self.statistics_, self.seed_ = record["statistics"], record["seed"]
        self.initialize()
        self.history_ = history or self.history_
        self.module_.eval().load_state_dict(record["weights"])
        self._expose_settings()

    def _resume(self, record: dict[str, Any]) -> None:
        """Load a checkpoint into the network that is being trained."""
        if record["saved_as"] < FORMAT_VERSION:
            self._keep_former_defaults(record)
        own = self._record()
        differing = [
            name
            for name, value in record["settings"].items()
            if self._settings[name].scope == "model" and value != self.settings_[name]
        ] + [part for part in ("layout", "coding") if to_bytes(record[part]) != to_bytes(own[part])]
        # Another fold of a cross-validation would have trained on this one's test trials.
        if differing or not np.allclose(
            record["statistics"]["gains"], own["statistics"]["gains"], atol=0
        ):
            raise ValueError(
                f"The checkpoint is of another run: it differs in {differing or 'its trials'}. "
                "Resume with the same settings and trials, or give the Checkpoint a new "
                "`dirname`."
            )
        self.module_.load_state_dict(record["weights"])
        self.best_ = record["best"]

    def _keep_former_defaults(self, record: dict[str, Any]) -> None:
        """Rebuild the network as the same program did when an older release began the run."""
        former = former_defaults(record["estimator"], record["saved_as"])
        for name, value in record["requested"].items():
            is_model = self._settings[name].scope == "model"
            if is_model and self._is_default(name) and value == former.get(name, "auto"):
                setattr(self, name, value)
                self.requested_[name], self.settings_[name] = value, record["settings"][name]
        self.initialized_ = False
        self._initialize_module()._initialize_optimizer()
        self.initialized_ = True
        self._expose_settings()

    def _is_default(self, name: str) -> bool:
        return plain(getattr(self, name)) == plain(self._settings[name].default)


def _is_path(file: Any) -> bool:
    return not (hasattr(file, "read") or hasattr(file, "write"))


def _available(device: Any) -> Any:
    try:
        resolve_device(device)
    except ValueError:
        warnings.warn(
            f"There is no device {device!r} here; using the CPU.", DeviceWarning, stacklevel=3
        )
        return "cpu"
    return device
