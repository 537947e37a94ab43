"""Read the tasks that a folder's ``tasks.py`` defines.

Worker processes import these cached functions by name, so they cannot live in a script.
"""

import functools
import importlib
import sys
from pathlib import Path
from typing import Any


@functools.lru_cache(maxsize=1)
def load(folder: Path, task: str) -> tuple[Any, list]:
    """Read a task and its splits."""
    tasks = import_tasks(folder)
    return tasks.TASKS[task], list(tasks.splits(task))


@functools.cache
def import_tasks(folder: Path) -> Any:
    """Import the folder's ``tasks.py``."""
    if not (folder / "tasks.py").exists():
        sys.exit(f"There is no tasks.py in {folder}. See --help.")
    sys.path.insert(0, str(folder))
    return importlib.import_module("tasks")
