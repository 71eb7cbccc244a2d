"""Text files: their encoding, their delimiter and their header."""

import codecs
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

from .columns import Wanted
from .numerals import is_number
from .rows import Body, cells_of, is_remark
from .table import HEAD, SAMPLE, Row, Table

_DELIMITERS = ";\t,| "
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NAME = re.compile(r'"[^"]*"|\S+?(?:\s*\[[^\]]*\]|\s*\([^)]*\)|\s+/\s+\S+)*(?!\S)')
_LONGEST = 20_000  # characters of a line that might be a header


def text_table(source: str, data: bytes, wanted: Wanted) -> Table:
    """The table in a delimited or Geo-EAS file."""
    data = _as_utf8(data)
    if b"\0" in data:
        raise ValueError(f"{source} is neither text nor an .xlsx workbook. Save it as one of them.")
    first = list(islice(io.BytesIO(data), HEAD + SAMPLE))
    head = [line.decode()[:_LONGEST].rstrip("\r\n") for line in first]
    layout = _geo_eas(head) or _under_header(head, wanted) or _above_numbers(head, wanted)
    if layout is None:
        raise ValueError(
            f"{source} has no header with the columns of {wanted.spanned} coordinates and a value, "
            f"nor a row of so many numbers, in its first {HEAD} lines."
        )
    names, delimiter, sample = layout.names, layout.delimiter, layout.sample(head)
    offset = sum(map(len, first[: layout.start]))
    body = Body(source, data, offset, layout.start + 1, delimiter, len(names), sample)
    return Table(source, names, sample, body.read, layout.header, "line", delimiter)


def _as_utf8(data: bytes) -> bytes:
    """Each line then ends in a line feed, perhaps after a carriage return."""
    if not data.isascii() or b"\0" in data:
        data = _decoded(data).rstrip("\0").encode()
    if b"\r" in data and data.count(b"\r") != data.count(b"\r\n"):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(b"\x1a")


def _decoded(data: bytes) -> str:
    marked = [name for mark, name in _MARKS.items() if data.startswith(mark)]
    if not marked and b"\0" in data[:200]:
        marked = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    try:
        return data.decode(marked[0] if marked else "utf-8-sig")
    except UnicodeDecodeError:  # code pages differ only in letters, which no number holds
        return data.decode("cp1252", errors="replace")


@dataclass(frozen=True)
class _Layout:
    """The rows are the lines from the index `start` on. `header` counts from 1."""

    names: Row
    delimiter: str
    start: int
    header: int | None

    def rows(self, head: list[str]) -> Iterator[tuple[int, Row]]:
        for index in range(self.start, len(head)):
            if not is_remark(head[index]):
                yield index, cells_of(head[index], self.delimiter)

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
            names = [name.strip() for name in cells_of(line, delimiter)]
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
            if re.match(r'"\d+"\W[^"]', first) and len(cells_of(first, delimiter)) > len(names):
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
        for delimiter in () if is_remark(line) else _DELIMITERS:
            row = cells_of(line.rstrip(f"{delimiter} "), delimiter)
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
