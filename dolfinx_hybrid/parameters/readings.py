"""Measurements at points: from arrays, or from a CSV file as people save one."""

import codecs
import csv
import re
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from .._parallel import collective
from .._typing import Array
from .cells import Cells

MOST_BYTES, MOST_READINGS = 50_000_000, 1_000_000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Readings:
    """The points, one row each, and the value at each."""

    points: Array
    values: Array


def readings_of(cells: Cells, points: Any, values: Any, title: str, **options: Any) -> Readings:
    """Readings from arrays or from the path `points`, checked against the mesh. Collective."""
    size, comm, found = cells.mesh.geometry.dim, cells.comm, None
    with collective(comm):
        if comm.rank == 0 and isinstance(points, str | PathLike):
            found = read_csv(points, size, **options)
        elif comm.rank == 0:
            found = Readings(np.array(points, dtype=float), np.array(values, dtype=float))
    found = comm.bcast(found)
    x = found.points[:, None] if found.points.ndim == 1 else found.points
    if (
        x.ndim != 2
        or not size <= x.shape[1] <= 3
        or found.values.shape != x.shape[:1]
        or not len(x)
    ):
        raise ValueError(
            f"{title}: give points of shape (n, {size}) and n values, or the path of a CSV file, "
            f"not the shapes {x.shape} and {found.values.shape}."
        )
    if not (finite := np.isfinite(np.c_[x, found.values]).all(axis=1)).all():
        raise ValueError(f"{title}: reading {finite.argmin()} is NaN or infinite.")
    (low, high), x = cells.box, x[:, :size]
    if (far := np.maximum(low - x, x - high).max(axis=1) > 0.25 * np.max(high - low)).any():
        raise ValueError(
            f"{title}: readings lie far outside the mesh, such as {x[far][0].tolist()}, "
            f"where it spans {low.tolist()} to {high.tolist()}. Are they in other units?"
        )
    order = np.lexsort(np.c_[x, found.values].T)
    return Readings(x[order], found.values[order])


def read_csv(
    path: Any, size: int, column: str | None = None, decimal: str | None = None
) -> Readings:
    """Read the first `size` of the columns x, y and z, and one column of values."""
    path, axes = Path(path), list("xyz"[:size])
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"{path} is larger than {MOST_BYTES // 10**6} MB. Thin the readings out.")
    lines = _decoded(path.read_bytes()).splitlines()
    if len(lines) > MOST_READINGS:
        raise ValueError(f"{path} has over {MOST_READINGS} lines. Thin the readings out.")
    start, delimiter, header = _header(path, lines, axes)
    reader = csv.reader(lines[start + 1 :], delimiter=delimiter, skipinitialspace=True)
    rows = [
        (start + 1 + reader.line_num, row)
        for row in reader
        if "".join(row).strip()
        and not re.match(r"\s*#\s", row[0])
        and list(map(_name, row)) != header
    ]
    if rows and not re.search(r"#|(?<![\w^])\d", " ".join(rows[0][1])):
        del rows[0]  # a row of units
    if not rows:
        raise ValueError(f"{path} has no readings below its header in line {start + 1}.")
    others = [name for name in header if name and name not in "xyz"]
    wanted = [_name(column)] if column else [name for name in others if name == "value"] or others
    if len(wanted) != 1 or any(header.count(name) != 1 for name in axes + wanted):
        raise ValueError(
            f"{path}, line {start + 1}: the columns {header} do not single out {', '.join(axes)} "
            "and the values. Name their column with column=."
        )
    places, cells = [header.index(name) for name in axes + wanted], []
    for line, row in rows:
        if len(row) <= max(places) or "".join(row[len(header) :]).strip():
            raise ValueError(
                f"{path}, line {line}: there are {len(row)} cells under {len(header)} columns. "
                "Decimal commas need quotes, or semicolons between the cells."
            )
        cells += [(line, re.sub(r"[\s'’]", "", row[k]).replace("−", "-")) for k in places]
    decimal = decimal or _decimal_mark(path, cells)
    table = np.array([_number(path, *cell, decimal) for cell in cells]).reshape(len(rows), -1)
    return Readings(table[:, :-1], table[:, -1])


def _decoded(data: bytes) -> str:
    marked = [name for mark, name in _MARKS.items() if data.startswith(mark)]
    if not marked and b"\0" in data[:200]:
        marked = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    try:
        return data.decode(marked[0] if marked else "utf-8-sig")
    except UnicodeDecodeError:  # code pages differ only in letters, which no number holds
        return data.decode("cp1252", errors="replace")


def _name(cell: str) -> str:
    """A column's name without its unit."""
    name = re.split(r"[(\[/]| in ", cell.strip(' \t\xa0#"\ufeff'))[0].strip().casefold()
    return re.sub(r"^([xyz])[ _-].*", r"\1", name)


def _header(path: Path, lines: list[str], axes: list[str]) -> tuple[int, str, list[str]]:
    for number, line in enumerate(lines[:100]):
        for delimiter in ";\t,| ":
            names = [
                _name(x)
                for x in next(
                    csv.reader([line[:9999]], delimiter=delimiter, skipinitialspace=True), []
                )
            ]
            if set(axes) < set(names):
                return number, delimiter, names
    raise ValueError(
        f"{path} has no header line with the columns {', '.join(axes)} and one of values."
    )


def _grouped(text: str, mark: str) -> bool:
    """Whether every `mark` in a number could part its thousands."""
    other = re.escape(".,".replace(mark, ""))
    return bool(re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+({other}\d*)?", text))


def _decimal_mark(path: Path, cells: list[tuple[int, str]]) -> str:
    for mark in ".,":
        if any(mark in text and not _grouped(text, mark) for _, text in cells):
            return mark
    if unclear := [(line, text) for line, text in cells if text.count(",") == 1]:
        raise ValueError(
            f"{path}, line {unclear[0][0]}: the comma in {unclear[0][1]!r} may mark decimals or "
            "thousands. Say which with decimal=',' or decimal='.'."
        )
    return "," if any(text.count(".") > 1 for _, text in cells) else "."


def _number(path: Path, line: int, text: str, decimal: str) -> float:
    other = ".,".replace(decimal, "")
    plain = (
        text.replace(other, "") if _grouped(text, other) else text.replace(other, "?")
    ).replace(decimal, ".")
    if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", plain):
        raise ValueError(
            f"{path}, line {line}: {text!r} is not a number with the decimal mark {decimal!r}."
        )
    return float(plain)
