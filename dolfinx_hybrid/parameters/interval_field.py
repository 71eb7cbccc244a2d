"""Interval fields: one independent interval in each cell, or for each cell tag."""

from functools import cached_property
from typing import Any

import numpy as np

from .._typing import Array, Selection
from .base import between
from .field import Field, TaggedField
from .sources import Intervals


class IntervalField(Field):
    """A field that lies between two bound functions, independently in each cell. Collective.

    Args:
        mesh: The mesh.
        lower, upper: The bound functions: each a number, a callable of `x` as
            `Function.interpolate` takes, a UFL expression or a Function. The limits in a cell
            are their averages over it.
        name: Its name in results and messages.
    """

    cellwise = True

    def __init__(self, mesh: Any, lower: Any, upper: Any, name: str | None = None):
        super().__init__(mesh, name, "IntervalField")
        low = self.cells.averages(lower, f"{self.title}: lower")
        high = self.cells.averages(upper, f"{self.title}: upper")
        self.cells.require(
            low - high <= 1e-14 * np.abs(high),  # two ways to write one function differ by this
            f"{self.title}: lower exceeds upper",
            lambda cell: (
                f"{low[cell]:.6g} > {high[cell]:.6g}. Swap the bounds or check the bound functions."
            ),
        )
        self._lower, self._upper = np.minimum(low, high), high
        self.interval_size = self.entries
        self.reset()

    @staticmethod
    def by_tag(
        mesh: Any, tags: Any, lower: Any, upper: Any, name: str | None = None
    ) -> "IntervalField":
        """One independent interval for each cell tag: a member, a region. Collective.

        `lower` and `upper` are each one number, or a dict of numbers by tag.
        """
        return _TaggedIntervalField(mesh, tags, lower, upper, name)

    @cached_property
    def lower(self) -> Any:
        """The lower limit in each cell, as a Function. Collective."""
        return self.cells.function(self.limits(None)[0][0], f"{self.name} lower")

    @cached_property
    def upper(self) -> Any:
        """The upper limit in each cell, as a Function. Collective."""
        return self.cells.function(self.limits(None)[1][0], f"{self.name} upper")

    def values(self, xi: Array | None, t: Array, at: Selection = slice(None)) -> Array:
        return between(self._lower[at], self._upper[at], t[:, at])

    def pullback(self, xi: Array | None, t: Array, gradient: Array) -> Array:
        return gradient * (self._upper - self._lower)


class _TaggedIntervalField(TaggedField, IntervalField):
    cellwise = False

    def __init__(self, mesh: Any, tags: Any, lower: Any, upper: Any, name: str | None):
        Field.__init__(self, mesh, name, "IntervalField")
        places = self._read_tags(tags)
        ends = self._for_each_tag(lower, "lower"), self._for_each_tag(upper, "upper")
        if not all(np.ndim(value) == 0 for end in ends for value in end):
            raise ValueError(f"{self.title}: a bound must be one number, or a dict of them by tag.")
        self._draw_on(Intervals(*ends, self.title, [f"tag {tag}" for tag in self.tags]), places)
