"""PETSc's linear solvers with the user's options, and a check of every solve."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._guards import pass_on_interrupt
from .._real import COMPLEX_BUILD, negative_eigenvalues
from .._typing import Array
from ..assembly.operators import columnwise
from . import multigrid
from .options import Options

_FACTORISATIONS = ("cholesky", "lu", "redundant", "svd", "qr")
# MUMPS's INFOG(1), and the most that its workspace may be raised by, in per cent.
_SINGULAR = (-6, -10)
_LACKS_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
_LACKS_MEMORY = (-5, -7, -13, -19)
_MOST_ROOM = 100_000
_OTHER_MATRIX = "dh_other_matrix"  # the mark of a solver that is preconditioned by one


class SingularMatrix(RuntimeError):
    """A factorisation has met a zero pivot, or a solution is all round-off."""


def set_defaults(ksp: Any, factorisation: str) -> None:
    """Factorise, by MUMPS where it is present: it pivots, and runs on any number of ranks."""
    ksp.setType("preonly")
    ksp.setTolerances(rtol=1e-12, atol=0.0)
    ksp.getPC().setType(factorisation)
    if PETSc.Sys.hasExternalPackage("mumps"):
        ksp.getPC().setFactorSolverType("mumps")


def is_direct(ksp: Any) -> bool:
    """Whether the solver's preconditioner is a complete factorisation of its own matrix."""
    return ksp.getPC().getType() in _FACTORISATIONS and not ksp.getAttr(_OTHER_MATRIX)


def _mumps(ksp: PETSc.KSP) -> PETSc.Mat | None:
    """The factor, if there is one by MUMPS."""
    pc = ksp.getPC()
    if pc.getType() not in ("cholesky", "lu") or pc.getFactorSolverType() != "mumps":
        return None
    try:
        return pc.getFactorMatrix()
    except PETSc.Error:
        return None


def make_room(ksp: PETSc.KSP, options: Options) -> bool:
    """If MUMPS has lacked workspace, let its next factorisation have more. Collective."""
    factor = _mumps(ksp)
    if factor is None or factor.getMumpsInfog(1) not in _LACKS_WORKSPACE:
        return False
    room = max(100, 3 * factor.getMumpsIcntl(14))
    options.override(
        ksp.getOptionsPrefix().removeprefix(options.prefix) + "mat_mumps_icntl_14", room
    )
    _forget_factor(ksp)
    return room <= _MOST_ROOM


def _forget_factor(ksp: PETSc.KSP) -> None:
    """MUMPS does not try again after a failure."""
    operators = ksp.getOperators()
    ksp.reset()
    ksp.setOperators(*operators)


def failure_of(ksp: PETSc.KSP, error: BaseException | None = None) -> RuntimeError:
    """The error for a solve that failed, in the solver's own terms."""
    pass_on_interrupt(error)
    factor = _mumps(ksp)
    status = factor.getMumpsInfog(1) if factor else 0
    reasons = PETSc.PC.FailedReason
    zero_pivots = reasons.FACTOR_NUMERIC_ZEROPIVOT, reasons.FACTOR_STRUCT_ZEROPIVOT
    if status in _SINGULAR or (is_direct(ksp) and ksp.getPC().getFailedReason() in zero_pivots):
        return SingularMatrix("The factorisation met a zero pivot.")
    if status < 0:
        cause = (
            " It lacks memory: use more nodes."
            if status in _LACKS_MEMORY + _LACKS_WORKSPACE
            else ""
        )
        return RuntimeError(f"MUMPS failed, with INFOG(1) = {status}.{cause}")
    if error is not None:
        return RuntimeError(f"PETSc refused the solve. Check petsc_options. {own_words(error)}")
    reason = reason_name(PETSc.KSP.ConvergedReason, ksp.getConvergedReason())
    return RuntimeError(f"The linear solver did not converge ({reason}). Check petsc_options.")


def own_words(error: BaseException) -> str:
    """A PETSc error without its stack. slepc4py may wrap it in another."""
    lines = (line.partition("] ")[2] for line in str(error.__cause__ or error).splitlines())
    return " ".join(line for line in lines if line and "() at " not in line) or str(
        error.__cause__ or error
    )


