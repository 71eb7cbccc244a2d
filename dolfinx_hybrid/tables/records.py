"""The readings in a table: its rows of numbers, apart from gaps, titles and summaries."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from .._typing import Array
from .columns import Wanted, holds_text, is_label, is_note, length_unit, stem
from .doubts import doubts_of_columns, doubts_of_notes
from .numerals import is_number, numbers_in, shown_decimal, starts_as_number, with_mark
from .sheets import frame_table, is_frame, workbook_table
from .summaries import SUMMARY, summaries
from .table import Part, Row, Table
from .text import text_table

MOST_BYTES = 1_000_000_000
_MOST_LABELS = 4  # columns, in which the name of a summary is looked for


@dataclass
class Records:
    """Points and values as they were given, and what became of the other rows.

    Attributes:
        columns: The names of the coordinates and of the values.
        lines: Each row's number in the source.
        skipped: The number of other rows, by their kind.
        doubts: What the user should be warned of.
    """

    source: str
    columns: list[str]
    points: Array
    values: Array
    lines: Array
    counts_in: str = "reading"
    skipped: Counter[str] = field(default_factory=Counter)
    doubts: list[str] = field(default_factory=list)

    def at(self, row: Any) -> str:
        """A row's place in the source, for a message."""
        return f"{self.source}, {self.counts_in} {self.lines[row]}"

    def skip(self, rows: Array, kind: str) -> None:
        """Leave out the rows of a mask, and count them."""
        if rows.any():
            self.skipped[kind] += int(rows.sum())
            self.points, self.values, self.lines = (
                x[~rows] for x in (self.points, self.values, self.lines)
            )


def is_table(source: Any) -> bool:
    return isinstance(source, str | PathLike) or is_frame(source)


