"""Where a model and its data live."""

import copy
import functools
import operator
import threading
import warnings
from typing import Any

import torch

MAX_HOST_BYTES = 2**27  # Larger inputs are read batch by batch, as the user holds a copy.
_FIRST_CALL = threading.Lock()


def resolve_device(requested: str | torch.device) -> torch.device:
    """Turn the ``device`` setting into a device that this machine has."""
    if requested == "auto":
        return _first_working_device()
    try:
        device = torch.device(requested)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f'`device` must be "auto", "cpu", "cuda" or "cuda:N"; got {requested!r}.')
    if device.type == "cpu":
        return torch.device("cpu")
    if (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"`device` is {requested!r}, but torch finds {torch.cuda.device_count()} CUDA devices "
            'available here. Use device="auto" or "cpu", or install a CUDA build of torch.'
        )
    index = torch.cuda.current_device() if device.index is None else device.index
    device = torch.device("cuda", index)
    with _FIRST_CALL:
        _load_linear_algebra(device)
    return device


def _first_working_device() -> torch.device:
    """Give the GPU if torch can compute on it, and else the CPU."""
    if not torch.cuda.is_available():
        return torch.device("cpu")
    try:
        return resolve_device("cuda")
    except RuntimeError as error:
        # As when this build of torch has no kernels for an old or a new GPU.
        _warn_once(
            f'device="auto" uses the CPU, as torch cannot compute on this GPU: {error} Install a '
            'build of torch that supports it, or set device="cpu".'
        )
        return torch.device("cpu")


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, stacklevel=2)


@functools.cache
def _load_linear_algebra(device: torch.device) -> None:
    """Make torch load its CUDA solvers, which crashes if two threads do (pytorch issue 90613)."""
    torch.linalg.eigh(torch.eye(2, device=device))


def has_room(device: torch.device, n_bytes: int) -> bool:
    """Tell whether to keep a copy of some data on a device, rather than read it batch by batch."""
    if device.type == "cuda":
        return n_bytes <= torch.cuda.mem_get_info(device)[0] // 2
    return n_bytes <= MAX_HOST_BYTES


def on_host(value: Any) -> Any:
    """Move the tensors in a value, or in its lists and dictionaries, to the CPU without changing it."""
    if isinstance(value, torch.Tensor):
        return value if value.is_cpu and value.is_leaf else value.detach().cpu()
    if isinstance(value, torch.nn.Module):
        is_on_host = all(tensor.is_cpu for tensor in value.state_dict().values())
        return value if is_on_host else copy.deepcopy(value).cpu()
    if isinstance(value, dict):
        moved = {name: on_host(item) for name, item in value.items()}
        return value if all(map(operator.is_, moved.values(), value.values())) else moved
    if type(value) in (list, tuple):
        items = type(value)(map(on_host, value))
        return value if all(map(operator.is_, items, value)) else items
    return value
