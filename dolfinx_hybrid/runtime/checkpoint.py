"""A journal of finished work, from which a run resumes. See docs/cluster.md for its format."""

import hashlib
import json
import os
import struct
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from .._parallel import collective
from .._typing import Array
from ..results.files import PathLike, package_versions

FORMAT = "dolfinx_hybrid checkpoint"
VERSION = 2
FULL_DISK = "Make room and run again to resume"
_OPENING = json.dumps({"format": FORMAT})[:-1].encode()
_RECORD = struct.Struct("<III")  # samples, numbers for each, and the checksum of both


def keys_of(context: str, xi: Array) -> Array:
    """A 64-bit key for each sample, from its numbers and from what is asked of it."""
    seed = int.from_bytes(hashlib.sha256(context.encode()).digest()[:8])
    keys = np.full(len(xi), seed, dtype=np.uint64)
    for column in np.ascontiguousarray(xi.T).view(np.uint64):
        keys = (keys ^ column) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(32)
    return keys


class Checkpoint:
    """The records of one study. The first rank of `comm` alone touches the file. Collective.

    Args:
        settings: What must be the same in a resumed run.
        fingerprint, probe: Give numbers that must be so up to solver error. The second takes a
            solve, and serves where the first gives None.

    Attributes:
        folder: Where the study's vectors go.
    """

    def __init__(
        self,
        path: PathLike,
        comm: MPI.Comm,
        settings: dict[str, str],
        fingerprint: Callable[[], Array | None],
        probe: Callable[[], Array],
    ):
        self.path, self._writes, self._synced = Path(path), comm.rank == 0, time.monotonic()
        self.folder = self.path.with_name(f"{self.path.name}.vectors")
        old, known = None, {}
        with collective(comm):  # a path that cannot be written is found before any solve
            if self._writes:
                old = self._header(settings)
        old = comm.bcast(old)
        marks = None if old and "probe" in old else fingerprint()
        kind, marks = ("probe", probe()) if marks is None else ("fingerprint", marks)
        with collective(comm):
            if self._writes and old:
                self._require_same(old.get(kind, []), marks, kind)
                known = self._read()
            elif self._writes:
                header = {"format": FORMAT, "version": VERSION, "packages": package_versions()}
                header |= {"settings": settings, kind: marks.tolist()}
                self.path.write_bytes(json.dumps(header).encode() + b"\n")
        self._known: dict[int, Array] = comm.bcast(known)

    def _header(self, settings: dict[str, str]) -> dict[str, Any] | None:
        """The header, checked. None if the file is new, or was cut off before it held anything."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a+b") as file:
            file.seek(0)
            line = file.readline(10**7)
        if not line.endswith(b"\n") and line[: len(_OPENING)] == _OPENING[: len(line)]:
            return None
        try:
            old = json.loads(line)
            if old["format"] != FORMAT:
                raise ValueError("it has another format")
            if not (newer := old["version"] > VERSION):
                changed = [key for key, x in settings.items() if old["settings"].get(key) != x]
                np.array(old["probe" if "probe" in old else "fingerprint"], dtype=float)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{self.path} is damaged or is not a checkpoint: {error}") from error
        if newer:
            raise ValueError(
                f"{self.path} has format version {old['version']}, newer than the {VERSION} that "
                "this dolfinx_hybrid reads. Upgrade the package."
            )
        if changed:
            raise self._foreign(changed[0])
        return old

    def _require_same(self, old: list[float], new: Array, kind: str) -> None:
        # An output that is zero by symmetry is round-off of the others.
        floor = 1e-12 * np.abs(new).max() if kind == "probe" else 0.0
        if np.shape(old) != new.shape or not np.allclose(old, new, 1e-6, floor, equal_nan=True):
            raise self._foreign("model or parameter set")

    def _foreign(self, what: str) -> ValueError:
        return ValueError(
            f"{self.path} is the checkpoint of another study: its {what} differs. It is left as "
            "it is. Give another path, or delete it."
        )

    def _read(self) -> dict[int, Array]:
        with self.path.open("r+b") as file:
            start = len(file.readline())
            known, end = self._records(file.read())
            file.truncate(start + end)
        return known

    def _records(self, data: bytes) -> tuple[dict[int, Array], int]:
        """The samples of all whole records, and where those end."""
        known: dict[int, Array] = {}
        end = 0
        # A machine that fails can leave zeros in place of the last records.
        while end + _RECORD.size <= len(data) and any(data[end : end + _RECORD.size]):
            count, width, check = _RECORD.unpack_from(data, end)
            start, size = end + _RECORD.size, 8 * count * (1 + width) + 4
            body = data[start : start + size]
            intact = check == zlib.crc32(data[end : end + 8])
            if intact and len(body) < size:
                break
            if not intact or body[-4:] != _checksum(body[:-4]):
                raise ValueError(f"{self.path} is damaged. Give another path, or delete it.")
            values = np.frombuffer(body, "<f8", count * width, 8 * count).reshape(count, width)
            known.update(zip(np.frombuffer(body, "<u8", count).tolist(), values, strict=True))
            end = start + size
        return known, end

    def get(self, key: int) -> Array | None:
        """The numbers of one key, if they are known."""
        return self._known.get(key)

    def recall(self, keys: Array, values: Array) -> Array:
        """Fill in the rows of the samples that are known, and return the numbers of the others."""
        missing = []
        for row, key in enumerate(keys.tolist()):
            if key in self._known:
                values[row] = self._known[key]
            else:
                missing.append(row)
        return np.array(missing, dtype=int)

    def record(self, keys: Array, values: Array) -> None:
        """Append finished samples. This does not communicate."""
        if not self._writes:
            return
        body = keys.astype("<u8").tobytes() + values.astype("<f8").tobytes()
        sizes = struct.pack("<II", *values.shape)
        try:
            with self.path.open("ab") as file:
                file.write(sizes + _checksum(sizes) + body + _checksum(body))
                if time.monotonic() > self._synced + 10:
                    file.flush()
                    os.fsync(file.fileno())
                    self._synced = time.monotonic()
        except OSError as error:
            raise OSError(error.errno, f"{error.strerror}. {FULL_DISK}", str(self.path)) from error


def _checksum(data: bytes) -> bytes:
    return struct.pack("<I", zlib.crc32(data))