def determinant_sign(ksp: PETSc.KSP) -> int | None:
    """That of a matrix, if its factorisation was asked for it."""
    factor = _mumps(ksp)
    if factor is None or not is_direct(ksp) or not factor.getMumpsIcntl(33):
        return None
    return int(np.sign(factor.getMumpsRinfog(12)))


def negative_pivots(ksp: Any) -> int | None:
    """The number of negative eigenvalues of a factorised matrix, if its solver counts them."""
    pc = ksp.getPC()
    if pc.getType() != "cholesky" or not is_direct(ksp) or pc.getFactorSolverType() != "mumps":
        return None
    if COMPLEX_BUILD:  # where MUMPS does not count them
        return negative_eigenvalues(ksp.getOperators()[0])
    return pc.getFactorMatrix().getMumpsInfog(12)


def split_fields(ksp: PETSc.KSP, options: Options) -> None:
    """Give a `fieldsplit` preconditioner its fields. The options must be applied."""
    if options.fields and ksp.getPC().getType() == "fieldsplit":
        ksp.getPC().setFieldSplitIS(*options.fields.items())


def iterate_if_inexact(ksp: Any, method: str = "gmres") -> None:
    """Never let one application of a mere preconditioner, or none, pass for a solve."""
    if ksp.getType() == "preonly" and not is_direct(ksp):
        if f"{ksp.getOptionsPrefix()}ksp_type" in PETSc.Options():
            raise ValueError(
                f"ksp_type 'preonly' with the preconditioner {ksp.getPC().getType()!r} does not "
                "solve the equations. Choose a Krylov method, such as 'cg' or 'gmres'."
            )
        # The fields' own solvers may iterate, so the preconditioner is not a fixed matrix.
        ksp.setType("fgmres" if ksp.getPC().getType() == "fieldsplit" else method)
        ksp.setFromOptions()  # "preonly" read no tolerances
    relative, absolute = ksp.getTolerances()[:2]
    if absolute:  # it suits the units of one load, and not those of an adjoint or a residual
        ksp.setTolerances(rtol=max(relative, 1e-12), atol=0.0)


def require_converged(ksp: PETSc.KSP) -> None:
    """Check an eigensolver's last linear solve.

    SLEPc leaves that to PETSc, which stops doing it once any solve in the process was interrupted.
    """
    if ksp.getConvergedReason() < 0:
        raise RuntimeError(f"The eigensolver did not converge. {failure_of(ksp)}")


def take_options(solver: Any) -> None:
    """Let a solver of PETSc's or SLEPc's read the options that are applied."""
    try:
        solver.setFromOptions()
    except PETSc.Error as error:
        raise RuntimeError(
            f"PETSc refused an option. Check petsc_options. {own_words(error)}"
        ) from error


