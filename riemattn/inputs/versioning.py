"""The versions of the package and of its file format, and the check of a saved model's version.

Saved files and pickled estimators carry both versions, so that loading can refuse a model from a newer
release, and can upgrade one from an older release.
"""

from riemattn.inputs.parts import SavedState

VERSION = "0.4.0"
FORMAT_VERSION = 6
# These entries are added to the state of saved files and of pickled estimators and transformers.
STAMP = {"format_version": FORMAT_VERSION, "riemattn_version": VERSION}


def without_version_stamp(state: SavedState) -> SavedState:
    """Check the format version in a pickle's state, and return the state without the ``STAMP``."""
    check_format(state.get("format_version"))
    return {name: value for name, value in state.items() if name not in STAMP}


def check_format(version: object) -> int:
    """Return a saved format version, or raise an error if it is invalid or too new to read."""
    if not isinstance(version, int) or version < 1:
        raise damaged_file_error("it has no format version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in format version {version} by a newer riemattn; this one reads "
            f"up to version {FORMAT_VERSION}. Upgrade riemattn."
        )
    return version


def damaged_file_error(reason: str) -> ValueError:
    """Return the error to raise for a saved model that cannot be read."""
    return ValueError(
        f"The saved model is damaged, or is not a riemattn model: {reason}. Restore it from a "
        "copy, or fit and save it again."
    )
