"""Text files: their encoding, their header, and the cells of each line."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, repeat

import numpy as np

from .._typing import Array
from .columns import Wanted
from .numerals import is_gap, is_number
from .table import HEAD, SAMPLE, Column, Row, Table

_DELIMITERS = ";\t,| "
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMMENT = re.compile(r'\s*"?(#\s|##|%\s|//)')
_WORD = re.compile(r'"[^"]*"|\S+')
_NAME = re.compile(r'"[^"]*"|\S+?(?:\s*\[[^\]]*\]|\s*\([^)]*\)|\s+/\s+\S+)*(?!\S)')
_LONGEST = 20_000  # characters of a line that might be a header
_BLOCK = 4096  # lines, which are split at once unless one of them is unusual


def text_table(source: str, data: bytes, wanted: Wanted) -> Table:
    """The table in a delimited or Geo-EAS file."""
    text = _decoded(data)
    if "\0" in text.rstrip("\0"):
        raise ValueError(f"{source} is neither text nor an .xlsx workbook. Save it as one of them.")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    lines = text.rstrip("\0\x1a\n").split("\n")
    head = [line[:_LONGEST] for line in lines[: HEAD + SAMPLE]]
    layout = _geo_eas(head) or _under_header(head, wanted) or _above_numbers(head, wanted)
    if layout is None:
        raise ValueError(
            f"{source} has no header with the columns of {wanted.spanned} coordinates and a value, "
            f"nor a row of so many numbers, in its first {HEAD} lines."
        )
    body = _Body(source, lines, layout)
    names, header, delimiter = layout.names, layout.header, layout.delimiter
    return Table(source, names, layout.sample(head), body.read, header, "line", delimiter)


def _decoded(data: bytes) -> str:
    marked = [name for mark, name in _MARKS.items() if data.startswith(mark)]
    if not marked and b"\0" in data[:200]:
        marked = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    try:
        return data.decode(marked[0] if marked else "utf-8-sig")
    except UnicodeDecodeError:  # code pages differ only in letters, which no number holds
        return data.decode("cp1252", errors="replace")


def _cells(line: str, delimiter: str) -> Row:
    if delimiter == " ":
        return [word.strip('"') for word in _WORD.findall(line)]
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _is_remark(line: str) -> bool:
    return not line.strip(' \t\xa0;,|"') or bool(_COMMENT.match(line))


@dataclass(frozen=True)
class _Layout:
    """The rows are the lines from the index `start` on. `header` counts from 1."""

    names: Row
    delimiter: str
    start: int
    header: int | None

    def rows(self, head: list[str]) -> Iterator[tuple[int, Row]]:
        for index in range(self.start, len(head)):
            if not _is_remark(head[index]):
                yield index, _cells(head[index], self.delimiter)

    def sample(self, head: list[str]) -> list[Row]:
        return [row for _, row in islice(self.rows(head), SAMPLE)]

    def agreement(self, head: list[str]) -> int:
        """How many of the first rows have a cell for each name, and a number among them."""
        rows = (row for _, row in islice(self.rows(head), 30))
        count = len(self.names)
        return sum(
            len(row) >= count
            and not any(row[count:])
            and any(map(is_number, row))
            and not row[0].endswith(",")
            for row in rows
        )

    def best_delimited(self, head: list[str]) -> "_Layout":
        """With the delimiter of the rows, which need not be that of the header."""
        others = (replace(self, delimiter=delimiter) for delimiter in _DELIMITERS)
        return max([self, *others], key=lambda layout: layout.agreement(head))


def _geo_eas(head: list[str]) -> _Layout | None:
    """A title, the number of columns, and then a line for each name."""
    if len(head) < 3 or not (count := re.fullmatch(r"\s*(\d{1,3})(\s.*)?", head[1])):
        return None
    end = 2 + int(count[1])
    names = [line.strip() for line in head[2:end]]
    if len(names) < 2 or not all(name and not is_number(name.split()[0]) for name in names):
        return None
    layout = _Layout(names, " ", end, 3).best_delimited(head)
    return layout if layout.agreement(head) else None


def _headers(line: str) -> Iterator[tuple[Row, str]]:
    """The names that a line might hold, each time with their delimiter."""
    line = re.sub(r"^\s*(#+|%|//)(?![,;|\t]) *", "", line)
    for delimiter in _DELIMITERS[:-1]:
        if delimiter in line:
            names = [name.strip() for name in _cells(line, delimiter)]
            while names and not names[-1]:
                names.pop()
            yield names, delimiter
    yield [name.strip('"') for name in _NAME.findall(line)], " "
    yield re.split(r"\s{2,}", line.strip()), " "


def _layouts(head: list[str], index: int) -> Iterator[_Layout]:
    for names, delimiter in _headers(head[index]):
        layout = _Layout(names, delimiter, index + 1, index + 1)
        yield layout
        if head[index].lstrip().startswith("#") and delimiter == " ":  # the sign heads a count
            yield replace(layout, names=["#", *names])
        elif all(line.startswith('"') for line in head[index : index + 3]):  # R's row names
            first = "".join(head[index + 1 : index + 2])
            if re.match(r'"\d+"\W[^"]', first) and len(_cells(first, delimiter)) > len(names):
                yield replace(layout, names=["", *names])


def _under_header(head: list[str], wanted: Wanted) -> _Layout | None:
    """By the names of the coordinates. A title may hold those too, but no numbers follow it."""
    best, first_row = None, len(head)
    for index in range(min(len(head), HEAD)):
        if index >= first_row:
            break
        layouts = [
            x.best_delimited(head) for x in _layouts(head, index) if wanted.is_header(x.names)
        ]
        if not layouts:
            continue
        layout = max(layouts, key=lambda layout: layout.agreement(head))
        axes = [places[0] for places in wanted.axes_in(layout.names) or []]
        found = next((k for k, row in layout.rows(head) if _has_point(row, axes)), len(head))
        if best is None or (found <= first_row and layout.agreement(head) >= best.agreement(head)):
            best, first_row = layout, found
    return best


def _has_point(row: Row, axes: list[int]) -> bool:
    return max(axes) < len(row) and all(is_number(row[k]) for k in axes)


def _above_numbers(head: list[str], wanted: Wanted) -> _Layout | None:
    """By the first row of numbers, with any words above it as its header."""
    for start, line in enumerate(head[:HEAD]):
        for delimiter in () if _is_remark(line) else _DELIMITERS:
            row = _cells(line.rstrip(f"{delimiter} "), delimiter)
            numbers = sum(map(is_number, row))
            if numbers >= max(wanted.spanned, len(row) / 3) and len(row) > wanted.spanned:
                return _with_any_header(head, _Layout([""] * len(row), delimiter, start, None))
    return None


def _with_any_header(head: list[str], bare: _Layout) -> _Layout:
    above = [k for k in range(bare.start) if head[k].strip()][-2:]  # the second may hold units
    for index in above:
        for names, delimiter in _headers(head[index]):
            in_full = delimiter == bare.delimiter and delimiter != " "
            alike = len(names) == len(bare.names) and not any(map(is_number, names))
            if alike or (in_full and len(names) > 1):
                return replace(bare, names=names, start=index + 1, header=index + 1)
    return bare


class _Body:
    """The lines below a header."""

    def __init__(self, source: str, lines: list[str], layout: _Layout):
        self._source, self._lines, self._start = source, lines, layout.start
        self._delimiter, self._count = layout.delimiter, len(layout.names)
        sample = layout.sample(lines[: layout.start + SAMPLE])
        self._usual = Counter(map(len, sample)).most_common(1)[0][0] if sample else self._count
        # Columns at the end that hold no numbers may be left out, or hold several words.
        numbers = [k for row in sample for k, cell in enumerate(row) if is_number(cell)]
        self._notes_from = 1 + max((k for k in numbers if k < self._count), default=0)

    def read(self, numeric: Sequence[int], labels: Sequence[int]) -> tuple[Array, list[Column]]:
        """As `Table.read`."""
        places = [*numeric, *labels]
        numbers: list[Array] = [np.zeros(0, dtype=int)]
        columns: list[list[str]] = [[] for _ in places]
        start = self._start
        while start < len(self._lines):
            block = self._lines[start : start + _BLOCK]
            if (cells := self._regular(block)) is not None:
                found, end = np.arange(len(block)) + start + 1, start + len(block)
            else:
                found, cells, end = self._line_by_line(start, numeric)
            numbers.append(found)
            for column, place in zip(columns, places, strict=True):
                column += cells[place :: self._count]
            start = end
        return np.concatenate(numbers), list(columns)

    def _regular(self, block: list[str]) -> Row | None:
        """All cells in a row, if each line just has one for each name."""
        joined = self._delimiter.join(block)
        if any(sign in joined for sign in '"#%') or "//" in joined:
            return None
        if self._delimiter == " ":
            return joined.split() if set(map(len, map(str.split, block))) == {self._count} else None
        counts = set(map(str.count, block, repeat(self._delimiter)))
        return joined.split(self._delimiter) if counts == {self._count - 1} else None

    def _line_by_line(self, start: int, numeric: Sequence[int]) -> tuple[Array, Row, int]:
        """The numbers and the cells of a block's rows, and where the next block starts."""
        numbers: list[int] = []
        cells: Row = []
        index, end = start, min(start + _BLOCK, len(self._lines))
        while index < end:
            line, index = self._lines[index], index + 1
            if _is_remark(line):
                continue
            numbers.append(index)
            if '"' in line and self._delimiter != " ":
                row, index = self._quoted(index - 1)
            else:
                row = _cells(line, " ") if self._delimiter == " " else line.split(self._delimiter)
            cells += row if len(row) == self._count else self._fitted(row, numbers[-1], numeric)
        return np.array(numbers, dtype=int), cells, index

    def _quoted(self, index: int) -> tuple[Row, int]:
        """The row that starts in a line, and the line after it: a quoted cell may go on."""
        following = map(self._lines.__getitem__, range(index, len(self._lines)))
        reader = csv.reader(following, delimiter=self._delimiter, skipinitialspace=True)
        try:
            row = next(reader)
        except csv.Error:
            row = None
        swallowed = self._lines[index + 1 : index + reader.line_num]
        if row is None or any(
            line.count(self._delimiter) >= self._count - 1 and '"' not in line for line in swallowed
        ):
            raise ValueError(f"{self._source}, line {index + 1}: a quotation mark is not closed.")
        return row, index + reader.line_num

    def _fitted(self, row: Row, line: int, numeric: Sequence[int]) -> Row:
        """A row of another length as one of the header's, if none of its cells can have moved."""
        count, numbers = self._count, sum(map(is_number, row))
        if not is_number(row[0]) and not is_gap(row[0]) and numbers < len(numeric):
            return [" ".join(row)] * count  # a title or a footer
        if self._delimiter == " ":
            leading = max(numeric) == len(numeric) - 1
            only_notes = len(row) >= self._notes_from and self._notes_from < count
            in_place = (leading and only_notes) or len(row) < count == len(numeric)
            remedy = (
                "Between spaces, a blank cell or a cell of two words shifts the others. Write NA "
                "in blank cells and quote the others, or save the table with commas."
            )
        else:
            spare = not "".join(row[count:]).strip()
            in_place = len(row) < count or (
                spare and (self._delimiter != "," or len(row) == self._usual)
            )
            remedy = "Decimal commas and thousands need quotes, or semicolons between the cells."
        if not in_place:
            raise ValueError(
                f"{self._source}, line {line}: there are {len(row)} cells under {count} columns. "
                f"{remedy}"
            )
        return (row + [""] * count)[:count]