def reason_name(reasons: Any, code: int) -> str:
    """The name of one of PETSc's or SLEPc's reasons for stopping."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


class LinearSolver:
    """Solves with a matrix whose entries may change between solves. Collective.

    Where the options default to multigrid it iterates, and factorises only once that has failed.

    Args:
        factorisation: "cholesky" for a symmetric matrix, and otherwise "lu".
        prefix: What follows the options' prefix, if not their `linear_prefix`.
        preconditioner: Another matrix to build the preconditioner from.

    Attributes:
        by_multigrid: Whether it iterates by default, and not by the user's choice.
        shows_inertia: Whether a change in its factor's signs means one in the equations'.
    """

    shows_inertia = True

    def __init__(
        self,
        matrix: Any,
        options: Options,
        factorisation: str,
        prefix: str = "",
        preconditioner: PETSc.Mat | None = None,
    ):
        self._options, self.matrix = options, matrix
        self.preconditioner = preconditioner
        self._of_transpose: LinearSolver | None = None
        self._transpose_lags = False
        self._factorisation = factorisation
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(options.prefix + (prefix or options.linear_prefix))
        self.ksp.setOperators(matrix, preconditioner)
        self.ksp.setAttr(_OTHER_MATRIX, bool(preconditioner))
        if options.rigid_motions:
            (preconditioner or matrix).setNearNullSpace(options.rigid_motions)
        if factorisation == "lu":
            multigrid.allow_transposes(options)
        self._configure()

    def _configure(self) -> None:
        self.by_multigrid = bool(self._options.defaults)
        conjugate = self.by_multigrid and self._factorisation == "cholesky"
        set_defaults(self.ksp, self._factorisation)
        with self._options.applied():
            take_options(self.ksp)
            split_fields(self.ksp, self._options)
            iterate_if_inexact(self.ksp, "cg" if conjugate else "gmres")

    def holds(self, matrix: PETSc.Mat) -> bool:
        """Whether it solves with these entries already."""
        return matrix.equal(self.matrix)

    def refill(self, matrix: PETSc.Mat, preconditioner: PETSc.Mat | None = None) -> None:
        """Take the entries of matrices with the patterns of its own."""
        self._transpose_lags = True
        matrix.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if preconditioner:
            preconditioner.copy(self.preconditioner, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    def residual(self, solution: Array, loads: Array, transpose: bool = False) -> Array:
        """What some solutions leave of the loads."""
        product = self.matrix.multTranspose if transpose else self.matrix.mult
        return loads - columnwise(product, self.matrix, solution)

    def roughly(self) -> "LinearSolver":
        """Let an iterative solver stop early, as is enough to estimate and mend an error."""
        if not is_direct(self.ksp):
            self.ksp.setNormType(
                PETSc.KSP.NormType.NATURAL
                if self.ksp.getType() == "cg"
                else PETSc.KSP.NormType.DEFAULT
            )
            self.ksp.setTolerances(rtol=0.12 if self.ksp.getType() == "cg" else 1e-3)
        return self

    def solve(self, loads: Array, transpose: bool = False) -> Array:
        """The solution for each column of this rank's rows of the right-hand sides."""
        if transpose and self._options.fields:
            return self._transposed().solve(loads)
        with self._options.applied():
            if loads.shape[1] > 1 and is_direct(self.ksp) and not transpose:
                return self._all_at_once(loads)
            return columnwise(partial(self.apply, transpose=transpose), self.matrix, loads)

    def _transposed(self) -> "LinearSolver":
        """One of its own for the transpose: a field's solver, such as hypre, may not apply its."""
        if self._of_transpose is None or self._transpose_lags:
            matrix, other = (x and x.copy().transpose() for x in (self.matrix, self.preconditioner))
            if self._of_transpose is None:
                self._of_transpose = LinearSolver(matrix, self._options, "lu", preconditioner=other)
            else:
                self._of_transpose.refill(matrix, other)
                for temporary in filter(None, (matrix, other)):
                    temporary.destroy()
            self._transpose_lags = False
        self._of_transpose.ksp.setTolerances(*self.ksp.getTolerances())
        return self._of_transpose

    def apply(self, b: PETSc.Vec, x: PETSc.Vec, transpose: bool = False) -> None:
        """Solve for one vector. The options must be applied."""
        self._checked(partial(self.ksp.solveTranspose if transpose else self.ksp.solve, b, x))

    def _all_at_once(self, loads: Array) -> Array:
        sizes = self.matrix.getSizes()[0], (None, loads.shape[1])
        b, x = (PETSc.Mat().createDense(sizes, comm=self.matrix.comm).setUp() for _ in "bx")
        try:
            b.getDenseArray()[:] = loads
            b.assemble(), x.assemble()
            self._checked(partial(self._solve_matrix, b, x))
            return np.array(x.getDenseArray().real)
        finally:
            b.destroy(), x.destroy()

    def _solve_matrix(self, b: PETSc.Mat, x: PETSc.Mat) -> None:
        """PETSc would go on after a factorisation that has failed, and so lose the reason."""
        self.ksp.setUp()
        if self.ksp.getPC().getFailedReason():
            self.ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED)
        else:
            self.ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)
            self.ksp.matSolve(b, x)

    def _checked(self, solve: Callable[[], None]) -> None:
        while True:
            error = None
            try:
                solve()
                if self.ksp.getConvergedReason() >= 0:
                    return
            except PETSc.Error as caught:
                error = caught
            failure = failure_of(self.ksp, error)
            if make_room(self.ksp, self._options):
                continue
            _forget_factor(self.ksp)
            split_fields(self.ksp, self._options)
            if error or not self.by_multigrid or is_direct(self.ksp):
                raise failure from error
            multigrid.give_up(self.matrix, self._options, failure)
            self.ksp.setNormType(PETSc.KSP.NormType.DEFAULT)
            self._configure()
