"""Which columns hold the coordinates, and which the values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .numerals import is_gap, is_number, starts_as_number
from .table import Row, Table

Key = str | int

_LENGTHS = "mm|cm|km|m|ft|in|um|µm|μm"
_PLACE = (
    "loc|location|co ?ord|co ?ordinates?|coords|koordinate|pos|position|collar|utm|axis|points?|"
    "node|mid|centre|center|centroid|global|local|grid"
)
_UPWARDS, _DOWNWARDS = "elevation|elev|altitude|height|level|rl|höhe", "depth|tvd|tiefe"
# For each axis, from the surest name to the least sure. The last takes any words after the name.
_AXES = [
    [
        letter,
        rf"({letter} ?({_PLACE})|({_PLACE}) ?{letter}|(points|coordinates|coords) ?{k}|{usual})"
        rf"( ({_LENGTHS}))?|{letter} ({_LENGTHS})",
        rf"({rare})( ({_LENGTHS}))?",
        rf"({letter}( ?({_PLACE}))?|{usual}) .*",
    ]
    for k, (letter, usual, rare) in enumerate(
        [
            ("x", "(utm )?(easting|east)|rechtswert", "distance|chainage|offset"),
            ("y", "(utm )?(northing|north)|hochwert", "y"),
            ("z", "z", f"({_UPWARDS}|{_DOWNWARDS})( below .*)?"),
        ]
    )
]
_LABEL = re.compile(
    r"(.* )?(id|no|nr|number|index|name|label)|(bh|f|g|u|object|hole|well|point|sample|node)id|"
    r"|idx|num|row|point|pt|sample|specimen|well|hole|borehole|bh|station|site|node|unnamed \d+|"
    r"vtk.*|notes?|comments?|remarks?|date"
)
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}(\b|T).*|\d{1,2}:\d\d\b.*")
_LEAST_COUNT = 8  # rows, before whole numbers in a row are taken for a count


@lru_cache(maxsize=4096)
def stem(name: str) -> str:
    """A column's name in lower case, without its unit and punctuation."""
    bare = re.split(r"[(\[{/]| in ", name.strip(' \t\xa0#"\ufeff'))[0]
    return " ".join(re.findall(r"[^\W_]+", bare.casefold()))


def length_unit(name: str) -> str | None:
    """The unit of length that ends a column's name."""
    found = re.search(rf"[(\[/_ ]\s*({_LENGTHS})\s*[)\]]?\s*$", name)
    return found[1] if found else None


def is_depth(name: str) -> bool:
    return bool(re.match(rf"({_DOWNWARDS})\b", stem(name)))


def is_coordinate(name: str) -> bool:
    """Whether a name is surely that of a place along some axis."""
    return any(re.fullmatch(pattern, stem(name)) for axis in _AXES for pattern in axis[:3])


def is_note(name: str) -> bool:
    return bool(re.match("note|comment|remark", stem(name)))


def is_label(name: str) -> bool:
    """Whether a name is that of a column which tells rows apart, or has none."""
    return bool(_LABEL.fullmatch(stem(name)))


def holds_text(cells: Row) -> bool:
    """Whether some cells of a column are words or dates, and none a quantity."""
    filled = [cell for cell in cells if not is_gap(cell)]
    return bool(filled) and not any(starts_as_number(x) and not _DATE.fullmatch(x) for x in filled)


def counts_rows(cells: Row) -> bool:
    """Whether the numbers of a column go up in ones."""
    whole = [int(match[1]) for x in cells if (match := re.fullmatch(r"(\d{1,15})([.,]0*)?", x))]
    enough = len(whole) >= max(_LEAST_COUNT, sum(map(is_number, cells)))
    return enough and bool(np.all(np.diff(whole) == 1))


def named(names: Row, key: Key) -> list[int]:
    """The places of the columns that a name or a number fits best."""
    if not isinstance(key, str):
        return [key % len(names)] if -len(names) <= key < len(names) else []
    wanted, short = key.strip(), stem(key)
    for fits in (
        lambda name: name == wanted,
        lambda name: name.casefold() == wanted.casefold(),
        lambda name: re.match(rf"{re.escape(wanted)}\s*[(\[/]", name),
        lambda name: short and stem(name) == short,
        lambda name: short and stem(name).startswith(f"{short} "),
    ):
        if found := [k for k, name in enumerate(names) if fits(name.strip())]:
            return found
    return []


