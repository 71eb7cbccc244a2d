"""Signs that a table has been read otherwise than it was meant."""

from collections.abc import Iterator

import numpy as np

from .columns import Wanted, counts_rows, is_coordinate, stem
from .numerals import is_number, numbers_in
from .table import Part, Table


def doubts_of_columns(table: Table, wanted: Wanted, numeric: list[int]) -> Iterator[str]:
    """Of the choice of the `numeric` columns: the coordinates, and then the values."""
    where, (*axes, values) = table.at(table.header), numeric
    guessed = wanted.column is None and stem(table.names[values]) != "value"
    if guessed and counts_rows(table.sampled(values)):
        yield (
            f"{where}: the values in {table.called(values)} go up in ones, as the numbers of rows "
            "do. If they are the readings, say so with column=."
        )
    others = [k for k, name in enumerate(table.names) if k not in numeric and is_coordinate(name)]
    unused = [k for k in others if len(set(table.sampled(k))) > 2]
    if wanted.coordinates is not None or not unused:
        return
    level = [k for k in axes if len(set(table.sampled(k))) == 1]
    rows = [
        row for row in table.sample if len(row) > max(*axes, *unused) and is_number(row[axes[0]])
    ]
    points, places = ({tuple(row[k] for k in own) for row in rows} for own in (axes, axes + unused))
    if len(level) == 1 and _constant(table, level[0]):
        sign = f"{table.called(level[0])} is taken as a coordinate and never changes"
    elif len(places) > 1.5 * len(points):
        sign = f"{', '.join(map(table.called, axes))} are taken as coordinates and seldom change"
    else:
        return
    yield (
        f"{where}: {sign}, while {table.called(unused[0])} does and is not used. Name the mesh's "
        "coordinates with coordinates=."
    )


def _constant(table: Table, place: int) -> bool:
    columns = [part.columns[place] for part in table.read([], [place], None)]
    numbers = np.concatenate([numbers_in(column, ".")[0] for column in columns])
    return len(np.unique(numbers[~np.isnan(numbers)])) == 1


def doubts_of_notes(table: Table, parts: list[Part], notes: list[int]) -> list[str]:
    """A comma inside a number pushes its last digits into an empty column of notes."""
    for part in parts if table.delimiter == "," else ():
        for k in (k for k in notes if isinstance(part.columns[k - 1], list)):
            for line, number, note in zip(
                part.lines, part.columns[k - 1], part.columns[k], strict=True
            ):
                if isinstance(note, str) and note.isdigit() and str(number).strip(" -").isdigit():
                    return [
                        f"{table.at(line)}: {number.strip()} is taken as a number, and {note} as "
                        f"{table.called(k)}. If they are one number, it needs quotes around it."
                    ]
    return []
