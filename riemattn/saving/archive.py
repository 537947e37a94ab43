"""The file format: nested plain values and arrays, as a flat dictionary of tensors.

``header`` holds the nesting as UTF-8 JSON, each array is one tensor, and ``checksum`` covers them
all. So ``torch.load(weights_only=True)`` and safetensors can both carry it, and loading runs no code.
"""

import io
import json
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from riemattn.backend.devices import on_host
from riemattn.inputs.versioning import FORMAT_VERSION, check_format, damaged_file_error
from riemattn.legacy.migrations import upgraded
from riemattn.saving.record import Record


def to_bytes(record: Record, use_safetensors: bool = False) -> bytes:
    """Serialise a record; its tensors may be on any device."""
    tensors: dict[str, Tensor] = {}
    tensors["header"] = _byte_tensor(json.dumps(_encode(vars(record), tensors)).encode())
    tensors["checksum"] = torch.tensor(_checksum(tensors))
    tensors["format_version"] = torch.tensor(FORMAT_VERSION)
    return dump_state(tensors, use_safetensors)


def from_bytes(content: bytes, use_safetensors: bool = False) -> Record:
    """Read a record back, in the current format and with its tensors on the CPU."""
    try:
        tensors = load_state(content, use_safetensors)
        version = int(tensors.pop("format_version"))
        is_intact = int(tensors.pop("checksum", -1)) == _checksum(tensors)
    except ImportError:
        raise
    except Exception as error:  # Each kind of damage surfaces as another kind of exception.
        raise damaged_file_error(f"it cannot be read ({type(error).__name__})") from error
    check_format(version)
    if not is_intact:
        raise damaged_file_error("its checksum is wrong")
    fields = _decode(json.loads(tensors["header"].numpy().tobytes()), tensors)
    return Record(**upgraded(fields, version))


def dump_state(state: dict[str, Any], use_safetensors: bool) -> bytes:
    """Serialise a state dictionary as skorch does, but always from the CPU."""
    if use_safetensors:
        from safetensors.torch import save

        return save(on_host(state))
    torch.save(on_host(state), buffer := io.BytesIO())
    return buffer.getvalue()


def load_state(content: bytes, use_safetensors: bool) -> dict[str, Any]:
    """Undo :func:`dump_state`."""
    if use_safetensors:
        from safetensors.torch import load

        return load(content)
    return torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)


def _encode(value: Any, tensors: dict[str, Tensor]) -> Any:
    def hoist(tensor: Tensor) -> str:
        tensors[key := str(len(tensors))] = tensor
        return key

    if isinstance(value, Tensor):
        return {"tensor": hoist(value.detach().cpu().clone(memory_format=torch.contiguous_format))}
    if isinstance(value, np.ndarray) and value.dtype == object:
        return {"objects": value.tolist()}
    if isinstance(value, np.ndarray) and isinstance(value.dtype, np.dtypes.StringDType):
        return {"strings": value.tolist()}  # Its bytes are only pointers.
    if isinstance(value, np.ndarray):
        return {"array": [hoist(_byte_tensor(value.tobytes())), value.dtype.str, value.shape]}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, np.datetime64 | np.timedelta64):
        return {"scalar": _encode(np.array([value]), tensors)}
    if isinstance(value, dict):
        return {"dict": _encode([list(item) for item in value.items()], tensors)}
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value), tensors)}
    if isinstance(value, list):
        return [_encode(item, tensors) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, tensors: dict[str, Tensor]) -> Any:
    match value:
        case {"tensor": key}:
            return tensors[key]
        case {"objects": items}:
            return np.array(items, dtype=object)
        case {"strings": items}:
            return np.array(items, dtype=np.dtypes.StringDType())
        case {"array": [key, dtype, shape]}:
            return np.frombuffer(tensors[key].numpy().tobytes(), dtype).reshape(shape).copy()
        case {"bytes": digits}:
            return bytes.fromhex(digits)
        case {"scalar": array}:
            return _decode(array, tensors)[0]
        case {"dict": items}:
            return dict(_decode(items, tensors))
        case {"tuple": items}:
            return tuple(_decode(items, tensors))
        case list():
            return [_decode(item, tensors) for item in value]
    return value


def _byte_tensor(content: bytes) -> Tensor:
    return torch.from_numpy(np.frombuffer(content, np.uint8).copy())


def _checksum(tensors: dict[str, Tensor]) -> int:
    checksum = 0
    for key, tensor in sorted(tensors.items()):
        checksum = zlib.crc32(
            f"{key}{list(tensor.shape)}".encode() + tensor.numpy().tobytes(), checksum
        )
    return checksum
