"""Interval fields: one independent interval in each cell, or for each cell tag."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from .._checks import positive
from .._typing import Array, Selection
from .base import between
from .cells import Cells
from .envelope import Limits, envelope_of
from .escapes import inherited
from .field import Field, TaggedField
from .interval_grid import blending
from .readings import Request, readings_of
from .region import domain_of, inside
from .sources import Intervals


class IntervalField(Field):
    """A field that lies between two bound functions, independently in each cell. Collective.

    Args:
        mesh: The mesh.
        lower, upper: The bound functions: each a number, a callable of `x` as
            `Function.interpolate` takes, a UFL expression or a Function. The limits in a cell
            are their averages over it.
        name: Its name in results and messages.
        length: The distance that the field needs to go from one bound to the other. The cells are
            then no longer independent.
        cells: This rank's numbers of the cells in which it varies. Elsewhere it is the midpoint.
    """

    cellwise = True
    _blending: Any = None

    def __init__(
        self,
        mesh: Any,
        lower: Any,
        upper: Any,
        name: str | None = None,
        *,
        length: float | None = None,
        cells: Any = None,
    ):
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
        low = np.minimum(low, high)
        varies = inside(domain_of(self.cells, cells, self.title))
        self._lower, self._upper = np.where(varies, [low, high], between(low, high, 0.5))
        self.interval_size = self.entries
        if length is not None:
            self._blending = blending(
                self.cells, positive(length, f"{self.title}: length"), self.title
            )
        if self._blending is not None:
            self.cellwise, self.interval_size = False, self._blending.shape[1]
        self.spatial = length is not None
        self.frozen = inherited(self, lower, upper)
        self.reset()

    @staticmethod
    def from_measurements(
        mesh: Any,
        source: Any = None,
        values: Any = None,
        *,
        margin: float = 0.0,
        floor: float | None = None,
        ceiling: float | None = None,
        length: float | None = None,
        name: str | None = None,
        column: str | int | None = None,
        coordinates: Sequence[str | int] | None = None,
        scale: float | Sequence[float] = 1,
        missing: Iterable[float | str] = (),
        decimal: str | None = None,
        sheet: str | int | None = None,
        points: Any = None,
    ) -> "IntervalField":
        """A smooth envelope that holds every reading. Collective.

        Printing its `.measured` says what was read, and `.measured.plot()` draws it.

        Args:
            source, values: Points of shape (n, dimension) and n values. Or `source` alone is a
                DataFrame, or the path of a text file, a Geo-EAS file or an .xlsx workbook.
            margin: More room on both sides, in the unit of the values.
            floor, ceiling: What the field can never pass. If no reading is negative, the floor is
                zero by default.
            column, coordinates: The names of the table's columns, or their numbers from 0, where
                those are unclear.
            scale: What takes the coordinates to the mesh's unit: a factor, or one for each.
            missing: Further numbers and words that stand for a missing value.
            decimal, sheet: The file's decimal mark and the workbook's sheet, where unclear.
            points: Another name for `source`.

        Example:
            >>> t = IntervalField.from_measurements(mesh, "scan.xlsx", column="t", scale=1e-3)
        """
        cells, title = Cells.of(mesh), f"IntervalField {name or 'from measurements'!r}"
        if not 0 <= margin < np.inf:
            raise ValueError(f"{title}: margin must be finite and not negative, not {margin!r}.")
        request = Request(
            source, values, points, column, coordinates, scale, missing, decimal, sheet
        )
        readings = readings_of(cells, request, title)
        limits = Limits.of(readings, floor, ceiling, title)
        measured, trend = envelope_of(cells, readings, margin, limits)
        lower, upper = (cells.function(end, "bound") for end in measured.ends(trend))
        field = IntervalField(mesh, lower, upper, name, length=length)
        field.measured = measured
        return field

    @staticmethod
    def by_tag(
        mesh: Any, tags: Any, lower: Any, upper: Any, name: str | None = None
    ) -> "IntervalField":
        """One independent interval for each cell tag: a member, a region. Collective.

        `lower` and `upper` are each one number, or a dict of numbers by tag.
        """
        return _TaggedIntervalField(mesh, tags, lower, upper, name)

    def altered(self) -> bool:
        shown = {
            k: vars(self)[key] for k, key in enumerate(("lower", "upper")) if key in vars(self)
        }
        return not all(
            isinstance(f, fem.Function)
            and np.array_equal(f.x.array[self.cells.dofs], self.limits(None)[k][0])
            for k, f in shown.items()
        )

    @cached_property
    def lower(self) -> Any:
        """The lower limit in each cell, as a Function. Collective."""
        return self.cells.function(self.limits(None)[0][0], f"{self.name} lower")

    @cached_property
    def upper(self) -> Any:
        """The upper limit in each cell, as a Function. Collective."""
        return self.cells.function(self.limits(None)[1][0], f"{self.name} upper")

    def values(self, xi: Array | None, t: Array, at: Selection = slice(None)) -> Array:
        shares = t[:, at] if self._blending is None else (self._blending[at] @ t.T).T.clip(0, 1)
        return between(self._lower[at], self._upper[at], shares)

    def pullback(self, xi: Array | None, t: Array, gradient: Array) -> Array:
        slopes = gradient * (self._upper - self._lower)
        return slopes if self._blending is None else slopes @ self._blending


class _TaggedIntervalField(TaggedField, IntervalField):
    cellwise = False

    def __init__(self, mesh: Any, tags: Any, lower: Any, upper: Any, name: str | None):
        Field.__init__(self, mesh, name, "IntervalField")
        places = self._read_tags(tags)
        ends = self._for_each_tag(lower, "lower"), self._for_each_tag(upper, "upper")
        if not all(np.ndim(value) == 0 for end in ends for value in end):
            raise ValueError(f"{self.title}: a bound must be one number, or a dict of them by tag.")
        self._draw_on(Intervals(*ends, self.title, [f"tag {tag}" for tag in self.tags]), places)
        self.frozen = inherited(self)
