"""Distributed vectors in files that any number of ranks can read, none of them all of it.

Each row has a label, made from its place in the mesh. See docs/long-runs.md for the format.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from .._parallel import MESSAGE, chunks, collective, everywhere, largest, offset
from .._typing import Array
from .checkpoint import keys_of
from .journal import FULL_DISK

_HEADER = b"dolfinx_hybrid vectors 1".ljust(31) + b"\n"


class VectorFiles:
    """The files in a folder, for rows at some `places`. Collective.

    A file is known by its id: its checksum, and its number of columns.
    """

    def __init__(self, folder: Path, comm: Any, places: Array):
        self._folder, self._comm = folder, comm
        # The shift keeps the nodes of a regular mesh away from the steps.
        self._labels = keys_of("", np.floor(places * 2**20 + 1 / np.pi))
        self._start = offset(comm, len(places))

    def _path(self, checksum: float) -> Path:
        return self._folder / f"{int(checksum):013x}"

    def _checksum(self, rows: Array) -> int:
        own = int(keys_of("", rows.view(float)).sum())
        return self._comm.allreduce(own) % 2**52  # a double holds it

    @contextmanager
    def _opened(self, path: Path, mode: int) -> Iterator[MPI.File]:
        with collective(self._comm):
            file = MPI.File.Open(self._comm, str(path.absolute()), mode)
        try:
            with collective(self._comm):
                yield file
        finally:
            with collective(self._comm):
                file.Close()

    def save(self, vectors: Array) -> list[int]:
        """Write the columns, and give the id."""
        rows = np.empty((len(vectors), 1 + vectors.shape[1]), "<u8")
        rows[:, 0], rows.view("<f8")[:, 1:] = self._labels, vectors
        checksum = self._checksum(rows)
        with collective(self._comm):
            self._folder.mkdir(exist_ok=True)
        try:
            with self._opened(self._path(checksum), MPI.MODE_WRONLY | MPI.MODE_CREATE) as file:
                file.Write_at(0, _HEADER if self._comm.rank == 0 else b"")
                for place, part in _pieces(rows, self._start):
                    file.Write_at(place, part)
        except MPI.Exception as error:
            raise OSError(f"{self._folder} cannot be written. {FULL_DISK}. {error}") from error
        return [checksum, vectors.shape[1]]

    def load(self, checksum: float, columns: float) -> Array | None:
        """This rank's rows. None if the file is missing or damaged, or its labels do not fit."""
        width = 1 + int(columns)
        rows = self._read(checksum, width, self._start, len(self._labels))
        if rows is None or self._checksum(rows) != checksum:
            return None
        if everywhere(self._comm, rows[:, 0] == self._labels):
            return rows.view("<f8")[:, 1:]
        vectors = rows.view("<f8")[:, 1:]
        for part in chunks(width - 1, 16 * largest(self._comm, len(rows)), MESSAGE):
            matched = self._matched(np.c_[rows[:, :1], rows[:, 1:][:, part]])
            if matched is None:
                return None
            vectors[:, part] = matched
        return vectors

    def _read(self, checksum: float, width: int, start: int, count: int) -> Array | None:
        rows = np.zeros((count, width), "<u8")
        try:
            with self._opened(self._path(checksum), MPI.MODE_RDONLY) as file:
                for place, part in _pieces(rows, start):
                    file.Read_at(place, part)
        except MPI.Exception:
            return None
        return rows

    def _dealt(self, rows: Array, labels: Array) -> tuple[list[Array], Array]:
        """Send each row to the rank that answers for its label. Also give the order of sending."""
        homes = (labels % np.uint64(self._comm.size)).astype(int)
        order, ends = np.argsort(homes), np.cumsum(np.bincount(homes, minlength=self._comm.size))
        return self._comm.alltoall(np.split(rows[order], ends[:-1])), order

    def _matched(self, rows: Array) -> Array | None:
        """Bring rows that were written from another partition to the ranks that now own them."""
        held = np.concatenate(self._dealt(rows, rows[:, 0])[0])
        held = held[np.argsort(held[:, 0])]
        asked, order = self._dealt(self._labels, self._labels)
        wanted = np.sort(np.concatenate(asked))
        if not everywhere(
            self._comm, np.array_equal(held[:, 0], wanted) and np.all(wanted[1:] != wanted[:-1])
        ):
            return None
        answers = self._comm.alltoall([held[wanted.searchsorted(own)] for own in asked])
        rows[order] = np.concatenate(answers)
        return rows.view("<f8")[:, 1:]


def _pieces(rows: Array, start: int) -> Iterator[tuple[int, Array]]:
    """Parts of the rows from `start` that one call can take, each with its place in the file."""
    size = 8 * rows.shape[1]
    for part in chunks(len(rows), size, MESSAGE):
        yield len(_HEADER) + size * (start + part.start), rows[part]
