"""Checks of plain arguments, with messages that name the argument."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def whole_number(value: Any, label: str, minimum: int = 1) -> int:
    """Return `value` if it is an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{label} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def positive(value: Any, label: str) -> float:
    """Return `value` if it is a finite number above zero."""
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{label} must be a positive, finite number, not {value!r}.")
    return float(value)


def one_of(value: Any, options: Collection[str], label: str) -> str:
    """Return `value` if it is among the options."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{label} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value
