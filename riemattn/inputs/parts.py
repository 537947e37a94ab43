"""The two methods by which every fitted part of a model is saved and restored.

The parts are objects such as the cleaner, the classical decoders and the running totals. With a common
interface, ``model.records`` can save them without knowing what they hold.
"""

from typing import Any, Self

# Plain values, arrays and tensors by name, nested in any way: what a saved file or a pickle can hold.
SavedState = dict[str, Any]


class FittedPart:
    """Base class for something that a fit has learned.

    The default methods suit a dataclass of plain values and arrays. A part that also needs its settings,
    such as a cleaner, defines ``from_state`` as an instance method, and restores its state into an
    instance that has those settings.
    """

    def get_state(self) -> SavedState:
        """Return all that was learned, as nested plain values and arrays."""
        return dict(vars(self))

    @classmethod
    def from_state(cls, saved: SavedState) -> Self:
        """Rebuild the part from the result of :meth:`get_state`."""
        return cls(**saved)
