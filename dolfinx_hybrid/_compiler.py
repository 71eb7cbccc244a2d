"""Compile forms and expressions past the locks that killed jobs leave in the compiler's cache."""

import itertools
import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, jit

PATIENCE = 10  # seconds to wait at first for another process that compiles the same
_ABANDONED = 1800  # the age in seconds of a lock that has no owner


def compiled_with(comm: MPI.Comm, build: Callable[[dict[str, Any]], Any]) -> Any:
    """Call `build` with JIT options until it meets no lock. Collective.

    A lock does not tell whether its owner lives. So it is left alone, and the next try takes
    another folder, and waits twice as long.
    """
    cache = jit.get_options()["cache_dir"]
    for attempt in itertools.count():
        folder = cache / f"retry{attempt}" if attempt else cache
        try:
            return build({"cache_dir": folder, "timeout": PATIENCE * 2**attempt})
        except (TimeoutError, RuntimeError) as error:
            found = re.search(r"timed out.*remove (.*\.c)\)", str(error))
            if not comm.bcast(bool(found)):
                raise
            with suppress(OSError):
                if found and time.time() - Path(found[1]).stat().st_mtime > _ABANDONED:
                    Path(found[1]).unlink()


def compile_expression(expression: Any, points: Any, comm: MPI.Comm) -> Any:
    """A UFL expression at some reference points, compiled. Collective."""
    return compiled_with(
        comm,
        lambda options: fem.Expression(
            expression, points, comm=comm, jit_options=options, dtype=np.float64
        ),
    )
