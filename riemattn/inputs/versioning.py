"""The version of everything that is saved."""

from typing import Any

FORMAT_VERSION = 4


def check_format(version: Any) -> None:
    """Refuse what a newer release saved, or what no release did."""
    if not isinstance(version, int) or version < 1:
        raise damaged("it has no format version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in format version {version} by a newer riemattn; this one reads "
            f"up to version {FORMAT_VERSION}. Upgrade riemattn."
        )


def damaged(reason: str) -> ValueError:
    """Make the error for a file that cannot be read."""
    return ValueError(
        f"The saved model is damaged, or is not a riemattn model: {reason}. Restore it from a "
        "copy, or fit and save it again."
    )
