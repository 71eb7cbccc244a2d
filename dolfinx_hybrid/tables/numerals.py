"""Numbers as people write them: decimal marks, thousands, and words for a gap."""

import re
from collections.abc import Iterable
from itertools import islice

import numpy as np

from .._typing import Array
from .table import Column

GAPS = (
    *("", "NA", "N/A", "n/a", "NaN", "#N/A", "#NV", "<NA>", "n.a.", "n.d.", "nd", "k.A.", "NULL"),
    *("None", "nil", "missing", "nodata", "no data", "-", "--", "---", "–", "—", ".", "?", "*"),
)
_FOLDED_GAPS = {gap.casefold() for gap in GAPS}
_AS_NAN = dict.fromkeys(GAPS, "nan")
_SPACED = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
_NUMERAL = re.compile(r"[+-]?[.,]?\d[\d.,]*([eEdD][+-]?\d+)?")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?")
_START = re.compile(r"\s*[<>~≈≤≥]?\s*[+\-−]?[.,]?\d")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
    for mark, other in (".,", ",.")
}
_BLOCK = 512  # cells, which are converted at once unless one of them is unusual
_WITNESSES = 1000  # cells with a mark, from which it is judged


def _tidy(cell: str) -> str:
    text = cell.strip().lstrip("'").replace("−", "-")
    return _SPACED.sub("", re.sub(r"^([+-])\s+", r"\1", text))


def is_gap(cell: str) -> bool:
    return cell.strip().casefold() in _FOLDED_GAPS


def is_number(cell: str) -> bool:
    """Whether a cell is a number with some decimal mark."""
    return bool(_NUMERAL.fullmatch(_tidy(cell)))


def starts_as_number(cell: str) -> bool:
    """Whether a cell is meant as a quantity, as "12 MPa" and "<0.5" are."""
    return bool(_START.match(cell))


def with_mark(cells: Iterable[str], mark: str) -> list[str]:
    """The first numbers that hold a point, or a comma."""
    marked = islice((cell for cell in cells if mark in cell), _WITNESSES)
    return [_tidy(cell) for cell in marked if is_number(cell)]


def shown_decimal(numbers: list[str], mark: str) -> str | None:
    """The decimal mark, if some numbers that hold `mark` leave no doubt of it."""
    for text in numbers:
        if text.count(mark) == 1 and not _GROUPED[mark].fullmatch(text):
            return mark
        if _GROUPED[mark].fullmatch(text) and len(re.findall("[.,]", text)) > 1:
            return ".,".replace(mark, "")
    return None


def numbers_in(column: Column, decimal: str) -> tuple[Array, dict[int, str]]:
    """A column's numbers, with NaN for the rest, and by row the cells that are no gaps either."""
    if isinstance(column, np.ndarray):
        return column, {}
    values, words = np.full(len(column), np.nan), {}
    for start in range(0, len(column), _BLOCK):
        block = column[start : start + _BLOCK]
        try:
            values[start : start + _BLOCK] = _all_plain(block, decimal)
        except ValueError:
            for row, cell in enumerate(block, start):
                if (number := number_of(cell, decimal)) is not None:
                    values[row] = number
                elif not is_gap(cell):
                    words[row] = cell.strip()
    return values, words


def _all_plain(cells: list[str], decimal: str) -> Array:
    joined = "\n".join(cells)
    if "_" in joined or (decimal == "," and "." in joined):  # which Python would read its own way
        raise ValueError
    if decimal == ",":
        cells = joined.replace(",", ".").split("\n")
    try:
        return np.array(cells, dtype=float)
    except ValueError:
        return np.array(list(map(_AS_NAN.get, cells, cells)), dtype=float)


def number_of(cell: str, decimal: str) -> float | None:
    """The number in one cell, if it holds one."""
    text, thousands = _tidy(cell), ".,".replace(decimal, "")
    text = text.replace(thousands, "" if _GROUPED[thousands].fullmatch(text) else "?")
    text = text.replace(decimal, ".")
    return float(text.lower().replace("d", "e")) if _PLAIN.fullmatch(text) else None
