"""Sums of many UFL expressions."""

from typing import Any


def balanced_sum(parts: list[Any]) -> Any:
    """A sum that stays shallow, since UFL recurses through it."""
    while len(parts) > 1:
        parts = [sum(parts[i + 1 : i + 2], parts[i]) for i in range(0, len(parts), 2)]
    return parts[0]
