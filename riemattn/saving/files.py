"""Read and write paths and open files alike, for ``save_params``, ``load_params`` and ``OnlineDecoder``.

A path is written atomically, so a process that is killed while saving leaves the old file intact.
"""

import os
import shutil
import uuid
from pathlib import Path
from typing import IO, Any

File = str | os.PathLike | IO[Any]


def is_on_disk(source: File | None) -> bool:
    """Check whether ``source`` is the path of an existing file, which reading does not consume."""
    return isinstance(source, str | os.PathLike) and os.path.isfile(source)


def read(source: File) -> bytes:
    """Return the content of a path or of an open binary file."""
    return Path(source).read_bytes() if isinstance(source, str | os.PathLike) else source.read()


def write(target: File, content: bytes | str) -> None:
    """Write to an open file, or to a path, which is replaced only once the new content is complete."""
    if not isinstance(target, str | os.PathLike):
        target.write(content)
        return
    path = Path(target).resolve()
    content = content.encode() if isinstance(content, str) else content
    if os.path.exists(target) and not os.path.isfile(target):  # Such as the null device.
        Path(target).write_bytes(content)
        return
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")
    try:
        # When replacing a file, keep the new content private until it gets that file's permissions.
        if path.exists():
            temporary.touch(mode=0o600)
        temporary.write_bytes(content)
        if path.exists():
            shutil.copymode(path, temporary)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise
    try:
        temporary.replace(path)
    except OSError as error:  # On Windows, while another process has the file open.
        raise type(error)(
            f"Could not replace {path} ({error}). The new content is kept in {temporary}. Close any "
            "program that has the file open, and rename that or save again."
        ) from error
