"""The two methods by which every fitted part of a model is saved and restored."""

from typing import Any, Self

# Plain values, arrays and tensors by name, nested in any way: what a saved file or a pickle can hold.
SavedState = dict[str, Any]


class FittedPart:
    """Something that a fit has learned. The defaults suit a dataclass of plain values and arrays.

    A part that needs its settings in order to work, such as a cleaner, restores into an instance
    that has those settings. Its ``restored`` is then an ordinary method.
    """

    def get_state(self) -> SavedState:
        """Give all that was learned, as nested plain values and arrays."""
        return dict(vars(self))

    @classmethod
    def from_state(cls, saved: SavedState) -> Self:
        """Make the part again from the result of :meth:`get_state`."""
        return cls(**saved)
