"""Compile forms and expressions with a problem's options, past the locks that killed jobs leave."""

import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, partial, wraps
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit
from ufl.corealg.traversal import unique_pre_traversal

from ._compat import core, expressions_take_entity_maps
from ._parallel import collective
from ._real import RealCopies

PATIENCE = 10  # seconds to wait at first for another process that compiles the same
_WAITS = (1.0, 1.5, 2.5)  # in units of that, for the cache and for two folders in it
_ABANDONED = 1800  # the age in seconds of a lock that has no owner
HOW_TO_MAP = (
    "For a submesh, pass entity_maps=[…] with the map that create_submesh returned. For unknowns "
    "on a submesh, or meshes that do not match, put your solver in a FunctionProblem."
)


@dataclass(frozen=True)
class CompilerOptions:
    """The arguments of `fem.form` that a user has given to a problem."""

    jit_options: Mapping[str, Any] = field(default_factory=dict)
    form_compiler_options: Mapping[str, Any] = field(default_factory=dict)
    entity_maps: tuple[Any, ...] = ()

    def __or__(self, other: "CompilerOptions") -> "CompilerOptions":
        return CompilerOptions(
            {**self.jit_options, **other.jit_options},
            {**self.form_compiler_options, **other.form_compiler_options},
            tuple(dict.fromkeys((*self.entity_maps, *other.entity_maps))),
        )


_OPTIONS: ContextVar[CompilerOptions | None] = ContextVar("compiler options", default=None)


def present_options() -> CompilerOptions:
    """Those of the problems that are at work."""
    return _OPTIONS.get() or CompilerOptions()


@contextmanager
def compiling_with(options: CompilerOptions) -> Iterator[None]:
    """Add these to the options of all that the block compiles.

    Forms are derived and compiled in many places, when they are first needed. So a problem holds
    its options like this while it is built, solved or analysed.
    """
    token = _OPTIONS.set(present_options() | options)
    try:
        yield
    finally:
        _OPTIONS.reset(token)


def is_mapped(mesh: Any, submesh: Any) -> bool:
    """Whether the present options relate a submesh to a mesh."""
    return any(
        core(x.topology) is core(mesh.topology) and core(x.sub_topology) is core(submesh.topology)
        for x in present_options().entity_maps
    )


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
    options = present_options()
    return fem.form(
        form,
        dtype=np.float64,
        jit_options={**flags, **options.jit_options},
        form_compiler_options=dict(options.form_compiler_options),
        entity_maps=list(options.entity_maps),
    )


def compile_expression(expression: Any, points: Any, comm: MPI.Comm) -> Any:
    """A UFL expression of real data at some reference points, compiled. Collective."""
    get_past_locks()
    options, maps = present_options(), {}
    held = [x.function_space.mesh.topology for x in ufl.algorithms.extract_coefficients(expression)]
    if any(core(x.sub_topology) is core(own) for x in options.entity_maps for own in held):
        if not expressions_take_entity_maps():
            raise ValueError(
                "dh.maximum of a Function on a submesh needs DOLFINx 0.11. Make the Function on "
                "the whole mesh."
            )
        maps = {"entity_maps": list(options.entity_maps)}
    return fem.Expression(
        expression,
        points,
        comm=comm,
        dtype=np.float64,
        jit_options=dict(options.jit_options),
        form_compiler_options=dict(options.form_compiler_options),
        **maps,
    )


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
