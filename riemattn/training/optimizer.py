"""Build the optimizer from the settings, and carry its progress from one fit to the next."""

import copy
import inspect
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.optim import Optimizer

_OF_ONE_GROUP = re.compile(r"param_groups__(\d+)__(.+)")


def complete_arguments(
    optimizer: Any, groups: list[dict], options: dict, exempt: set[int], weight_decay: float
) -> None:
    """Add our settings to skorch's groups of weights and its ``optimizer__*``, in place.

    The weights whose ids are ``exempt`` leave the last group for a twin of it without decay.
    """
    indexed = [(found, options.pop(n)) for n in list(options) if (found := _OF_ONE_GROUP.match(n))]
    has_decay = "weight_decay" in inspect.signature(optimizer).parameters
    if has_decay:
        options.setdefault("weight_decay", weight_decay)
    if optimizer in (torch.optim.Adam, torch.optim.AdamW) and "foreach" not in options:
        options.setdefault("fused", True)
    last, twins = groups[-1], []
    if exempt and has_decay:
        free = [weight for weight in last["params"] if id(weight) in exempt]
        last["params"] = [weight for weight in last["params"] if id(weight) not in exempt]
        twins = [{"weight_decay": 0.0} | last | {"params": free}]
    groups += twins
    for found, value in sorted(indexed, key=lambda pair: int(pair[0][1])):
        if (index := int(found[1])) >= len(groups):
            raise ValueError(
                f"`optimizer__{found[0]}` names group {index}, but the optimizer has only "
                f"{len(groups)}. Make more with `optimizer__param_groups`."
            )
        for group in [groups[index], *(twins if groups[index] is last else [])]:
            group[found[2]] = value


def carry_moments(previous: Optimizer, optimizer: Optimizer) -> None:
    """Copy the running moments to a new optimizer, wherever it keeps the same ones."""
    if type(previous) is not type(optimizer):
        return
    kinds = {id(w): _kind(group) for group in previous.param_groups for w in group["params"]}
    for group in optimizer.param_groups:
        for weight in group["params"]:
            if weight in previous.state and kinds[id(weight)] == _kind(group):
                optimizer.state[weight] = {
                    name: v.to(weight.device, copy=True) if torch.is_tensor(v) else copy.deepcopy(v)
                    for name, v in previous.state[weight].items()
                }


def carry_schedule(previous: Optimizer, optimizer: Optimizer, schedulers: list[Any]) -> None:
    """Let skorch's ``LRScheduler`` callbacks go on with a new optimizer, or join in after a fit."""
    rates = [group.setdefault("initial_lr", group["lr"]) for group in optimizer.param_groups]
    for callback in schedulers:  # A scheduler that starts late expects its notes in the groups.
        callback.policy_(optimizer, **callback.kwargs)
    if rates == [group.get("initial_lr") for group in previous.param_groups]:
        for before, group in zip(previous.param_groups, optimizer.param_groups, strict=True):
            group["reached_lr"] = before["lr"]


def settle_schedule(optimizer: Optimizer, schedulers: list[Any]) -> None:
    """Start from the rates that were reached: a scheduler that is made anew repeats its last step."""
    for group in optimizer.param_groups if schedulers else []:
        group.setdefault("initial_lr", group["lr"])
        group["lr"] = group.pop("reached_lr", group["lr"])
    for callback in schedulers:
        callback.lr_scheduler_._last_lr = [group["lr"] for group in optimizer.param_groups]


def retune(optimizer: Optimizer, before: list[dict], after: list[dict]) -> None:
    """Apply to a running optimizer the options that differ between two lists of groups."""
    if len(after) != len(optimizer.param_groups):
        raise ValueError("`optimizer__param_groups` cannot change during a fit. Set it before.")
    for group, old, new in zip(optimizer.param_groups, before, after, strict=True):
        kind = _kind(group)
        group.update({n: v for n, v in new.items() if n != "params" and v != old.get(n)})
        if _kind(group) != kind:
            for weight in group["params"]:
                optimizer.state.pop(weight, None)


def load_weights(network: torch.nn.Module, weights: dict[str, torch.Tensor]) -> None:
    """Load a state, in which training may have changed the shape of a buffer."""
    for name, buffer in network.named_buffers():
        if name in weights and weights[name].shape != buffer.shape:
            buffer.data = buffer.new_empty(weights[name].shape)
    network.load_state_dict(weights)


def load_moments(optimizer: Optimizer, state: dict[str, Any]) -> None:
    """Load an optimizer's state, with each moment laid out in memory as its weight is.

    Fused Adam reads both in the order of memory, and a file holds contiguous tensors.
    """
    optimizer.load_state_dict(state)
    for weight, moments in optimizer.state.items():
        for name, value in moments.items():
            if torch.is_tensor(value) and value.ndim and value.shape == weight.shape:
                moments[name] = torch.empty_like(weight, dtype=value.dtype).copy_(value)


@contextmanager
def limited_change(network: torch.nn.Module, fraction: float) -> Iterator[None]:
    """Keep only a fraction of what training does to a network.

    This is how light trials count for little. Adam would undo any scaling of their loss.
    """
    before = copy.deepcopy(network.state_dict()) if fraction < 1 else {}
    yield
    for name, value in network.state_dict().items() if before else ():
        if value.is_floating_point():
            value.lerp_(before[name], 1 - fraction)


def _kind(group: dict) -> list[bool]:
    """List the switches that decide which moments torch's optimizers keep."""
    return [bool(group.get(name)) for name in ("amsgrad", "centered", "momentum")]
