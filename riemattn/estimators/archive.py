"""The file format: nested plain values and arrays, as a flat dictionary of tensors.

``header`` holds the nesting as UTF-8 JSON, each array is one tensor, and ``checksum`` covers them
all. So ``torch.load(weights_only=True)`` and safetensors can both carry it, and loading runs no code.
"""

import io
import json
import os
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from riemattn.estimators.migrations import upgraded
from riemattn.inputs.versioning import FORMAT_VERSION, check_format, damaged


def to_bytes(record: dict[str, Any], use_safetensors: bool = False) -> bytes:
    """Serialise a record; its tensors may be on any device."""
    tensors: dict[str, Tensor] = {}
    tensors["header"] = _byte_tensor(json.dumps(_encode(record, tensors)).encode())
    tensors["checksum"] = torch.tensor(_checksum(tensors))
    tensors["format_version"] = torch.tensor(FORMAT_VERSION)
    if use_safetensors:
        from safetensors.torch import save

        return save(tensors)
    torch.save(tensors, buffer := io.BytesIO())
    return buffer.getvalue()


def from_bytes(content: bytes, use_safetensors: bool = False) -> dict[str, Any]:
    """Read a model's record back, in the current format and with its tensors on the CPU."""
    if use_safetensors:
        from safetensors.torch import load
    try:
        tensors = (
            load(content) if use_safetensors else torch.load(io.BytesIO(content), weights_only=True)
        )
        version = int(tensors.pop("format_version"))
    except Exception as error:  # Each kind of damage surfaces as another kind of exception.
        raise damaged(f"it cannot be read ({type(error).__name__})") from error
    check_format(version)
    if int(tensors.pop("checksum", -1)) != _checksum(tensors):
        raise damaged("its checksum is wrong")
    return upgraded(_decode(json.loads(tensors["header"].numpy().tobytes()), tensors), version)


@contextmanager
def writing(target: Any) -> Iterator[Any]:
    """Give a place to write to that replaces a path only when complete, so a kill loses nothing."""
    if not isinstance(target, str | os.PathLike) or (
        os.path.exists(target) and not os.path.isfile(target)
    ):
        yield target
        return
    path = Path(target).resolve()
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")
    try:
        yield str(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _encode(value: Any, tensors: dict[str, Tensor]) -> Any:
    def hoist(tensor: Tensor) -> str:
        tensors[key := str(len(tensors))] = tensor
        return key

    if isinstance(value, Tensor):
        return {"tensor": hoist(value.detach().cpu().clone(memory_format=torch.contiguous_format))}
    if isinstance(value, np.ndarray) and value.dtype == object:
        return {"objects": value.tolist()}
    if isinstance(value, np.ndarray):
        return {"array": [hoist(_byte_tensor(value.tobytes())), value.dtype.str, value.shape]}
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
        case {"array": [key, dtype, shape]}:
            return np.frombuffer(tensors[key].numpy().tobytes(), dtype).reshape(shape).copy()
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
