"""A checkpoint's file: a line, and then records of numbers by key. See docs/long-runs.md."""

import fcntl
import os
import struct
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import IO, Any

from mpi4py import MPI

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._memory import require_memory
from .._parallel import broadcast, chunks, collective
from .._typing import Array

FULL_DISK = "Make room and run again to resume"
_RECORD = struct.Struct("<III")  # samples, numbers for each, and the checksum of both
_MANY = 20_000
_LOCK_TRIES = 10  # of 0.2 s each: a job that was killed takes a moment to let go


class Journal:
    """The first rank of `comm` alone touches the file, and locks it until `close`. Collective.

    Attributes:
        first_line: As it was found, with any line end.
        damaged: The bytes that `read` had to pass over, beyond a last record that was cut short.
    """

    def __init__(self, path: Path, comm: MPI.Comm):
        self.path = path
        self.damaged = 0
        self._comm = comm
        self._file: IO[bytes] | None = None
        self._synced = time.monotonic()
        self._end: int | None = None  # of the intact records, while there may be more behind it
        self._opening = b""
        self._keys = np.zeros(0, np.uint64)
        line = b""
        with collective(comm):  # a path that cannot be written is found before any solve
            if comm.rank == 0:
                self._file = _locked(path)
                with path.open("rb") as file:
                    line = file.readline(10**8)
        self.first_line: bytes = comm.bcast(line)

    def close(self) -> None:
        """Let another job have the file."""
        if self._file:
            with suppress(OSError):  # a forked child may hold it open
                fcntl.flock(self._file, fcntl.LOCK_UN)
            self._file.close()

    def begin(self, first_line: bytes) -> None:
        """Start the file anew with the first record. Until then it binds no later run."""
        self._end = 0
        self._opening = first_line

    def read(self) -> None:
        """Take in the intact records. Of several with one key, the last counts."""
        start = len(self.first_line)
        size = self._comm.bcast(self._file and self.path.stat().st_size - start)
        require_memory(
            self._comm, size / 3, f"The checkpoint {self.path}", "Use fewer ranks a node."
        )
        # A record's numbers start 12 bytes after it, and are to lie on multiples of 8.
        buffer = np.zeros(size // 8 + 2, "<f8")
        data = buffer.view(np.uint8)[4 : 4 + size]
        with collective(self._comm):
            if self._file:
                with self.path.open("rb") as file:
                    file.seek(start)
                    file.readinto(data.data)
        broadcast(self._comm, buffer)
        records = np.array(list(self._records(data)), dtype=np.int64).reshape(-1, 3)
        places, counts, widths = records.T
        self._end = start + int(np.max(places + _length(counts, widths), initial=0))
        first = np.repeat(places // 8 + 2, counts)  # each record's first key, in the buffer
        rows = np.arange(len(first)) - np.repeat(np.cumsum(counts) - counts, counts)
        self._keys = buffer.view("<u8")[first + rows]
        self._widths = np.repeat(widths.astype(np.uint32), counts)
        self._places = first + np.repeat(counts, counts) + rows * self._widths
        self._numbers = buffer

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self._keys, kind="stable")

    def _records(self, data: Array) -> Iterator[tuple[int, int, int]]:
        """The place, the count and the width of each intact record."""
        place, view = 0, data.data
        while place + _RECORD.size <= len(data):
            count, width, check = _RECORD.unpack_from(view, place)
            end = place + _length(count, width)
            if check != zlib.crc32(view[place : place + 8]):
                end = _next_candidate(data, place + 8)
            elif end > len(data):
                return
            elif view[end - 4 : end] == _checksum(view[place + _RECORD.size : end - 4]):
                yield place, count, width
                place = end
                continue
            self.damaged += end - place
            place = end

    def _find(self, keys: Array) -> Array:
        """The place of each key's last row among all, or −1."""
        if not len(self._keys):
            return np.full(len(keys), -1)
        order = np.argsort(keys)  # which makes the search several times faster
        found = np.empty(len(keys), dtype=int)
        found[order] = self._order[self._keys.searchsorted(keys[order], "right", self._order) - 1]
        found[self._keys[found] != keys] = -1
        return found

    def _in_a_row(self, keys: Array) -> Array | None:
        """The same without sorting, for many keys that were written in this order."""
        if len(keys) < _MANY:
            return None
        start = np.argmax(self._keys == keys[0])
        found = np.arange(start, start + len(keys))
        if not np.array_equal(self._keys[start : start + len(keys)], keys):
            return None
        # An unsolved sample may have a later row.
        return None if np.isnan(self._numbers[self._places[found]]).any() else found

    def get(self, key: Array) -> Array | None:
        """The numbers of one key, if they are known."""
        (found,) = self._find(key)
        if found < 0:
            return None
        return self._numbers[self._places[found] :][: self._widths[found]]

    def recall(self, keys: Array, values: Array) -> Array:
        """Fill in the rows of the keys that are known, and give a mask of those."""
        known = np.zeros(len(keys), dtype=bool)
        for part in chunks(len(keys) if len(self._keys) else 0, 8 + values.shape[1]):
            found = self._in_a_row(keys[part])
            found = self._find(keys[part]) if found is None else found
            known[part] = own = (found >= 0) & (self._widths[found] == values.shape[1])
            if own.any():
                rows = sliding_window_view(self._numbers, values.shape[1])
                values[part][own] = rows[self._places[found[own]]]
        return known

    def record(self, keys: Array, values: Array) -> None:
        """Append a row of numbers for each key. This does not communicate."""
        if self._file and len(keys):
            body = keys.astype("<u8").tobytes() + values.astype("<f8").tobytes()
            sizes = struct.pack("<II", *values.shape)
            self._write(sizes + _checksum(sizes) + body + _checksum(body))

    def _write(self, data: bytes) -> None:
        assert self._file
        with _naming(self.path):
            if self._end is not None:
                self._file.truncate(self._end)
                self._end = None
            left = memoryview(self._opening + data)
            self._opening = b""
            while left:
                left = left[self._file.write(left) :]
            if time.monotonic() > self._synced + 10:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()


def _locked(path: Path) -> IO[bytes]:
    path.parent.mkdir(parents=True, exist_ok=True)
    file = path.open("ab", buffering=0)
    for _ in range(_LOCK_TRIES):
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(0.2)
            continue
        except OSError:  # the file system has no locks
            pass
        return file
    file.close()
    raise RuntimeError(
        f"The checkpoint {path} is in use by another job or analysis. Wait for that, or give "
        "another path."
    )


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, f"{error.strerror}. {FULL_DISK}", str(path)) from error


def _length(count: Array | int, width: Array | int) -> Any:
    return _RECORD.size + 8 * count * (1 + width) + 4


def _next_candidate(data: Array, start: int) -> int:
    """The next place from `start` at which a record could begin, going by its sizes."""
    sizes = (
        data[start : start + min(2**12, (len(data) - start) // 8 * 8)].view("<u4").reshape(-1, 2)
    )
    fits = (sizes[:, 0] > 0) & (8.0 * sizes[:, 0] * (1.0 + sizes[:, 1]) < len(data) - start)
    return start + 8 * int(np.argmax(np.r_[fits, True]))


def _checksum(data: bytes | memoryview) -> bytes:
    return struct.pack("<I", zlib.crc32(data))
