"""Measurements at points, from arrays or a table, and checked against the mesh."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._caller import warn
from .._parallel import collective
from .._typing import Array
from ..tables.codes import judged, usual_codes
from ..tables.columns import Key, Wanted, is_depth, length_unit
from ..tables.numerals import number_of
from ..tables.records import Records, is_table, records_of, table_of
from .cells import Cells

_FAR = 0.25  # of the mesh's longest side, by which a reading may lie outside it
# Ratios of common units, each with the share of every side that readings must then span.
_UNITS = {1000: 0.0, 100: 0.0, 1e6: 0.0, 25.4: 0.5, 10: 0.75}


@dataclass(frozen=True)
class Readings:
    """Measurements, and where they came from. Printing them says what was read.

    Attributes:
        points, values: One row, and one number, for each reading that was kept.
        source: The file.
        columns: The names of the coordinates' columns and, last, of the values'.
        skipped: The number of rows that were left out, for each reason.
        logarithms: Whether `values` are the logarithms of what was read.
    """

    points: Array
    values: Array
    source: str = "The arrays"
    columns: tuple[str, ...] = ()
    skipped: dict[str, int] = field(default_factory=dict)
    logarithms: bool = False

    def __repr__(self) -> str:
        values = np.exp(self.values) if self.logarithms else self.values
        names = self.columns or (*"xyz"[: self.points.shape[1]], "values")
        ranges = [
            f"{name} from {x.min():.8g} to {x.max():.8g}"
            for name, x in zip(names, [*self.points.T, values], strict=True)
        ]
        return (
            f"{self.source}: kept {len(values)} readings, skipped {_listed(self.skipped)}.\n"
            f"  Values: {ranges[-1]}\n  Points: {', '.join(ranges[:-1])}"
        )


def _listed(skipped: dict[str, int]) -> str:
    return ", ".join(f"{n} row{'s' * (n > 1)} {kind}" for kind, n in skipped.items()) or "none"


@dataclass(frozen=True)
class Request:
    """The arguments of `from_measurements` that say what to read. `points` is the source too."""

    source: Any
    values: Any = None
    points: Any = None
    column: Key | None = None
    coordinates: Sequence[Key] | Key | None = None
    scale: float | Sequence[float] = 1
    missing: Iterable[float | str] | float | str = ()
    decimal: str | None = None
    sheet: Key | None = None


def readings_of(cells: Cells, request: Request, title: str) -> Readings:
    """Read on the first rank, and share the readings and the warnings. Collective."""
    box, found = np.array(cells.box), None
    with collective(cells.comm):
        if cells.comm.rank == 0:
            try:
                found = read(request, box)
            except ValueError as error:
                raise ValueError(f"{title}: {error}") from error.__cause__
    readings, doubts = found if found and cells.comm.size == 1 else cells.comm.bcast(found)
    for doubt in doubts:
        warn(f"{title}: {doubt}")
    order = np.lexsort((*readings.points.T, readings.values))  # so that of the rows does not matter
    return replace(readings, points=readings.points[order], values=readings.values[order])


def read(request: Request, box: Array) -> tuple[Readings, list[str]]:
    """The readings for a mesh with the corners `box`, and any doubts about them."""
    words, codes = _missing(request.missing)
    records = _records(request, box, words)
    scale = _scale(request.scale, records.points.shape[1])
    _skip_codes(records, codes, box[:, : len(scale)], scale)
    if not len(records.values):
        raise ValueError(
            f"{records.source} has no readings of {records.columns[-1]!r}. Skipped: "
            f"{_listed(records.skipped)}."
        )
    if not (finite := np.isfinite(records.values) & np.isfinite(records.points).all(axis=1)).all():
        raise ValueError(
            f"{records.at(finite.argmin())} is NaN or infinite. To skip such readings, list the "
            "value in missing=."
        )
    _to_mesh(records, scale, box)
    _check_place(records, box)
    columns, skipped = tuple(records.columns), dict(records.skipped)
    return Readings(
        records.points, records.values, records.source, columns, skipped
    ), records.doubts


def _missing(missing: Any) -> tuple[set[str], list[float]]:
    """The user's words for a gap, and the user's numbers."""
    given = list(missing) if np.iterable(missing) and not isinstance(missing, str) else [missing]
    if not all(isinstance(x, str | Real) for x in given):
        raise ValueError(f"missing= takes numbers and words, not {missing!r}.")
    numbers = [number_of(x, ".") if isinstance(x, str) else float(x) for x in given]
    return {x.strip() for x in given if isinstance(x, str)}, [x for x in numbers if x is not None]


def _records(request: Request, box: Array, words: set[str]) -> Records:
    if (request.source is None) == (request.points is None):
        raise ValueError("give one source: a path, a DataFrame, or the points and their values.")
    source = request.points if request.source is None else request.source
    sides = np.ptp(box, axis=0)
    spanned = 1 + int(np.flatnonzero(sides > 1e-12 * sides.max())[-1])
    if not is_table(source) or (request.values is not None and hasattr(source, "columns")):
        for option in ("column", "coordinates", "decimal", "sheet"):
            if getattr(request, option) is not None:
                raise ValueError(f"{option}= is for a table, but points and values were given.")
        return _from_arrays(source, request.values, len(sides), spanned)
    if request.values is not None:
        raise ValueError("a file holds its own values. Name their column with column=.")
    if request.decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {request.decimal!r}.")
    wanted = Wanted(len(sides), spanned, _coordinates(request, spanned, len(sides)), request.column)
    return records_of(table_of(source, wanted, request.sheet), wanted, request.decimal, words)


def _coordinates(request: Request, least: int, most: int) -> list[Key] | None:
    if not isinstance(request.column, str | Integral | None):
        raise ValueError(f"column= takes one name or number, not {request.column!r}.")
    if (given := request.coordinates) is None:
        return None
    keys: list[Any] = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not least <= len(keys) <= most or not all(isinstance(x, str | Integral) for x in keys):
        raise ValueError(
            f"coordinates= takes a column's name or number for each of the mesh's {most} "
            f"coordinates, not {given!r}."
        )
    return keys


def _from_arrays(points: Any, values: Any, size: int, spanned: int) -> Records:
    x, y = np.array(points, dtype=float), np.array(values, dtype=float)
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or not spanned <= x.shape[1] <= 3 or y.shape != x.shape[:1] or not len(x):
        raise ValueError(
            f"give points of shape (n, {size}) and n values, a DataFrame, or the path of a CSV "
            f"file or a workbook, not the shapes {x.shape} and {y.shape}."
        )
    x = x[:, :size]
    records = Records("The arrays", [*"xyz"[: x.shape[1]], "values"], x, y, np.arange(len(y)))
    if np.ma.isMaskedArray(values):
        records.skip(np.ma.getmaskarray(values), "with a gap")
    return records


def _scale(scale: Any, size: int) -> Array:
    factors = np.ravel(scale)
    if factors.dtype.kind not in "fiu" or len(factors) not in (1, size):
        factors = np.zeros(1)
    if not np.all(np.isfinite(factors) & (factors != 0)):
        raise ValueError(
            f"scale takes a number that is not zero, or one for each of {size} coordinates, not "
            f"{scale!r}."
        )
    return factors * np.ones(size)


def _outside(points: Array, box: Array) -> Array:
    """How far each coordinate lies outside a box, over the longest side."""
    return np.maximum(box[0] - points, points - box[1]) / np.ptp(box, axis=0).max()


def _skip_codes(records: Records, given: list[float], box: Array, scale: Array) -> None:
    for code in given:
        same = np.isclose(records.values, code, rtol=1e-7, atol=0, equal_nan=True)
        records.skip(same, f"with the code {code:g}")
    sure, unsure = judged(records.values)
    for code in sure:
        records.skip(records.values == code, f"with the code {code:g}")
    for code in unsure:
        records.doubts.append(
            f"{records.at(np.argmax(records.values == code))}: {code:g} is taken as a reading. If "
            f"it stands for a missing one, add missing=[{code:g}]."
        )
    # A coordinate that lies on the mesh is no code, and nor is one among others like it.
    for axis, margin in itertools.product(range(len(scale)), (_FAR, 0.01)):
        x = records.points[:, axis]
        reach = box[:, axis] + margin * np.ptp(box, axis=0).max() * np.array([-1, 1])
        low, high = np.sort(reach / scale[axis])
        if (far := (x < low) | (x > high)).any():
            coded = far & (usual_codes(x) | np.isin(x, given))
            if np.array_equal(coded, far):
                records.skip(coded, "with a code for a coordinate")


def _to_mesh(records: Records, scale: Array, box: Array) -> None:
    """Scale the points, turn depths downwards on a mesh below zero, and add a flat mesh's level."""
    units = {length_unit(name) for name in records.columns[:-1]} - {None}
    if len(units) > 1 and not np.ptp(np.abs(scale)):
        records.doubts.append(
            f"{records.source}: the coordinates {records.columns[:-1]} are in different units, "
            "which are not converted. Give scale= a factor for each."
        )
    points = records.points
    points *= scale
    for axis, name in enumerate(records.columns[:-1]):
        below = box[1, axis] <= 1e-9 * -box[0, axis]
        if is_depth(name) and below and points[:, axis].min() >= 0 < points[:, axis].max():
            points[:, axis] *= -1
            records.columns[axis] = f"minus {name}"
    if lacking := box.shape[1] - len(scale):
        points = np.column_stack([points, np.tile(box[0, -lacking:], (len(points), 1))])
        records.columns[-1:-1] = "xyz"[len(scale) : box.shape[1]]
    records.points = points


