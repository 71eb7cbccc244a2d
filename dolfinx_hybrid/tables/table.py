"""What every kind of source is turned into."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from .._typing import Array

Row = list[str]
Column = list[str] | Array  # an array holds numbers already

HEAD = 300  # lines, in which a header is looked for
SAMPLE = 200  # rows, by which a column is judged


@dataclass(frozen=True)
class Part:
    """Some rows in a row: the number of each in the source, and their columns by place."""

    lines: Array
    columns: dict[int, Column]


@dataclass(frozen=True)
class Table:
    """Named columns, which are read only when asked for.

    Attributes:
        source: The file or the sheet, for messages.
        names: Those of the columns. All are empty if there is no header.
        sample: The first rows.
        read: Gives all rows, for the places of the columns of numbers, those of the columns of
            labels, and the decimal mark if it is known.
        header: The number of the header's line.
        counts_in: What the source calls a row.
        delimiter: What parts the cells of a text file.
    """

    source: str
    names: Row
    sample: list[Row]
    read: Callable[[Sequence[int], Sequence[int], str | None], Iterable[Part]]
    header: int | None = None
    counts_in: str = "line"
    delimiter: str | None = None

    def at(self, line: int | None) -> str:
        """A place in the source, for a message."""
        return self.source if line is None else f"{self.source}, {self.counts_in} {line}"

    def called(self, place: int) -> str:
        """A column, for a message."""
        return repr(self.names[place]) if self.names[place] else f"column {place}"

    def sampled(self, place: int) -> Row:
        """The first cells of a column."""
        return [row[place].strip() for row in self.sample if place < len(row)]
