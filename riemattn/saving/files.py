"""Read and write paths and open files alike, so that a kill loses nothing."""

import os
import shutil
import uuid
from pathlib import Path
from typing import IO, Any

File = str | os.PathLike | IO[Any]


def is_on_disk(source: File | None) -> bool:
    """Tell whether there is a file at a path, which can be read without using it up."""
    return isinstance(source, str | os.PathLike) and os.path.isfile(source)


def read(source: File) -> bytes:
    """Read a path or a binary file."""
    return Path(source).read_bytes() if isinstance(source, str | os.PathLike) else source.read()


def write(target: File, content: bytes | str) -> None:
    """Write to a file, or to a path, which is replaced only once the new content is complete."""
    if not isinstance(target, str | os.PathLike):
        target.write(content)
        return
    path = Path(target).resolve()
    content = content.encode() if isinstance(content, str) else content
    if os.path.exists(target) and not os.path.isfile(target):  # Such as the null device.
        Path(target).write_bytes(content)
        return
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")
    try:
        if path.exists():  # Private from the start, and then as the file that it replaces.
            draft.touch(mode=0o600)
        draft.write_bytes(content)
        if path.exists():
            shutil.copymode(path, draft)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise
    try:
        draft.replace(path)
    except OSError as error:  # On Windows, while another process has the file open.
        raise type(error)(
            f"Could not replace {path} ({error}). The new content is kept in {draft}. Close any "
            "program that has the file open, and rename that or save again."
        ) from error