def _check_place(records: Records, box: Array) -> None:
    points = records.points
    extent = np.array([[x.min(), x.max()] for x in points.T]).T
    spans = f"the mesh spans {box[0].tolist()} to {box[1].tolist()}"
    if _outside(extent, box).max() > _FAR:
        row = np.argmax(_outside(points, box).max(axis=1) > _FAR)
        raise ValueError(
            f"{records.at(row)}: readings lie far outside the mesh, such as "
            f"{points[row].tolist()}, while {spans}. Are they in other units? "
            "scale= multiplies the coordinates."
        )
    lie = f"the readings lie from {extent[0].tolist()} to {extent[1].tolist()}, while {spans}"
    if factor := next(_fitting_factors(extent, box), None):
        records.doubts.append(
            f"{records.source}: {lie}. Are they in other units? With {factor:g} times their "
            "coordinates they would spread over it, which scale= does."
        )
    elif _outside(extent, box).max() > 0.01 < _outside(points, box).max(axis=1).min():
        records.doubts.append(
            f"{records.source}: no reading is on the mesh: {lie}. Check coordinates= and scale=."
        )


def _fitting_factors(extent: Array, box: Array) -> Iterator[float]:
    """Those changes of unit that would spread readings of this extent over the mesh."""
    sides = np.ptp(box, axis=0)
    for factor, least in _UNITS.items():
        shares = factor * np.ptp(extent, axis=0)[sides > 0] / sides[sides > 0]
        fits = _outside(factor * extent, box).max() < 0.05
        if fits and shares.max() > 0.2 and shares.min() >= least:
            yield factor