def along(names: Row, axis: int, but: Sequence[int] = ()) -> list[int]:
    """The places of the columns whose names fit an axis best."""
    stems = {k: stem(name) for k, name in enumerate(names) if k not in but}
    for pattern in _AXES[axis]:
        if found := [k for k, name in stems.items() if re.fullmatch(pattern, name)]:
            return found
    return []


@dataclass(frozen=True)
class Wanted:
    """What is looked for in a table.

    Attributes:
        size: The number of the mesh's coordinates.
        spanned: How many of those are needed: a flat mesh may lack the last.
        coordinates, column: The columns that the user has named.
    """

    size: int
    spanned: int
    coordinates: Sequence[Key] | None = None
    column: Key | None = None

    def axes_in(self, names: Row) -> list[list[int]] | None:
        """For each coordinate the columns that might hold it, if the names have them all."""
        if self.coordinates is not None:
            found = [named(names, key) for key in self.coordinates]
            return found if all(found) else None
        values = named(names, self.column) if self.column is not None else []
        found = [along(names, axis, values if len(values) == 1 else ()) for axis in range(3)]
        if not found[0] and not found[1]:
            found[:2] = [[k for k, name in enumerate(names) if stem(name) == x] for x in "en"]
            found[:2] = found[:2] if all(found[:2]) else [[], []]
        for count in (self.size, self.spanned):
            if all(found[:count]) and len(names) > count:
                return found[:count]
        present = [places for places in found if places]  # a section, or a borehole
        return present if len(present) == self.spanned < len(names) else None

    def is_header(self, names: Row) -> bool:
        """Whether a row names the coordinates."""
        by_number = any(not isinstance(key, str) for key in self.coordinates or ())
        return not by_number and self.axes_in(names) is not None

    def axes(self, table: Table) -> list[int]:
        """The places of the coordinates."""
        where, names = table.at(table.header), table.names
        found = self.axes_in(names)
        if found is None and self.coordinates is None and not any(names):
            if len(names) - 1 in (self.size, self.spanned):
                values = named(names, -1 if self.column is None else self.column) or [
                    len(names) - 1
                ]
                return [k for k in range(len(names)) if k not in values]
            raise ValueError(
                f"{where} has no header, and {len(names)} columns for {self.size} coordinates and "
                "a value. Give their numbers, from 0, with coordinates= and column=."
            )
        if found is None:
            wanted = list(self.coordinates or "xyz"[: self.spanned])
            raise ValueError(
                f"{where}: {_listed(table)} do not hold the coordinates {wanted} and a value. Name "
                "the coordinates' columns with coordinates=."
            )
        for axis, places in zip("xyz", found, strict=False):
            if len(places) > 1:
                raise ValueError(
                    f"{where}: {' and '.join(map(table.called, places))} could each be {axis}. "
                    "Name the coordinates' columns, or their numbers from 0, with coordinates=."
                )
        if len(set(axes := [places[0] for places in found])) < len(axes):
            raise ValueError(f"{where}: coordinates= names one column twice.")
        return axes

    def values(self, table: Table, axes: list[int]) -> int:
        """The place of the values."""
        where = table.at(table.header)
        if self.column is None:
            found = _likely_values(table, axes)
        elif not (found := named(table.names, self.column)):
            raise ValueError(f"{where}: column={self.column!r} is none of {_listed(table)}.")
        elif not (found := [k for k in found if k not in axes]):
            raise ValueError(f"{where}: column={self.column!r} is one of the coordinates.")
        if len(found) > 1:
            raise ValueError(
                f"{where}: the values could be {' or '.join(map(table.called, found))}. Name their "
                "column, or its number from 0, with column=."
            )
        if not found:
            raise ValueError(
                f"{where}: {_listed(table)} seem to hold only coordinates and labels. Name the "
                "column of values with column=."
            )
        return found[0]


def _listed(table: Table) -> str:
    if not any(table.names):
        return f"its {len(table.names)} columns without a header"
    return f"the columns {table.names}"


def _likely_values(table: Table, axes: list[int]) -> list[int]:
    names = table.names
    others = [k for k in range(len(names)) if k not in axes]
    if not any(names):
        return others
    if plain := [k for k in others if stem(names[k]) == "value"]:
        return plain
    found = [k for k in others if not is_label(names[k]) and not holds_text(table.sampled(k))]
    found = [k for k in found if not counts_rows(table.sampled(k))] or found
    # A coordinate that the mesh lacks is the value only if nothing else is, as in "x, y, z".
    spare = [k for k in found if any(re.fullmatch(p, stem(names[k])) for x in _AXES for p in x[:2])]
    return [k for k in found if k not in spare] or found
