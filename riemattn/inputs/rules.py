"""Constraints on the values of settings and arguments.

A ``Rule`` both checks a value and describes what it allows, so the error message and the generated
docstring of a setting always agree with the check. The estimators attach rules to their settings through
``settings.setting``, and other code calls ``Rule.check`` directly.
"""

import difflib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Rule:
    """A set of allowed values, as a ``description`` for users and a predicate ``allows``.

    ``a | b`` is the rule that allows whatever ``a`` or ``b`` allows.
    """

    description: str
    allows: Callable[[Any], bool]

    def __or__(self, other: "Rule") -> "Rule":
        return Rule(
            f"{self.description} or {other.description}",
            lambda value: self.allows(value) or other.allows(value),
        )

    def check(self, name: str, value: object) -> None:
        """Raise a ValueError that names the setting if ``value`` is not allowed."""
        if not self.allows(value):
            raise ValueError(f"`{name}` must be {self.description}; got {value!r}.")


def integer(low: int = 1, high: int | None = None) -> Rule:
    """Allow integers from ``low`` to ``high``, both included. Booleans are refused."""
    return Rule(
        f"int >= {low}" if high is None else f"int in [{low}, {high}]",
        lambda value: (
            _is_number(value, Integral) and value >= low and (high is None or value <= high)
        ),
    )


def real(low: float, high: float = math.inf, ends: str = "[)") -> Rule:
    """Allow numbers in an interval. ``ends`` has its two brackets: square if closed, round if open."""

    def allows(value: Any) -> bool:
        if not _is_number(value, Real):
            return False
        is_at_closed_end = (value, ends[0]) == (low, "[") or (value, ends[1]) == (high, "]")
        return low < value < high or is_at_closed_end

    if high == math.inf:
        return Rule(f"float {'>=' if ends[0] == '[' else '>'} {low:g}", allows)
    return Rule(f"float in {ends[0]}{low:g}, {high:g}{ends[1]}", allows)


def one_of(*options: str) -> Rule:
    """Allow any of the strings ``options``."""
    listed = ", ".join(f'"{option}"' for option in options)
    return Rule(
        listed if len(options) == 1 else f"{{{listed}}}",
        lambda value: isinstance(value, str) and value in options,
    )


def instance(description: str, *types: type) -> Rule:
    """Allow instances of any of ``types``."""
    return Rule(description, lambda value: isinstance(value, types))


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence for an error: the known name closest to a misspelt one, or else all of them."""
    known = sorted(known)
    close = difflib.get_close_matches(name, known, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(known)}."


def _is_number(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


AUTO = one_of("auto")
NONE = Rule("None", lambda value: value is None)
BOOLEAN = instance("bool", bool, np.bool_)
CALLABLE = Rule("callable", callable)
POSITIVE = real(0, ends="()")
FRACTION = real(0, 1)
