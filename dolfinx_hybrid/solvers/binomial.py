"""The states of a loop in reverse order, in a fixed amount of memory.

This is Griewank's binomial checkpointing: with c states kept and no step taken more than r times,
(c + r)! / (c! r!) states can be gone through backwards.
"""

from collections.abc import Callable, Iterator
from math import comb
from typing import Generic, TypeVar

S = TypeVar("S")

_DEEPEST = 200  # checkpoints within one another, since each is a level of recursion


class Checkpoints(Generic[S]):
    """Keeps all the states of a sweep if they fit in so many `slots`, and else some.

    Args:
        advance: Gives state n from its number and the state before.

    Attributes:
        kept: The states by their numbers, with the first and the last.
    """

    def __init__(self, steps: int, slots: int, advance: Callable[[int, S], S]):
        self.kept: dict[int, S] = {}
        self._steps = steps
        self._advance = advance
        self._free = max(slots // 2, 1)
        self._stride = 1 if steps < slots else -(-steps // self._free)

    def offer(self, n: int, state: S) -> None:
        """Show it the next state of the sweep."""
        if n % self._stride == 0 or n == self._steps:
            self.kept[n] = state

    def backwards(self, last: int) -> Iterator[S]:
        """The states from this one down to the first."""
        for first in [n for n in reversed(self.kept) if n <= last]:
            yield from self._down(self.kept[first], first, last, self._free)
            last = first - 1

    def _down(self, state: S, first: int, last: int, slots: int) -> Iterator[S]:
        while last - first > slots:
            slots = min(slots, _DEEPEST)
            middle = first + _stretch(last - first + 1, slots)
            later = state
            for n in range(first + 1, middle + 1):
                later = self._advance(n, later)
            yield from self._down(later, middle, last, slots - 1)
            last = middle - 1
        states = [state]
        for n in range(first + 1, last + 1):
            states.append(self._advance(n, states[-1]))
        while states:
            yield states.pop()


def _stretch(states: int, slots: int) -> int:
    """The steps to take before the next checkpoint."""
    repeats = 1
    while comb(slots + repeats, slots) < states:
        repeats += 1
    return max(1, states - comb(slots - 1 + repeats, repeats))
