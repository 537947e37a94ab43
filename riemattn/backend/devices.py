"""Choose the torch device of a model, and decide which data to keep there.

``base`` resolves the ``device`` setting with this module, ``preparation`` asks whether its tensors fit
in memory, and ``saving`` and ``training`` move tensors to the CPU before they are saved or pickled.
"""

import copy
import functools
import operator
import threading
import warnings
from typing import Any

import torch

# On the CPU, larger inputs are read batch by batch, because the user already holds a copy in memory.
MAX_HOST_BYTES = 2**27
_FIRST_CALL = threading.Lock()  # Lets only one thread at a time load CUDA's solvers.


def resolve_device(requested: str | torch.device) -> torch.device:
    """Return the device that the ``device`` setting names, or raise if this machine does not have it."""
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
    """Return the GPU if torch can compute on it, and otherwise the CPU."""
    if not torch.cuda.is_available():
        return torch.device("cpu")
    try:
        return resolve_device("cuda")
    except RuntimeError as error:
        # For example, this build of torch has no kernels for a very old or a very new GPU.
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
    """Make torch load its CUDA solvers, which it otherwise does on their first use.

    Loading crashes if two threads do it at once (pytorch issue 90613), so the caller holds a lock.
    """
    torch.linalg.eigh(torch.eye(2, device=device))


def fits_in_memory(device: torch.device, n_bytes: int) -> bool:
    """Check whether to keep ``n_bytes`` of data on a device, rather than read the data batch by batch."""
    if device.type == "cuda":
        return n_bytes <= torch.cuda.mem_get_info(device)[0] // 2
    return n_bytes <= MAX_HOST_BYTES


def to_cpu(value: Any) -> Any:
    """Return a value with all its tensors on the CPU, so that it can be loaded without a GPU.

    The value may be a tensor, a module, or nested lists, tuples and dictionaries of these. It is never
    modified. If nothing has to be moved or detached from a graph, the same object is returned.
    """
    if isinstance(value, torch.Tensor):
        return value if value.is_cpu and value.is_leaf else value.detach().cpu()
    if isinstance(value, torch.nn.Module):
        is_on_host = all(tensor.is_cpu for tensor in value.state_dict().values())
        return value if is_on_host else copy.deepcopy(value).cpu()
    if isinstance(value, dict):
        moved = {name: to_cpu(item) for name, item in value.items()}
        return value if all(map(operator.is_, moved.values(), value.values())) else moved
    if type(value) in (list, tuple):
        moved_items = type(value)(map(to_cpu, value))
        return value if all(map(operator.is_, moved_items, value)) else moved_items
    return value
