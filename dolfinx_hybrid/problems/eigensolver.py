"""The lowest eigenpairs of K x = λ M x, by SLEPc."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from .._parallel import everywhere, total
from .._typing import Array
from .assembly import diagonal
from .linear_solver import Options, iterate_if_inexact, reason_name, set_defaults

_PRECONDITIONED = ("lobpcg", "gd", "jd", "rqcg")
_KRYLOV = ("krylovschur", "lanczos", "arnoldi")
_ROUND_OFF = 16 * np.finfo(float).eps


class IndefiniteError(ValueError):
    """The stiffness has a negative eigenvalue."""


@dataclass(frozen=True)
class Modes:
    """Eigenvalues, ascending, and this rank's rows of their vectors, each of unit mass."""

    values: Array
    vectors: Array


class _Wrapped:
    """Hides a preconditioner's block apply, in which GAMG crashes under LOBPCG in parallel."""

    def __init__(self, inner: Any):
        self._inner = inner

    def setUp(self, pc: Any) -> None:
        self._inner.setOperators(*pc.getOperators())

    def apply(self, _: Any, x: Any, y: Any) -> None:
        self._inner.apply(x, y)


class Eigensolver:
    """Solves a pencil whose entries may change between solves. Collective.

    The pencil is shifted just below zero, so that a free structure can be factorised. Rigid
    motions come back with eigenvalues of exactly zero.

    Attributes:
        shift: A negative number for which K − shift·M was factorised.
    """

    def __init__(self, stiffness: Any, mass: Any, options: Options):
        self._K, self._M, self._options = stiffness, mass, options
        self._comm = stiffness.comm.tompi4py()
        self._work = stiffness.createVecRight()
        self.shift, self._free_shift = 0.0, 0.0
        self._eps = eps = SLEPc.EPS().create(self._comm)
        eps.setOptionsPrefix(options.prefix)
        eps.setOperators(stiffness, mass)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setTolerances(1e-10, 1000)
        st, ksp = eps.getST(), eps.getST().getKSP()
        with options.applied():
            database = PETSc.Options(options.prefix)
            self._inverts = database.getString("eps_type", "krylovschur") not in _PRECONDITIONED
            which = SLEPc.EPS.Which
            eps.setWhichEigenpairs(which.TARGET_MAGNITUDE if self._inverts else which.SMALLEST_REAL)
            st.setType("sinvert" if self._inverts else "precond")
            set_defaults(ksp, "cholesky")
            eps.setFromOptions()
            if self._inverts:
                iterate_if_inexact(ksp)
            elif ksp.getPC().getType() == "gamg":
                ksp.setPC(PETSc.PC().createPython(_Wrapped(ksp.getPC()), self._comm))
            self._chosen_target = "eps_target" in database or "st_shift" in database
            self._least_count = database.getInt("eps_nev", 1)
            self._chosen_basis = database.getInt("eps_ncv", 0)
        self._tolerances = eps.getTolerances()

    def lowest(self, count: int, spare: int = 0) -> Modes:
        """The lowest `count` eigenpairs, and up to `spare` more."""
        stiffness, mass = diagonal(self._K), diagonal(self._M)
        if not everywhere(self._comm, mass >= 0):
            raise ValueError("The mass is negative for some unknowns.")
        both = (stiffness > 0) & (mass > 0)
        finite, paired, slowness = total(
            self._comm, [np.sum(mass > 0), both.sum(), np.sum(mass[both] / stiffness[both])]
        )
        if count > finite:
            raise ValueError(
                f"{count} modes were asked for, but only {finite:.0f} unknowns have mass. Ask for "
                "fewer modes, or check the mass form."
            )
        # The harmonic mean of K_ii / M_ii holds in any units, and penalties do not disturb it.
        scale = paired / slowness if paired else 1.0
        self._finite, self._stiffness = int(finite), np.abs(stiffness)
        wanted = min(max(count + spare, self._least_count), self._finite)
        try:
            with self._options.applied():
                modes = self._with_suitable_shift(count, wanted, scale)
                modes = self._completed(modes, count)
        except PETSc.Error as error:
            raise RuntimeError(
                "The eigensolver did not converge: its linear solver failed. Check petsc_options, "
                f"and that every unknown has stiffness or mass.\n{error}"
            ) from error
        if modes.values[0] < 0 or self.negative_pivots() > self._K.getSize()[0] - finite:
            raise IndefiniteError(
                "The stiffness is negative for some motion, so there is no real frequency. Check "
                "the material values, any prestress, and the size of any penalty."
            )
        return Modes(modes.values[:wanted], modes.vectors[:, :wanted])

    def _with_suitable_shift(self, count: int, wanted: int, scale: float) -> Modes:
        """Beside rigid motions, the other modes are accurate only if the shift is near them."""
        self.shift = scale * (self._free_shift or -1e-12)
        for _ in range(6):
            self._eps.setOperators(self._K, self._M)
            if not self._chosen_target:
                self._eps.setTarget(self.shift)
                self._eps.getST().setShift(self.shift)
            modes = self._solve(wanted, [], self._tolerances[0])
            elastic = modes.values[modes.values != 0]
            if len(elastic) == len(modes.values) or self._chosen_target or not self._inverts:
                break
            if len(modes.values) >= wanted and np.all(np.abs(elastic[:1]) < -1e3 * self.shift):
                break
            self.shift = -abs(elastic[0]) / 10 if len(elastic) else 1e3 * self.shift
            self._free_shift = self.shift / scale
        self._require(len(modes.values), count)
        return modes

    def _completed(self, modes: Modes, count: int) -> Modes:
        """Add the copies of repeated eigenvalues that a Krylov method missed."""
        while self._eps.getType() in _KRYLOV and len(modes.values) < self._finite:
            known, ceiling = list(modes.vectors.T), modes.values[count - 1] * (1 - 1e-8)
            if ceiling <= 0 or not np.any(self._solve(1, known, 2e-2).values[:1] < ceiling):
                break
            more = self._solve(1, known, self._tolerances[0])
            self._require(len(more.values), 1)
            values = np.r_[modes.values, more.values[:1]]
            order = np.argsort(values, kind="stable")
            modes = Modes(values[order], np.c_[modes.vectors, more.vectors[:, :1]][:, order])
        return modes

    def _solve(self, count: int, known: list[Array], tolerance: float) -> Modes:
        eps, work = self._eps, self._work
        basis = 10 if known else self._chosen_basis or max(2 * count, count + 15)
        room = min(basis, self._finite - len(known))
        eps.setDimensions(count, room if self._inverts else PETSc.DETERMINE, PETSc.DETERMINE)
        eps.setTolerances(tolerance, self._tolerances[1])
        deflation = [work.duplicate() for _ in known]
        for vector, values in zip(deflation, known, strict=True):
            vector.array[:] = values
        eps.setDeflationSpace(deflation)
        random = np.random.default_rng([self._comm.rank, len(known)]).normal(size=work.local_size)
        work.array[:] = random / np.sqrt(self._stiffness + (self._stiffness == 0))
        eps.setInitialSpace(work)
        try:
            eps.solve()
        finally:
            for vector in deflation:
                vector.destroy()
        found = min(eps.getConverged(), count + 2)
        values, vectors = np.empty(found), np.empty((work.local_size, found), order="F")
        for i in range(found):
            values[i] = eps.getEigenpair(i, work).real
            vectors[:, i] = work.array_r
        values[np.abs(values) <= _ROUND_OFF * total(self._comm, self._stiffness @ vectors**2)] = 0
        order = np.argsort(values, kind="stable")
        return Modes(values[order], vectors[:, order])

    def _require(self, found: int, count: int) -> None:
        if found < count:
            reason = reason_name(SLEPc.EPS.ConvergedReason, self._eps.getConvergedReason())
            raise RuntimeError(
                f"The eigensolver did not converge: it found {found} of {count} modes ({reason}). "
                "Check petsc_options, or ask for fewer modes."
            )

    def negative_pivots(self) -> int:
        """By Sylvester's law, the eigenvalues below the shift, and those of any constraints."""
        ksp = self._eps.getST().getKSP()
        if self._chosen_target or ksp.getPC().getType() != "cholesky":
            return 0
        if ksp.getPC().getFactorSolverType() != "mumps" or self._eps.getType() not in _KRYLOV:
            return 0
        return ksp.getPC().getFactorMatrix().getMumpsInfog(12)
