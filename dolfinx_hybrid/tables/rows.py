"""The lines below a header, as cells. pandas parses the long stretches that hold no surprise."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import repeat

import numpy as np

from .numerals import GAPS, is_gap, is_number
from .table import Column, Part, Row

_COMMENT = re.compile(r'\s*"?(#\s|##|%\s|//)')
_WORD = re.compile(r'"[^"]*"|\S+')
_ENDS, _STRETCH = 50_000, 2_000_000  # bytes. Units and summaries are at the ends.
_LONGEST_CELL = 50  # lines


def cells_of(line: str, delimiter: str) -> Row:
    if delimiter == " ":
        return [word.strip('"') for word in _WORD.findall(line)]
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def is_remark(line: str) -> bool:
    """Whether a line is empty, or a comment."""
    return not line.strip(' \t\xa0;,|"') or bool(_COMMENT.match(line))


class Body:
    """The rows from the byte `offset` of some UTF-8 on, which is in the line `line`.

    Each should have `count` cells, and `sample` holds the first.
    """

    def __init__(
        self,
        source: str,
        data: bytes,
        offset: int,
        line: int,
        delimiter: str,
        count: int,
        sample: list[Row],
    ):
        self._source, self._data = source, data
        self._offset, self._line = offset, line
        self._delimiter, self._count = delimiter, count
        self._usual = Counter(map(len, sample)).most_common(1)[0][0] if sample else count
        # Columns at the end that hold no numbers may be left out, or hold several words.
        numbers = [k for row in sample for k, cell in enumerate(row[:count]) if is_number(cell)]
        self._notes_from = 1 + max(numbers, default=0)

    def read(
        self, numeric: Sequence[int], labels: Sequence[int], decimal: str | None
    ) -> Iterator[Part]:
        """As `Table.read`."""
        line = self._line
        for stretch, inner in self._stretches():
            count = np.count_nonzero(np.frombuffer(stretch, np.uint8) == ord("\n"))
            parsed = self._parsed(stretch, int(count), numeric, labels, decimal) if inner else None
            if parsed:
                yield Part(line + np.arange(count), parsed)
            else:
                lines = stretch.decode().replace("\r", "").removesuffix("\n").split("\n")
                numbers, cells = self._split(lines, line, numeric)
                columns: dict[int, Column] = {
                    k: cells[k :: self._count] for k in [*numeric, *labels]
                }
                yield Part(np.array(numbers, dtype=int), columns)
            line += int(count)

    def _stretches(self) -> Iterator[tuple[bytes, bool]]:
        """Whole rows, and whether they lie between the first and the last."""
        data, start = self._data, self._offset
        while len(data) - start > 3 * _ENDS:
            inner = start > self._offset
            end = min(start + _STRETCH, len(data) - _ENDS) if inner else start + _ENDS
            end = data.find(b"\n", end) + 1 or len(data)
            quotes = data.count(b'"', start, end) if data.find(b'"', start, end) >= 0 else 0
            for _ in range(_LONGEST_CELL):
                if quotes % 2:
                    last, end = end, data.find(b"\n", end) + 1 or len(data)
                    quotes += data.count(b'"', last, end)
            yield data[start:end], inner
            start = end
        yield data[start:], False

    def _parsed(
        self,
        stretch: bytes,
        rows: int,
        numeric: Sequence[int],
        labels: Sequence[int],
        decimal: str | None,
    ) -> dict[int, Column] | None:
        """The columns, if every line is a row with plain numbers or gaps where it should."""
        import pandas as pd

        spaced = self._delimiter == " "
        unclear = decimal is None and self._delimiter != "," and b"." in stretch
        signs = [sign for sign in (b"#", b"%", b"/") if sign in stretch]
        if unclear or (signs and re.search(rb'(?m)^[ \t"]*(#\s|##|%\s|//)', stretch)):
            return None
        try:
            frame = pd.read_csv(
                io.BytesIO(stretch),
                sep=r"\s+" if spaced else self._delimiter,
                decimal=decimal or ".",
                header=None,
                skipinitialspace=True,
                dtype=dict.fromkeys(numeric, float),
                na_values={k: GAPS[spaced:] for k in numeric},  # between spaces, none is empty
                keep_default_na=False,
                low_memory=False,
            )
        except ValueError:
            return None
        if len(frame) != rows or frame.shape[1] not in (self._count, max(self._count, self._usual)):
            return None
        beyond = frame.iloc[:, self._count :].to_numpy()
        if (beyond != "").any() or (spaced and (frame.iloc[:, -1] == "").any()):
            return None
        columns: dict[int, Column] = {k: frame[k].to_numpy() for k in [*numeric, *labels]}
        return {
            k: x.tolist() if isinstance(x, np.ndarray) and x.dtype == object else x
            for k, x in columns.items()
        }

    def _split(self, lines: list[str], first: int, numeric: Sequence[int]) -> tuple[list[int], Row]:
        """The number of each row's line, and all cells in one list."""
        delimiter, joined = self._delimiter, self._delimiter.join(lines)
        plain = delimiter != " " and not any(sign in joined for sign in ('"', "#", "%", "//"))
        if plain and set(map(str.count, lines, repeat(delimiter))) == {self._count - 1}:
            return list(range(first, first + len(lines))), joined.split(delimiter)
        numbers: list[int] = []
        cells: Row = []
        index = 0
        while index < len(lines):
            line, taken = lines[index], 1
            if not is_remark(line):
                if '"' not in line:
                    row = line.split(None if delimiter == " " else delimiter)
                elif delimiter == " ":
                    row = cells_of(line, " ")
                else:
                    row, taken = self._quoted(lines, index, first + index)
                numbers.append(first + index)
                cells += row if len(row) == self._count else self._fitted(row, numbers[-1], numeric)
            index += taken
        return numbers, cells

    def _quoted(self, lines: list[str], index: int, line: int) -> tuple[Row, int]:
        """The row that starts in a line, and the lines that it takes: a quoted cell may go on."""
        following = map(lines.__getitem__, range(index, len(lines)))
        reader = csv.reader(following, delimiter=self._delimiter, skipinitialspace=True)
        try:
            row = next(reader)
        except csv.Error:
            row = None
        swallowed = lines[index + 1 : index + reader.line_num]
        if row is None or any(
            text.count(self._delimiter) >= self._count - 1 and '"' not in text for text in swallowed
        ):
            raise ValueError(f"{self._source}, line {line}: a quotation mark is not closed.")
        return row, reader.line_num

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
            in_place = spare and (self._delimiter != "," or len(row) == self._usual)
            remedy = "Decimal commas and thousands need quotes, or semicolons between the cells."
            if len(row) < count:  # the cell that is left out may be any
                in_place = not max(numeric) < len(row) < min(self._notes_from, self._usual)
                remedy = "Which one is missing? Give an empty cell its delimiter too."
        if not in_place:
            raise ValueError(
                f"{self._source}, line {line}: there are {len(row)} cells under {count} columns. "
                f"{remedy}"
            )
        return (row + [""] * count)[:count]
