"""Workbooks and DataFrames."""

import io
import warnings
import zipfile
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from .._typing import Array
from .columns import Wanted, named
from .numerals import is_number
from .table import HEAD, SAMPLE, Column, Part, Row, Table

_MOST_UNPACKED = 2_000_000_000  # bytes


def _cell(value: Any) -> str:
    """A cell as text. A number has no decimal mark, so that text beside it may have either."""
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        return "" if value is None else " ".join(str(value).split("\n"))
    if not np.isfinite(number := float(value)):
        return str(number)
    if number.is_integer():
        return str(int(number))
    sign, digits, exponent = Decimal(repr(number)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def is_frame(source: Any) -> bool:
    """Whether it is a DataFrame, of pandas or its like."""
    return hasattr(source, "columns") and hasattr(source, "__getitem__")


def frame_table(frame: Any) -> Table:
    """The columns of a DataFrame, after its index if that has names or words."""
    index: Any = getattr(frame, "index", None)
    worded = getattr(index, "nlevels", 0) == 1 and index.dtype.kind == "O"
    if any(getattr(index, "names", [])) or (worded and any(isinstance(x, str) for x in frame)):
        frame = frame.reset_index(allow_duplicates=True)
    keys = list(frame.columns)
    series = [frame.iloc[:, k] if hasattr(frame, "iloc") else frame[x] for k, x in enumerate(keys)]
    arrays = [np.asarray(column) for column in series]
    names = [" ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in keys]

    def read(numeric: Sequence[int], labels: Sequence[int], decimal: str | None) -> list[Part]:
        columns: dict[int, Column] = {
            k: arrays[k].astype(float) if arrays[k].dtype.kind in "fiu" else _cells(arrays[k])
            for k in [*numeric, *labels]
        }
        return [Part(np.arange(len(frame)), columns)]

    sample = [list(row) for row in zip(*(_cells(x[:SAMPLE]) for x in arrays), strict=True)]
    unnamed = keys == list(range(len(keys)))
    return Table("The DataFrame", [""] * len(keys) if unnamed else names, sample, read, None, "row")


def _cells(values: Array) -> Row:
    return list(map(str if values.dtype.kind in "mM" else _cell, values))


def workbook_table(source: str, data: bytes, wanted: Wanted, sheet: str | int | None) -> Table:
    """The table on a given sheet, or on the only one that has what is wanted."""
    sheets = _sheets(source, data)
    titles = list(sheets)
    if sheet is not None:
        if len(places := named(titles, sheet)) != 1:
            raise ValueError(f"{source}: sheet={sheet!r} does not single out one of {titles}.")
        titles = [titles[places[0]]]
    found = {x: _sheet_table(f"{source}, sheet {x!r}", sheets[x], wanted) for x in titles}
    tables = {title: table for title, table in found.items() if table}
    tables = {x: table for x, table in tables.items() if wanted.is_header(table.names)} or tables
    if (column := wanted.column) is not None:
        tables = {x: table for x, table in tables.items() if named(table.names, column)} or tables
    if len(tables) > 1:
        raise ValueError(
            f"{source}: the sheets {list(tables)} could each hold the readings. "
            "Name one with sheet=."
        )
    if not tables:
        raise ValueError(
            f"{source}: the sheets {titles} hold no table of {wanted.spanned} coordinates and a "
            f"value that starts in the first {HEAD} rows."
        )
    return next(iter(tables.values()))


def _sheets(source: str, data: bytes) -> dict[str, list[Row]]:
    """Each sheet's cells. A formula counts by the value that was saved with it."""
    import openpyxl

    try:
        packed = zipfile.ZipFile(io.BytesIO(data))
        if sum(part.file_size for part in packed.infolist()) > _MOST_UNPACKED:
            raise ValueError(f"it unpacks to more than {_MOST_UNPACKED // 10**9} GB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no readings
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs save too small a range
            return {
                sheet.title: [list(map(_cell, row)) for row in sheet.iter_rows(values_only=True)]
                for sheet in book.worksheets
            }
    except Exception as error:  # openpyxl lets its parsers' errors through
        raise ValueError(
            f"{source} cannot be read as an .xlsx workbook: {error}. Save it as .xlsx or CSV."
        ) from error


def _sheet_table(source: str, rows: list[Row], wanted: Wanted) -> Table | None:
    filled = sorted({k for row in rows[: HEAD + SAMPLE] for k, cell in enumerate(row) if cell})
    rows = [[row[k] if k < len(row) else "" for k in filled] for row in rows]
    head = list(enumerate(rows[:HEAD]))
    header = next((k for k, row in head if wanted.is_header(row)), None)
    if header is None:
        first = next((k for k, row in head if sum(map(is_number, row)) > wanted.spanned), None)
        if first is None:
            return None
        above = range(max(first - 2, 0), first)  # the second may hold units
        header = next((k for k in above if sum(map(bool, rows[k])) > wanted.spanned), None)
    start = first if header is None else header + 1
    body = rows[start:]

    def read(numeric: Sequence[int], labels: Sequence[int], decimal: str | None) -> list[Part]:
        columns: dict[int, Column] = {k: [row[k] for row in body] for k in [*numeric, *labels]}
        return [Part(np.arange(len(rows))[start:] + 1, columns)]

    if header is None:
        return Table(source, [""] * len(filled), body[:SAMPLE], read, None, "row")
    return Table(source, [x.strip() for x in rows[header]], body[:SAMPLE], read, header + 1, "row")
