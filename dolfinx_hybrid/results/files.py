"""Results on disk: a zip archive of one JSON header and plain arrays. See docs/results.md."""

import dataclasses
import json
import lzma
import os
import struct
import sys
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._typing import Array

PathLike = str | os.PathLike[str]

FORMAT = "dolfinx_hybrid result"
VERSION = 3
_PACKAGES = ("dolfinx_hybrid", "dolfinx", "petsc4py", "slepc4py", "numpy", "scipy", "chaospy")

# The only classes that a file can name, and their modules in this package.
_STORED = {
    "Interval": "interval",
    "Bound": "bounds",
    "Bounds": "bounds",
    "PBox": "pbox",
    "Samples": "pbox",
    "Crossings": "passage",
    "FirstPassage": "passage",
    "Moment": "moments",
    "Moments": "moments",
    "Envelope": "moments",
    "Distributions": "moments",
    "Reliability": "reliability",
    "Sensitivity": "sensitivity",
    "Sensitivities": "sensitivity",
}


@contextmanager
def atomic(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of `path` only once it is complete."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with unfinished.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def package_versions() -> dict[str, str]:
    """The versions of the loaded packages that an answer depends on."""
    return {name: sys.modules[name].__version__ for name in _PACKAGES if sys.modules.get(name)}


def save(result: Any, path: PathLike) -> None:
    """Write a result to `path`."""
    arrays: dict[str, Any] = {}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "packages": result.versions,
        "result": _encoded(result, arrays),
    }
    with atomic(path) as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def load(path: PathLike) -> Any:
    """Read a result written by its `save`. Needs no DOLFINx, and runs no code from the file."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                arrays = partial(_array, archive)
                header = json.loads(arrays("header").tobytes())
                if header["format"] != FORMAT:
                    raise ValueError("it has another format")
                if header["version"] <= VERSION:
                    versions = {str(name): str(x) for name, x in header["packages"].items()}
                    return dataclasses.replace(
                        _decoded(header["result"], arrays), versions=versions
                    )
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is damaged or is not a dolfinx_hybrid result: {error}"
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, newer than the {VERSION} that this "
        "dolfinx_hybrid reads. Upgrade the package."
    )


def _array(archive: zipfile.ZipFile, key: str) -> Array:
    """numpy trusts an array's header, and may never reach the checksum. So read it all first."""
    with archive.open(f"{key}.npy") as member:
        while member.read(2**24):
            pass
    with archive.open(f"{key}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)


_DAMAGE = (
    lzma.LZMAError,
    struct.error,
    tokenize.TokenError,
    OverflowError,
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def _encoded(value: Any, arrays: dict[str, Array]) -> Any:
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.compare]
        fields = {name: _encoded(getattr(value, name), arrays) for name in names}
        return {"class": type(value).__name__, "fields": fields}
    if isinstance(value, np.ndarray):
        key = f"array{len(arrays)}"
        arrays[key] = value
        return {"array": key}
    if isinstance(value, Mapping):
        return {"items": {key: _encoded(item, arrays) for key, item in value.items()}}
    if isinstance(value, list):
        return {"list": value}
    if isinstance(value, tuple):
        return [_encoded(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decoded(value: Any, arrays: Any) -> Any:
    match value:
        case {"class": name, "fields": fields}:
            cls = getattr(import_module(f".{_STORED[name]}", __package__), name)
            return cls(**{key: _decoded(item, arrays) for key, item in fields.items()})
        case {"array": key}:
            return arrays(key)
        case {"items": items}:
            return {key: _decoded(item, arrays) for key, item in items.items()}
        case {"list": items}:
            return list(items)
        case list():
            return tuple(_decoded(item, arrays) for item in value)
    return value
