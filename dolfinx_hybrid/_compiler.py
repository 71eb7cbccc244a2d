"""Compile forms and expressions past the locks that killed jobs leave in the compiler's cache."""

import re
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial, wraps
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, jit
from ufl.corealg.traversal import unique_pre_traversal

from ._parallel import collective
from ._real import RealCopies

PATIENCE = 10  # seconds to wait at first for another process that compiles the same
_WAITS = (1.0, 1.5, 2.5)  # in units of that, for the cache and for two folders in it
_ABANDONED = 1800  # the age in seconds of a lock that has no owner


@cache
def get_past_locks() -> None:
    """From now on, let DOLFINx compile past such locks: a user's forms too, and on every node."""
    original = jit.ffcx_jit

    @wraps(original)
    def ffcx_jit(
        comm: MPI.Comm, item: Any, form_compiler_options: Any = None, jit_options: Any = None
    ) -> Any:
        build = partial(original, MPI.COMM_SELF, item, form_compiler_options)
        options, found, tries = jit.get_options(jit_options), None, 0
        with collective(comm):
            if comm.rank == 0:
                found, tries = _past_locks(build, options, 0)
        tries = comm.bcast(tries)  # the others find it in the cache, unless their node has its own
        with collective(comm):
            if comm.rank > 0:
                found, _ = _past_locks(build, options, tries)
        return found

    jit.ffcx_jit = ffcx_jit


def _past_locks(
    build: Callable[[Any], Any], options: dict[str, Any], first: int
) -> tuple[Any, int]:
    """Call `build` with JIT options until it meets no lock. Also give the number of that try.

    A lock does not tell whether its owner lives. So it is left alone, and the next try takes
    another folder. The last is this process's own.
    """
    cache = Path(options["cache_dir"])
    for attempt in range(first, len(_WAITS)):
        folder = cache / f"retry{attempt}" if attempt else cache
        try:
            timeout = int(PATIENCE * _WAITS[attempt])
            return build(options | {"cache_dir": folder, "timeout": timeout}), attempt
        except TimeoutError as error:
            found = re.search(r"remove (.*\.c)\)", str(error))
            with suppress(OSError):
                if found and time.time() - Path(found[1]).stat().st_mtime > _ABANDONED:
                    Path(found[1]).unlink()
    with TemporaryDirectory(dir=cache, ignore_cleanup_errors=True) as own:
        return build(options | {"cache_dir": own}), len(_WAITS)


def compile_form(form: Any) -> Any:
    """A UFL form of real data, compiled. Collective."""
    get_past_locks()
    # Optimising a kernel of hundreds of point loads takes far longer than it can ever save.
    points = form.integrals_by_type("vertex")
    size = sum(1 for x in points for _ in unique_pre_traversal(x.integrand()))
    flags = {"cffi_extra_compile_args": ["-O0", "-g0"]} if size > 300 else {}
    return fem.form(form, dtype=np.float64, jit_options=flags)


def compile_expression(expression: Any, points: Any, comm: MPI.Comm) -> Any:
    """A UFL expression of real data at some reference points, compiled. Collective."""
    get_past_locks()
    return fem.Expression(expression, points, comm=comm, dtype=np.float64)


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
