"""Read and write paths and open files alike, so that a kill loses nothing."""

import os
import uuid
from pathlib import Path
from typing import Any


def read(source: Any) -> bytes:
    """Read a path or a binary file."""
    return source.read() if hasattr(source, "read") else Path(source).read_bytes()


def write(target: Any, content: bytes | str) -> None:
    """Write to a file, or to a path, which is replaced only once the new content is complete."""
    if hasattr(target, "write"):
        target.write(content)
        return
    path = Path(target).resolve()
    content = content.encode() if isinstance(content, str) else content
    if os.path.exists(target) and not os.path.isfile(target):  # Such as the null device.
        Path(target).write_bytes(content)
        return
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
