"""Build the optimizer's arguments from the settings, and carry its state from one fit to the next.

``partial_fit`` and a warm start build a new optimizer so that changed settings apply, and then copy the
old one's state into it. The callers are ``base.network`` and, for loading, ``base.network_saving``.
"""

import copy
import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from skorch.callbacks import LRScheduler
from torch.optim import Optimizer

from riemattn.inputs.parts import SavedState

# skorch's name for an option of one parameter group. It captures the group's index and the option.
_GROUP_OPTION = re.compile(r"param_groups__(\d+)__(.+)")


def add_optimizer_settings(
    optimizer: Callable[..., Optimizer],
    groups: list[dict],
    options: dict,
    exempt: set[int],
    weight_decay: float,
) -> None:
    """Add our settings, in place, to the arguments that skorch has collected for the optimizer.

    Adam and AdamW also become fused, unless the user has set ``fused`` or ``foreach``.

    Parameters
    ----------
    optimizer : callable
        The optimizer's class.
    groups : list of dict
        The parameter groups.
    options : dict
        The optimizer's keyword arguments, from ``optimizer__*``. Those named
        ``param_groups__<index>__<option>`` are moved into their group.
    exempt : set of int
        The ids of weights that must not decay. They move from the last group to a new one, which has
        the same options but by default no weight decay.
    weight_decay : float
        The default for the option of that name, if the optimizer has it.
    """
    group_options = [
        (match, options.pop(name)) for name in list(options) if (match := _GROUP_OPTION.match(name))
    ]
    has_decay = "weight_decay" in inspect.signature(optimizer).parameters
    if has_decay:
        options.setdefault("weight_decay", weight_decay)
    if optimizer in (torch.optim.Adam, torch.optim.AdamW) and "foreach" not in options:
        options.setdefault("fused", True)
    last_group, exempt_groups = groups[-1], []
    if exempt and has_decay:
        exempt_weights = [weight for weight in last_group["params"] if id(weight) in exempt]
        last_group["params"] = [
            weight for weight in last_group["params"] if id(weight) not in exempt
        ]
        exempt_groups = [{"weight_decay": 0.0} | last_group | {"params": exempt_weights}]
    groups += exempt_groups
    for match, value in sorted(group_options, key=lambda pair: int(pair[0][1])):
        if (index := int(match[1])) >= len(groups):
            raise ValueError(
                f"`optimizer__{match[0]}` names group {index}, but the optimizer has only "
                f"{len(groups)}. Make more with `optimizer__param_groups`."
            )
        for group in [groups[index], *(exempt_groups if groups[index] is last_group else [])]:
            group[match[2]] = value


def carry_moments(previous: Optimizer, optimizer: Optimizer) -> None:
    """Copy each weight's state, such as Adam's running moments, from ``previous`` to ``optimizer``.

    Nothing is copied to an optimizer of another class, or to a group that keeps other kinds of moments.
    """
    if type(previous) is not type(optimizer):
        return
    switches = {
        id(weight): _moment_switches(group)
        for group in previous.param_groups
        for weight in group["params"]
    }
    for group in optimizer.param_groups:
        for weight in group["params"]:
            if weight in previous.state and switches[id(weight)] == _moment_switches(group):
                optimizer.state[weight] = {
                    name: value.to(weight.device, copy=True)
                    if torch.is_tensor(value)
                    else copy.deepcopy(value)
                    for name, value in previous.state[weight].items()
                }


def carry_schedule(
    previous: Optimizer, optimizer: Optimizer, schedulers: list[LRScheduler]
) -> None:
    """Prepare a new optimizer for ``LRScheduler`` callbacks that start after the first epoch.

    If the initial learning rates have not changed, the rates that ``previous`` had reached are stored
    in the new groups as ``reached_lr``, for :func:`restore_reached_rates`.
    """
    initial_rates = [
        group.setdefault("initial_lr", group["lr"]) for group in optimizer.param_groups
    ]
    # A torch scheduler that starts late expects the entries that its constructor writes into the groups
    # at epoch zero, so construct one for that side effect.
    for callback in schedulers:
        callback.policy_(optimizer, **callback.kwargs)
    if initial_rates == [group.get("initial_lr") for group in previous.param_groups]:
        for old_group, group in zip(previous.param_groups, optimizer.param_groups, strict=True):
            group["reached_lr"] = old_group["lr"]


def restore_reached_rates(optimizer: Optimizer, schedulers: list[LRScheduler]) -> None:
    """Restore the learning rates that :func:`carry_schedule` stored, once the schedulers are built.

    A scheduler that is built anew repeats its last step, which would otherwise change the rates twice.
    """
    for group in optimizer.param_groups if schedulers else []:
        group.setdefault("initial_lr", group["lr"])
        group["lr"] = group.pop("reached_lr", group["lr"])
    for callback in schedulers:
        callback.lr_scheduler_._last_lr = [group["lr"] for group in optimizer.param_groups]


def apply_changed_options(optimizer: Optimizer, before: list[dict], after: list[dict]) -> None:
    """Apply changed settings to an optimizer in the middle of a fit.

    ``before`` and ``after`` are the parameter groups that the old and the new settings give. Only
    options that differ between them are set. A group loses its state if it now keeps other kinds of
    moments.
    """
    if len(after) != len(optimizer.param_groups):
        raise ValueError("`optimizer__param_groups` cannot change during a fit. Set it before.")
    for group, old, new in zip(optimizer.param_groups, before, after, strict=True):
        switches = _moment_switches(group)
        group.update(
            {
                name: value
                for name, value in new.items()
                if name != "params" and value != old.get(name)
            }
        )
        if _moment_switches(group) != switches:
            for weight in group["params"]:
                optimizer.state.pop(weight, None)


def load_weights(network: torch.nn.Module, weights: dict[str, torch.Tensor]) -> None:
    """Load a ``state_dict``, first resizing any buffer whose shape training has changed."""
    for name, buffer in network.named_buffers():
        if name in weights and weights[name].shape != buffer.shape:
            buffer.data = buffer.new_empty(weights[name].shape)
    network.load_state_dict(weights)


def load_moments(optimizer: Optimizer, state: SavedState) -> None:
    """Load an optimizer's state, with each moment laid out in memory as its weight is.

    Fused Adam pairs a weight's values with its moments' by their order in memory. A file holds
    contiguous tensors, whereas the weight may not be contiguous.
    """
    optimizer.load_state_dict(state)
    for weight, moments in optimizer.state.items():
        for name, value in moments.items():
            if torch.is_tensor(value) and value.ndim and value.shape == weight.shape:
                moments[name] = torch.empty_like(weight, dtype=value.dtype).copy_(value)


@contextmanager
def damped_update(network: torch.nn.Module, fraction: float) -> Iterator[None]:
    """Keep only a ``fraction`` of the change that the enclosed training makes to a network's weights.

    This is how a ``partial_fit`` on trials of low ``sample_weight`` changes the network less. Scaling
    their loss would not work, because Adam's steps do not depend on the scale of the gradient.
    """
    before = copy.deepcopy(network.state_dict()) if fraction < 1 else {}
    yield
    for name, value in network.state_dict().items() if before else ():
        if value.is_floating_point():
            value.lerp_(before[name], 1 - fraction)


def _moment_switches(group: dict) -> list[bool]:
    """Return the options of a parameter group that decide which moments torch's optimizers keep."""
    return [bool(group.get(name)) for name in ("amsgrad", "centered", "momentum")]
