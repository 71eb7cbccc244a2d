"""PETSc's linear solvers with the user's options, and a check of every solve."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._real import COMPLEX_BUILD, negative_eigenvalues
from .._typing import Array
from ..assembly.operators import columnwise

_FACTORISATIONS = ("cholesky", "lu", "redundant", "svd", "qr")
_SOLVERS = ("ksp_", "pc_", "mg_", "mat_mumps_", "snes_", "eps_", "st_")


class Options:
    """A user's `petsc_options`, present in PETSc's database only while they are needed.

    They win over the database's options with the prefix, those over its options with none, and
    those over the `defaults`.

    Attributes:
        defaults: The options of multigrid, where that was chosen for the user.
        rigid_motions: The motions that multigrid keeps on its coarse levels.
    """

    def __init__(self, prefix: str, given: Mapping[str, Any] | None, inherits: bool = True):
        self.prefix, self._inherits = prefix, inherits
        self.given = {key.lstrip("-"): value for key, value in (given or {}).items()}
        self._used: set[str] = set()
        self._applied = False
        self.defaults: dict[str, Any] = {}
        self.rigid_motions: Any = None

    def _inherited(self) -> dict[str, Any]:
        found = PETSc.Options().getAll() if self._inherits else {}
        return {key: value or None for key, value in found.items() if key.startswith(_SOLVERS)}

    def chooses(self, *keys: str) -> bool:
        """Whether the user has set any of these options, here or on the command line."""
        known = self._inherited() | self.given
        return any(key in known or key in PETSc.Options(self.prefix) for key in keys)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Hold all the options in the database, under the prefix."""
        below = {} if self._applied else self.defaults | self._inherited()
        if self._applied or not (self.given or below):
            yield
            return
        self._applied, database = True, PETSc.Options(self.prefix)
        before = {key: database.getString(key) for key in self.given if key in database}
        held = {key: x for key, x in below.items() if key not in database} | self.given
        for key, value in held.items():
            database[key] = value
        try:
            yield
        finally:
            self._applied = False
            self._used.update(k for k in self.given if PETSc.Options().used(self.prefix + k))
            for key in held:
                del database[key]
            for key, value in before.items():
                database[key] = value or None

    def warn_of_unused(self) -> None:
        """Tell the user, once, of options that no solver read."""
        if unused := [key for key in self.given if key not in self._used]:
            self._used.update(unused)
            warnings.warn(f"No solver used the petsc_options {unused}. Check them.", stacklevel=3)


def set_defaults(ksp: Any, factorisation: str) -> None:
    """Factorise, by MUMPS where it is present: it pivots, and runs on any number of ranks."""
    ksp.setType("preonly")
    ksp.setTolerances(rtol=1e-12, atol=0.0)
    ksp.getPC().setType(factorisation)
    if PETSc.Sys.hasExternalPackage("mumps"):
        ksp.getPC().setFactorSolverType("mumps")


def is_direct(ksp: Any) -> bool:
    """Whether the solver's preconditioner is a complete factorisation."""
    return ksp.getPC().getType() in _FACTORISATIONS


def negative_pivots(ksp: Any) -> int | None:
    """The number of negative eigenvalues of a factorised matrix, if its solver counts them."""
    pc = ksp.getPC()
    if pc.getType() != "cholesky" or pc.getFactorSolverType() != "mumps":
        return None
    if COMPLEX_BUILD:  # where MUMPS does not count them
        return negative_eigenvalues(ksp.getOperators()[0])
    return pc.getFactorMatrix().getMumpsInfog(12)


def iterate_if_inexact(ksp: Any) -> None:
    """Never let one application of a mere preconditioner pass for a solve."""
    if ksp.getType() == "preonly" and not is_direct(ksp):
        if f"{ksp.getOptionsPrefix()}ksp_type" in PETSc.Options():
            raise ValueError(
                f"ksp_type 'preonly' with the preconditioner {ksp.getPC().getType()!r} does not "
                "solve the equations. Choose a Krylov method, such as 'cg' or 'gmres'."
            )
        ksp.setType("gmres")
        ksp.setFromOptions()  # "preonly" read no tolerances


def reason_name(reasons: Any, code: int) -> str:
    """The name of one of PETSc's or SLEPc's reasons for stopping."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


class LinearSolver:
    """Solves with a matrix whose entries may change between solves. Collective."""

    def __init__(self, matrix: Any, options: Options, factorisation: str, prefix: str = ""):
        self._options, self.matrix = options, matrix
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(options.prefix + prefix)
        self.ksp.setOperators(matrix)
        if options.rigid_motions:
            matrix.setNearNullSpace(options.rigid_motions)
        set_defaults(self.ksp, factorisation)
        with options.applied():
            self.ksp.setFromOptions()
            iterate_if_inexact(self.ksp)

    def roughly(self) -> "LinearSolver":
        """Let an iterative solver stop early, as is enough to estimate and mend an error."""
        if not is_direct(self.ksp):
            self.ksp.setNormType(
                PETSc.KSP.NormType.NATURAL
                if self.ksp.getType() == "cg"
                else PETSc.KSP.NormType.DEFAULT
            )
            self.ksp.setTolerances(rtol=0.05 if self.ksp.getType() == "cg" else 1e-3)
        return self

    def solve(self, loads: Array, transpose: bool = False) -> Array:
        """The solution for each column of this rank's rows of the right-hand sides."""

        def one(b: Any, x: Any) -> None:
            (self.ksp.solveTranspose if transpose else self.ksp.solve)(b, x)
            self.require_converged()

        with self._options.applied():
            if loads.shape[1] > 1 and is_direct(self.ksp) and not transpose:
                return self._all_at_once(loads)
            return columnwise(one, self.matrix, loads)

    def _all_at_once(self, loads: Array) -> Array:
        sizes = self.matrix.getSizes()[0], (None, loads.shape[1])
        b, x = (PETSc.Mat().createDense(sizes, comm=self.matrix.comm).setUp() for _ in "bx")
        try:
            b.getDenseArray()[:] = loads
            b.assemble(), x.assemble()
            self.ksp.matSolve(b, x)
            self.require_converged()
            return np.array(x.getDenseArray().real)
        finally:
            b.destroy(), x.destroy()

    def require_converged(self) -> None:
        """Raise if the last solve failed."""
        if (code := self.ksp.getConvergedReason()) < 0:
            raise RuntimeError(
                "The linear solver did not converge "
                f"({reason_name(PETSc.KSP.ConvergedReason, code)}). Check petsc_options."
            )
