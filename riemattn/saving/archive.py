"""Serialise a ``Record`` of nested plain values and arrays, as a flat dictionary of tensors.

The tensor ``header`` holds the nesting as UTF-8 JSON, each array is one further tensor, and ``checksum``
covers them all. So both ``torch.load(weights_only=True)`` and safetensors can read the file, and loading
runs no code. The estimators and ``OnlineDecoder`` save their models in this format.
"""

import io
import json
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from riemattn.backend.devices import to_cpu
from riemattn.inputs.parts import SavedState
from riemattn.inputs.versioning import FORMAT_VERSION, check_format, damaged_file_error
from riemattn.legacy.migrations import upgraded_record
from riemattn.saving.record import Record


def to_bytes(record: Record, use_safetensors: bool = False) -> bytes:
    """Serialise a record. Its tensors may be on any device."""
    tensors: dict[str, Tensor] = {}
    tensors["header"] = _byte_tensor(json.dumps(_encode(vars(record), tensors)).encode())
    tensors["checksum"] = torch.tensor(_checksum(tensors))
    tensors["format_version"] = torch.tensor(FORMAT_VERSION)
    return dump_state(tensors, use_safetensors)


def from_bytes(content: bytes, use_safetensors: bool = False) -> Record:
    """Read a record, verify its checksum, and upgrade it to the current format. Tensors go to the CPU."""
    try:
        tensors = load_state(content, use_safetensors)
        version = int(tensors.pop("format_version"))
        is_intact = int(tensors.pop("checksum", -1)) == _checksum(tensors)
    except ImportError:
        raise
    except Exception as error:  # Damaged files raise many different types of exception.
        raise damaged_file_error(f"it cannot be read ({type(error).__name__})") from error
    check_format(version)
    if not is_intact:
        raise damaged_file_error("its checksum is wrong")
    fields = _decode(json.loads(tensors["header"].numpy().tobytes()), tensors)
    return Record(**upgraded_record(fields, version))


def dump_state(state: SavedState, use_safetensors: bool) -> bytes:
    """Serialise a state dictionary as skorch does, but with its tensors copied to the CPU first."""
    if use_safetensors:
        from safetensors.torch import save

        return save(to_cpu(state))
    torch.save(to_cpu(state), buffer := io.BytesIO())
    return buffer.getvalue()


def load_state(content: bytes, use_safetensors: bool) -> SavedState:
    """Read a state dictionary that :func:`dump_state` wrote."""
    if use_safetensors:
        from safetensors.torch import load

        return load(content)
    return torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)


def _encode(value: object, tensors: dict[str, Tensor]) -> object:
    """Convert a nested value to what JSON can hold, and add its numeric arrays to ``tensors``.

    Each type that JSON lacks becomes a dictionary with a single key, which names the type.
    """

    def store(tensor: Tensor) -> str:
        tensors[key := str(len(tensors))] = tensor
        return key

    if isinstance(value, Tensor):
        return {"tensor": store(value.detach().cpu().clone(memory_format=torch.contiguous_format))}
    if isinstance(value, np.ndarray) and value.dtype == object:
        return {"objects": value.tolist()}
    if isinstance(value, np.ndarray) and isinstance(value.dtype, np.dtypes.StringDType):
        return {"strings": value.tolist()}  # The buffer of such an array holds only pointers.
    if isinstance(value, np.ndarray):
        return {"array": [store(_byte_tensor(value.tobytes())), value.dtype.str, value.shape]}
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
    """Rebuild the value that :func:`_encode` converted."""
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