def table_of(source: Any, wanted: Wanted, sheet: str | int | None = None) -> Table:
    """The table in a DataFrame or a file, whatever that is called."""
    data = b""
    if not is_frame(source):
        if Path(source).stat().st_size > MOST_BYTES:
            raise ValueError(f"{source} is over {MOST_BYTES // 10**9} GB. Thin the readings out.")
        data = Path(source).read_bytes()
    if data.startswith(b"PK\x03\x04"):
        return workbook_table(str(source), data, wanted, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{source} is an .xls or a locked workbook. Save it as .xlsx or CSV.")
    if sheet is not None:
        raise ValueError("sheet= is for a workbook, and the source is none.")
    return frame_table(source) if is_frame(source) else text_table(str(source), data, wanted)


def records_of(
    table: Table, wanted: Wanted, decimal: str | None = None, gaps: Collection[str] = ()
) -> Records:
    """The rows that have a point and a value. `gaps` are further words for a missing value."""
    axes = wanted.axes(table)
    numeric = [*axes, wanted.values(table, axes)]
    others = [k for k in range(len(table.names)) if k not in numeric]
    labels = [k for k in others if is_label(table.names[k]) or _mostly_text(table.sampled(k))]
    notes = [k for k in others if k == max(numeric) + 1 and is_note(table.names[k])]
    labels = sorted({*others[:1], *labels[:_MOST_LABELS], *notes})
    doubts = list(doubts_of_columns(table, wanted, numeric))
    decimal = decimal or _shown_in([table.sampled(k) for k in numeric])
    parts = list(table.read(numeric, labels, decimal))
    decimal = decimal or _decimal_mark(table, parts, numeric, doubts)

    doubts += doubts_of_notes(table, parts, notes)

    numbers, lines = [], []
    skipped: Counter[str] = Counter()
    for part in parts:
        found, kinds = _rows_of(table, part, numeric, decimal, gaps, last=part is parts[-1])
        kept = np.ones(len(part.lines), dtype=bool)
        kept[list(kinds)] = False
        # Units and rules above the first reading belong to the header.
        start = kept.argmax() if part is parts[0] and kept.any() else 0
        skipped.update(x for row, x in kinds.items() if x and (x != "of text" or row >= start))
        numbers.append(found[:, kept] if kinds else found)
        lines.append(part.lines[kept] if kinds else part.lines)
    columns = np.hstack(numbers)
    return Records(
        table.source,
        [table.names[k] or f"column {k}" for k in numeric],
        columns[:-1].T,
        columns[-1],
        np.concatenate(lines),
        table.counts_in,
        skipped,
        doubts,
    )


def _rows_of(
    table: Table, part: Part, numeric: list[int], decimal: str, gaps: Collection[str], last: bool
) -> tuple[Array, dict[int, str]]:
    """The numbers of each column, and the kind of each row that is no reading: "" if blank."""
    parsed = [numbers_in(part.columns[k], decimal) for k in numeric]
    numbers = np.array([values for values, _ in parsed])
    words = [{row: x for row, x in found.items() if x not in gaps} for _, found in parsed]
    kinds = {
        row: "with a summary"
        for k, column in part.columns.items()
        if k not in numeric
        for row in summaries(table.names[k], column, k < max(numeric), last)
    }
    for row in sorted(set().union(*words) - set(kinds)):
        said = {k: found[row] for k, found in zip(numeric, words, strict=True) if row in found}
        kinds[row] = _kind_of_row(table, part.lines[row], numbers[:, row], said, numeric, decimal)
    empty = np.isnan(numbers)
    blank = empty.all(axis=0)
    for row in np.flatnonzero(empty.any(axis=0)).tolist():
        kinds.setdefault(row, "" if blank[row] else "with a gap")
    return numbers, kinds


def _mostly_text(cells: list[str]) -> bool:
    return holds_text(cells) or 2 * sum(map(is_number, cells)) < len(cells)


def _shown_in(texts: list[Row]) -> str | None:
    """The decimal mark, if some columns leave no doubt of it."""
    for mark in ".,":
        for column in texts:
            if shown := shown_decimal(with_mark(column, mark), mark):
                return shown
    return None


def _decimal_mark(table: Table, parts: list[Part], numeric: list[int], doubts: list[str]) -> str:
    """The mark that the numbers show: those that are read, or else those beside them."""
    texts = [(x.lines, y) for x in parts for k in numeric if isinstance(y := x.columns[k], list)]
    if shown := _shown_in([column for _, column in texts]):
        return shown
    beside = [cell for row in table.sample for cell in row]
    shown_beside = {shown_decimal(with_mark(beside, mark), mark) for mark in ".,"} - {None}
    if len(shown_beside) == 1:
        return str(shown_beside.pop())
    for mark, name in (",", "comma"), (".", "point"):
        for lines, column in texts:
            found = with_mark(column, mark)
            if not found or (mark == "." and table.delimiter == ","):
                continue
            row = next(k for k, cell in enumerate(column) if mark in cell and is_number(cell))
            unclear = (
                f"{table.at(lines[row])}: the {name} in {column[row].strip()!r} may mark decimals "
                "or thousands. Say which with decimal=',' or decimal='.'."
            )
            if mark == "," or _hundreds_beside(column, found):
                raise ValueError(unclear)
            if table.delimiter in (";", "\t"):
                doubts.append(f"{unclear} It is taken to mark decimals.")
                return "."
    return "."


def _hundreds_beside(column: list[str], pointed: list[str]) -> bool:
    """Whether whole numbers are far above all those with a point, as 987 is above 1.234."""
    whole = [int(cell) for cell in column[:5000] if re.fullmatch(r"\s*\d{1,3}\s*", cell)]
    return bool(whole) and bool(np.median(whole) > 10 * np.median(np.abs(np.array(pointed, float))))


def _kind_of_row(
    table: Table, line: int, numbers: Array, said: dict[int, str], numeric: list[int], decimal: str
) -> str:
    """Why a row with words in the columns `said` is no reading. If it may be one, raise."""
    if all(k in said for k in numeric):
        _refuse_another_header(table, line, said)
    _refuse_other_units(table, line, {k: said[k] for k in numeric[:-1] if k in said})
    at_point = [said[k] for k in numeric[:-1] if k in said]
    if any(SUMMARY.search(x) for x in at_point):
        return "with a summary"
    if np.isnan(numbers[:-1]).all() and not any(map(starts_as_number, at_point)):
        return "of text"
    if np.isnan(numbers[-1]) and numeric[-1] not in said:
        return "with a gap"
    place, word = next(iter(said.items()))
    remedy = (
        "Give the right one with decimal="
        if is_number(word)
        else f"If it stands for a missing value, add missing=[{word[:40]!r}]"
    )
    raise ValueError(
        f"{table.at(line)}: {word[:40]!r} is not a number with the decimal mark {decimal!r}, under "
        f"{table.called(place)}. {remedy}."
    )


def _refuse_another_header(table: Table, line: int, said: dict[int, str]) -> None:
    """The same header may come again. Another one would change what the cells below it mean."""
    own = {k: table.names[k].casefold() for k in said}
    found = {k: word.lstrip("#\ufeff ").casefold() for k, word in said.items()}
    coordinates = {stem(name) for name in list(own.values())[:-1]} - {""}
    if found != own and coordinates and coordinates <= set(map(stem, found.values())):
        raise ValueError(
            f"{table.at(line)}: another table starts, with the columns {list(said.values())}. "
            "Give each table a file of its own."
        )


def _refuse_other_units(table: Table, line: int, said: dict[int, str]) -> None:
    for k, word in said.items():
        first = (length_unit(f" {x}") for x in [table.names[k], *table.sampled(k)[:1]])
        before, unit = next(filter(None, first), None), length_unit(f" {word}")
        if before and unit and unit != before and len(word) < 6:
            raise ValueError(
                f"{table.at(line)}: the unit of {table.called(k)} changes from {before} to {unit}. "
                "Give each table a file of its own."
            )
