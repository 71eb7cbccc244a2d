"""Rows that hold a mean, a total or the like of the readings."""

import re

import numpy as np

from .columns import is_label, is_note
from .numerals import is_gap
from .table import Column

_WORDS = (
    *("mean", "average", "avg", "ave", "median", "total", "subtotal", "sum", "min", "max"),
    *("minimum", "maximum", "std", "stdev", "stddev", "sd", "s.d.", "dev", "deviation", "σ"),
    *("variance", "var", "sem", "cov", "count", "range", "mittel", "mittelwert", "summe", "gesamt"),
    *("standardabw", "standardabweichung", "moyenne", "somme", "écart", "media", "promedio"),
    *("25%", "50%", "75%"),
)
SUMMARY = re.compile(rf"(?<![^\W_])({'|'.join(map(re.escape, _WORDS))})(?![^\W_])", re.IGNORECASE)


def summaries(name: str, column: Column, leading: bool, last: bool) -> list[int]:
    """The rows that a column calls so.

    Outside a column of labels, "average" may be a grade and "Max" a person. There it counts only
    in the last rows, and if it is nowhere else.

    Args:
        leading: Whether the column stands before the numbers.
        last: Whether these rows end the table.
    """
    if isinstance(column, np.ndarray):
        return []
    distinct = set(column)
    names_rows = is_label(name) and not is_note(name) and (leading or bool(name))
    names_rows |= leading and not is_note(name) and len(distinct) > 0.9 * len(column) > 4
    joined = "\n".join(distinct).lower() if names_rows or last else ""
    if not any(word in joined for word in _WORDS):
        return []
    matching = {cell for cell in distinct if SUMMARY.search(cell)}
    rows = [row for row, cell in enumerate(column) if cell in matching]
    if not rows or 2 * len(rows) > len(column):
        return []
    if names_rows:  # a name that several rows in a row share is that of a place
        return [k for k in rows if column[max(k - 1, 0) : k + 2].count(column[k]) == 1]
    closing = all(is_gap(cell) or cell in matching for cell in column[rows[0] :])
    at_the_end = closing and len(column) - rows[-1] < 3 and len(matching) == len(rows)
    return rows if at_the_end and all(len(cell.split()) < 3 for cell in matching) else []
