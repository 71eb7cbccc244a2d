"""Compile forms and expressions past the locks that killed jobs leave in the compiler's cache."""

import itertools
import re
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, jit
from ufl.corealg.traversal import unique_pre_traversal

from ._real import RealCopies

PATIENCE = 10  # seconds to wait at first for another process that compiles the same
_ABANDONED = 1800  # the age in seconds of a lock that has no owner


def _past_locks(comm: MPI.Comm, build: Callable[[dict[str, Any]], Any]) -> Any:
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


def compile_form(form: Any) -> Any:
    """A UFL form of real data, compiled. Collective."""
    # Optimising a kernel of hundreds of point loads takes far longer than it can ever save.
    points = form.integrals_by_type("vertex")
    size = sum(1 for x in points for _ in unique_pre_traversal(x.integrand()))
    flags = {"cffi_extra_compile_args": ["-O0", "-g0"]} if size > 300 else {}
    return _past_locks(
        _comm_of(form), lambda cache: fem.form(form, dtype=np.float64, jit_options=flags | cache)
    )


def compile_expression(expression: Any, points: Any, comm: MPI.Comm) -> Any:
    """A UFL expression of real data at some reference points, compiled. Collective."""
    build = partial(fem.Expression, expression, points, comm=comm, dtype=np.float64)
    return _past_locks(comm, lambda cache: build(jit_options=cache))


def _comm_of(form: Any) -> MPI.Comm:
    return form.ufl_domain().ufl_cargo().comm


class Compiled(RealCopies):
    """A form, or an expression at reference points, compiled for data of any type. Collective."""

    def __init__(self, source: Any, points: Any = None, comm: MPI.Comm | None = None):
        comm = _comm_of(source) if comm is None else comm
        super().__init__(source, comm)
        if points is None:
            self._built = compile_form(self.real)
        else:
            self._built = compile_expression(self.real, points, comm)

    def current(self) -> Any:
        """DOLFINx's Form or Expression, with the present values of its data."""
        self.refresh()
        return self._built
