"""Whose work a checkpoint holds. See docs/long-runs.md for its format."""

import hashlib
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._identity import Identity, difference
from .._typing import Array
from ..interfaces import Caution
from ..results.files import package_versions
from .journal import Journal
from .probes import fingerprinted, tried, unlike
from .run import CHECKPOINT_FORMAT, Run, T

FORMAT = "dolfinx_hybrid checkpoint"
VERSION = CHECKPOINT_FORMAT
_OPENING = json.dumps({"format": FORMAT})[:-1].encode()


def keys_of(context: str, xi: Array) -> Array:
    """A 64-bit key for each sample, from its numbers and from what is asked of it."""
    seed = int.from_bytes(hashlib.sha256(context.encode()).digest()[:8])
    keys = np.full(len(xi), seed, dtype=np.uint64)
    for column in xi.T:
        keys ^= np.ascontiguousarray(column).view(np.uint64)
        keys *= np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(32)
    return keys


def foreign(path: Path, what: str) -> ValueError:
    """The refusal of a checkpoint."""
    return ValueError(
        f"{path} is the checkpoint of another study: its {what}. It is left as it is. Give "
        "another path, or delete it."
    )


def take_up(journal: Journal, run: Run, settings: dict[str, str], identity: Identity) -> None:
    """Read a journal if it is this study's, or begin it if it is new. Collective."""
    problem = run.problem
    old = _header(journal, settings)

    def agreed(work: Callable[[], T]) -> T:
        with run.uncounted():
            return run.team.exchange("probe", work)[0]

    if old is None:
        if b"\0" in journal.first_line:
            run.heed([Caution("The checkpoint was all zeros, and was begun anew.", warns=False)])
        header = {"format": FORMAT, "version": VERSION, "packages": package_versions()}
        header |= {"settings": settings, "identity": identity}
        if problem.opaque:
            header["probe"] = agreed(partial(tried, problem))
        journal.begin(json.dumps(header, default=np.ndarray.tolist).encode() + b"\n")
        return
    part = difference(old["identity"], identity) if "identity" in old else None
    if not part and "probe" in old:
        values = agreed(partial(tried, problem))
        part = agreed(partial(unlike, problem, values, np.array(old["probe"], dtype=float)))
    if not part and "fingerprint" in old:
        sums = agreed(partial(fingerprinted, problem))
        same = np.shape(sums) == np.shape(old["fingerprint"])
        part = None if same and np.allclose(old["fingerprint"], sums, 1e-6, 0) else "its matrices"
    if part:
        raise foreign(journal.path, f"model or parameter set differs, in {part}")
    run.format = old["version"]
    journal.read()
    if journal.damaged:
        text = f"{journal.damaged} damaged bytes of the checkpoint were passed over."
        run.heed([Caution(text, warns=False)])


def _header(journal: Journal, settings: dict[str, str]) -> dict[str, Any] | None:
    """The header, checked. None if the file is new, or was cut off before it held anything."""
    line, path = journal.first_line.rstrip(b"\0"), journal.path
    if not line.endswith(b"\n") and line[: len(_OPENING)] == _OPENING[: len(line)]:
        return None
    try:
        old = json.loads(line)
        if old["format"] != FORMAT:
            raise ValueError("it has another format")
        if not (newer := old["version"] > VERSION):
            changed = [key for key, x in settings.items() if old["settings"].get(key) != x]
            _require_marks(old)
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged or is not a checkpoint: {error}") from error
    if newer:
        raise ValueError(
            f"{path} has format version {old['version']}, newer than the {VERSION} that this "
            "dolfinx_hybrid reads. Upgrade the package."
        )
    if changed:
        raise foreign(path, f"{changed[0]} differs")
    return old


def _require_marks(header: dict[str, Any]) -> None:
    marks = [header[key] for key in ("probe", "fingerprint") if key in header]
    if header["version"] > 2:
        marks += [
            np.reshape(x, (-1, 2)) for x in header["identity"].values() if not isinstance(x, str)
        ]
    elif not marks:
        raise KeyError("probe")
    for numbers in marks:
        np.array(numbers, dtype=float)
