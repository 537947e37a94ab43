"""The version of everything that is saved."""

from typing import Any

VERSION = "0.3.0"
FORMAT_VERSION = 6
# What every pickle holds beside its own state.
STAMP = {"format_version": FORMAT_VERSION, "riemattn_version": VERSION}


def without_version_stamp(state: dict[str, Any]) -> dict[str, Any]:
    """Check the format of a pickle's state, and give the rest of it."""
    check_format(state.get("format_version"))
    return {name: value for name, value in state.items() if name not in STAMP}


def check_format(version: object) -> int:
    """Give back a format version, unless it is of a newer release or of none."""
    if not isinstance(version, int) or version < 1:
        raise damaged_file_error("it has no format version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in format version {version} by a newer riemattn; this one reads "
            f"up to version {FORMAT_VERSION}. Upgrade riemattn."
        )
    return version


def damaged_file_error(reason: str) -> ValueError:
    """Make the error for a file that cannot be read."""
    return ValueError(
        f"The saved model is damaged, or is not a riemattn model: {reason}. Restore it from a "
        "copy, or fit and save it again."
    )
