"""Rows of named cells, as aligned text or as CSV."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import Any

from .interval import Interval

Row = Mapping[str, Any]


def as_cells(rows: Sequence[Row]) -> list[list[str]]:
    """The column names, and then each row as it is shown."""
    return [list(rows[0]), *([_shown(cell) for cell in row.values()] for row in rows)]


def as_text(rows: Sequence[Row]) -> str:
    """Align the rows under their column names."""
    lines = as_cells(rows)
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def as_csv(rows: Sequence[Row]) -> str:
    """Write the rows at full precision, with two columns for each interval."""
    paired = {key for row in rows for key, cell in row.items() if isinstance(cell, Interval)}
    flat = [_flattened(row, paired) for row in rows]
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_inert, flat[0]))
    writer.writerows(map(_inert, row.values()) for row in flat)
    return text.getvalue()


def _shown(cell: Any) -> str:
    if cell is None:
        return "none"
    return f"{cell:.6g}" if isinstance(cell, float | Interval) else str(cell)


def _flattened(row: Row, paired: set[str]) -> Row:
    flat = {}
    for key, cell in row.items():
        if key in paired:
            flat[f"{key} lower"], flat[f"{key} upper"] = cell or (None, None)
        else:
            flat[key] = cell
    return flat


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + cell
    return cell
