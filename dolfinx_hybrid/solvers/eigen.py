"""The lowest eigenpairs of K x = λ M x, by SLEPc."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from .._parallel import everywhere, gathered, offset, total
from .._real import COMPLEX_BUILD, real_eigenvectors
from .._typing import Array
from ..assembly.operators import diagonal, multiply, weighted_sum
from .linear import (
    LinearSolver,
    SingularMatrix,
    failure_of,
    iterate_if_inexact,
    make_room,
    negative_pivots,
    reason_name,
    require_converged,
    set_defaults,
    take_options,
)
from .multigrid import unresisted, wrapped
from .options import Options

_PRECONDITIONED = ("lobpcg", "gd", "jd", "rqcg")
_KRYLOV = ("krylovschur", "lanczos", "arnoldi")
_CHEAP_FACTOR = 600  # operations for each entry of the factor, at the cost of some ten solves
_ROUND_OFF = 16 * np.finfo(float).eps
# A zero is surely a rigid motion if its round-off is below this share of the next eigenvalue, and
# that share of the softest parts' K_ii / M_ii.
_GAP, _SOFT = 1e-3, 1e-7


class IndefiniteError(ValueError):
    """The stiffness has a negative eigenvalue."""


@dataclass(frozen=True)
class Modes:
    """Eigenvalues, ascending, and this rank's rows of their vectors, each of unit mass.

    Attributes:
        errors: The estimated error of each, from the solver and from round-off.
        doubtful: Whether round-off is so large that a zero need not be a rigid motion.
    """

    values: Array
    vectors: Array
    errors: Array | None = None
    doubtful: bool = False

    def first(self, count: int) -> "Modes":
        """The lowest of these modes."""
        return Modes(self.values[:count], self.vectors[:, :count])


def frequencies(eigenvalues: Array) -> Array:
    """√λ/2π."""
    return np.sqrt(eigenvalues) / (2 * np.pi)


class Eigensolver:
    """Solves a pencil whose entries may change between solves. Collective.

    The pencil is shifted just below zero, so that a free structure can be factorised. Rigid
    motions come back with eigenvalues of exactly zero.

    Attributes:
        shift: A negative number for which K − shift·M was factorised.
        negative_pivots: Those of that matrix, where known: one for each constraint unknown.
        target: The one in the user's options. The lowest modes are found whatever it is.
        multigrid: The preconditioner, if it is that.
        by_multigrid: Whether that is by default, and not by the user's choice.
    """

    multigrid: Any = None

    def __init__(self, stiffness: Any, mass: Any, options: Options):
        self._K, self._M, self._options = stiffness, mass, options
        self.by_multigrid = bool(options.defaults)
        self._comm = stiffness.comm.tompi4py()
        self._work = stiffness.createVecRight()
        self.shift, self._free_shift, self.negative_pivots = 0.0, 0.0, 0
        self._eps = eps = SLEPc.EPS().create(self._comm)
        eps.setOptionsPrefix(options.prefix)
        eps.setOperators(stiffness, mass)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setTolerances(1e-9, 1000)
        st, ksp = eps.getST(), eps.getST().getKSP()
        with options.applied():
            database = PETSc.Options(options.prefix)
            self._inverts = database.getString("eps_type", "krylovschur") not in _PRECONDITIONED
            which = SLEPc.EPS.Which
            eps.setWhichEigenpairs(which.TARGET_MAGNITUDE if self._inverts else which.SMALLEST_REAL)
            st.setType("sinvert" if self._inverts else "precond")
            set_defaults(ksp, "cholesky")
            take_options(eps)
            if self._inverts:
                iterate_if_inexact(ksp)
            elif ksp.getPC().getType() in ("gamg", "hypre"):
                self.multigrid = ksp.getPC()
                ksp.setPC(wrapped(self.multigrid, options.rigid_motions))
            if eps.getWhichEigenpairs() in (which.LARGEST_MAGNITUDE, which.LARGEST_REAL, which.ALL):
                raise ValueError(
                    "The options ask SLEPc for other modes than the lowest. Remove them."
                )
            self.target = database.getReal("eps_target", database.getReal("st_shift", 0.0))
            self._chosen_purify = database.getBool("eps_purify", False)
            self._least_count = database.getInt("eps_nev", 1)
            self._chosen_basis = database.getInt("eps_ncv", 0)
        self._tolerances = eps.getTolerances()
        self._previous: list[Array] = []
        self._regular: Any = None
        # SLEPc's own shift would repeat the symbolic factorisation, so it gets a shifted pencil.
        self._shifts_pencil = st.getType() == "sinvert"
        self._shifted: Any = None
        self._residual = 0.0  # the greatest relative one of the last full solve

    def lowest(self, count: int, spare: int = 0) -> Modes:
        """The lowest `count` eigenpairs, `spare` more if there are so many, and maybe others."""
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
        self._finite, self._massive = int(finite), np.flatnonzero(mass > 0)
        self._stiffness = np.abs(stiffness)
        self._typical_mass = float(total(self._comm, mass.sum())) / finite
        wanted = min(max(count + spare, self._least_count), self._finite)
        self._condenses = self._inverts and finite < self._basis_size(wanted) + wanted + 15
        massless = self._K.getSize()[0] - self._finite
        self._eps.setPurify(massless > 0 or self._chosen_purify)
        try:
            with self._options.applied():
                modes = self._with_suitable_shift(count, wanted, scale)
                if not self._condenses:
                    self.negative_pivots = self._pivots_below_shift() or 0
                    if not self._counted_in_full(modes, count):
                        modes = self._completed(modes, count)
        except (PETSc.Error, SystemError) as error:  # slepc4py wraps the first in the second
            ksp = self._eps.getST().getKSP()
            failure = failure_of(ksp, error)
            again = make_room(ksp, self._options)
            self._eps.reset()
            if again:
                return self.lowest(count, spare)
            if isinstance(failure, SingularMatrix):
                failure = RuntimeError(f"{failure} Every unknown needs stiffness or mass.")
            raise RuntimeError(f"The eigensolver did not converge. {failure}") from error
        if modes.values[0] < 0 or self.negative_pivots > massless:
            raise IndefiniteError(
                "The stiffness is negative for some motion, so there is no real frequency. Check "
                "the material values, any prestress, and the size of any penalty."
            )
        if not (modes.values.any() or self.by_multigrid or spare >= 8 or wanted == finite):
            return self.lowest(count, 8)  # only the next one tells a zero from round-off
        return self._assessed(modes.first(wanted + 2), scale)

    def _assessed(self, modes: Modes, scale: float) -> Modes:
        """The modes with their errors."""
        x, elastic = modes.vectors, modes.values > 0
        energies = self._stiffness[:, None] * x**2
        sums = [x * multiply(self._K, x), x * multiply(self._M, x), energies, energies**2]
        stiffness, mass, size, squares = total(self._comm, [own.sum(axis=0) for own in sums])
        # The entries' round-off adds up like random numbers.
        errors = np.abs(stiffness / mass - modes.values) + np.finfo(float).eps * np.sqrt(squares)
        errors += self._residual**2 * modes.values
        hidden = _ROUND_OFF * size[~elastic].max(initial=0)
        doubtful = hidden > min(_GAP * modes.values[elastic].min(initial=np.inf), _SOFT * scale)
        return Modes(modes.values, x, errors * elastic, bool(doubtful))

    def _with_suitable_shift(self, count: int, wanted: int, scale: float) -> Modes:
        """Beside rigid motions, the other modes are accurate only if the shift is near them."""
        self.shift = scale * (self._free_shift or -1e-12)
        if self.by_multigrid:
            return self._by_multigrid(count, wanted, scale)
        for _ in range(6):
            self._set_shift(self.shift)
            modes = self._solve(wanted, [], self._tolerances[0])
            elastic = modes.values[modes.values != 0]
            if len(elastic) == len(modes.values) or not self._inverts:
                break
            if len(modes.values) >= wanted and np.all(np.abs(elastic[:1]) < -1e3 * self.shift):
                break
            self.shift = -abs(elastic[0]) / 10 if len(elastic) else 1e3 * self.shift
            self._free_shift = self.shift / scale
        self._require(len(modes.values), count)
        return modes

    def _set_shift(self, shift: float) -> None:
        stiffness = self._K
        if self._shifts_pencil:
            self._shifted = weighted_sum([(1.0, self._K), (-shift, self._M)], self._shifted)
            stiffness, shift = self._shifted, 0.0
        self._eps.setOperators(stiffness, self._M)
        self._eps.setTarget(shift)
        self._eps.getST().setShift(shift)

    def _by_multigrid(self, count: int, wanted: int, scale: float) -> Modes:
        """LOBPCG cannot tell when a zero has converged, so rigid motions are set apart."""
        rigid, regular = unresisted(self._K, self._options.rigid_motions), self._K
        if free := rigid.shape[1]:
            masses = total(self._comm, rigid.T @ multiply(self._M, rigid))
            rigid = rigid @ np.linalg.inv(np.linalg.cholesky(masses)).T
            regular = self._regular = self._K.copy(self._regular)
            regular.axpy(1e-10 * scale, self._M)
        if wanted <= free:
            return Modes(np.zeros(free), rigid)
        self._eps.setOperators(self._K, self._M)
        self._eps.getST().setPreconditionerMat(regular)
        modes = self._solve(wanted - free, list(rigid.T), self._tolerances[0])
        self._require(free + len(modes.values), count)
        return Modes(np.r_[np.zeros(free), modes.values], np.c_[rigid, modes.vectors])

    def _counted_in_full(self, modes: Modes, count: int) -> bool:
        """Whether a second factorisation, where that is cheap, shows that no mode was missed."""
        pc, ceiling = self._eps.getST().getKSP().getPC(), modes.values[count - 1] * (1 - 1e-6)
        counts = self._shifts_pencil and not COMPLEX_BUILD
        if not counts or self._pivots_below_shift() is None or ceiling <= 0:
            return False
        factor = pc.getFactorMatrix()
        if factor.getMumpsRinfog(3) > _CHEAP_FACTOR * factor.getMumpsInfog(29):
            return False
        expected = self.negative_pivots + np.sum(modes.values < ceiling)
        self._set_shift(ceiling)
        with suppress(PETSc.Error):  # an eigenvalue lies just there, and the search will find it
            pc.setUp()
            if not pc.getFailedReason() and self._pivots_below_shift() == expected:
                return True
        self._eps.reset()  # MUMPS does not try again after a failure
        self._set_shift(self.shift)
        return False

    def _completed(self, modes: Modes, count: int) -> Modes:
        """Add the copies of repeated eigenvalues that a Krylov method missed."""
        while self._eps.getType() in _KRYLOV and len(modes.values) + 11 < self._finite:
            known, ceiling = list(modes.vectors.T), modes.values[count - 1] * (1 - 1e-8)
            if ceiling <= 0 or not np.any(self._solve(1, known, 2e-2).values[:1] < ceiling):
                break
            more = self._solve(1, known, self._tolerances[0])
            self._require(len(more.values), 1)
            values = np.r_[modes.values, more.values[:1]]
            order = np.argsort(values, kind="stable")
            modes = Modes(values[order], np.c_[modes.vectors, more.vectors[:, :1]][:, order])
        return modes

    def _basis_size(self, count: int) -> int:
        return self._chosen_basis or max(2 * count, count + 10)

    def _solve(self, count: int, known: list[Array], tolerance: float) -> Modes:
        if self._condenses:
            values, vectors = self._condensed()
        else:
            values, vectors = self._iterated(count, known, tolerance)
        values[np.abs(values) <= _ROUND_OFF * total(self._comm, self._stiffness @ vectors**2)] = 0
        order = np.argsort(values, kind="stable")
        return Modes(values[order], vectors[:, order])

    def _iterated(self, count: int, known: list[Array], tolerance: float) -> tuple[Array, Array]:
        eps, work, basis = self._eps, self._work, 10 if known else self._basis_size(count)
        eps.setDimensions(count, basis if self._inverts else PETSc.DETERMINE, PETSc.DETERMINE)
        if not self._inverts:  # its residuals have the unit of the root of a mass
            tolerance *= np.sqrt(self._typical_mass)
        eps.setTolerances(tolerance, self._tolerances[1])
        deflation = [work.duplicate() for _ in known]
        for vector, values in zip(deflation, known, strict=True):
            vector.array[:] = values
        eps.setDeflationSpace(deflation)
        random = np.random.default_rng([self._comm.rank, len(known)]).normal(size=work.local_size)
        work.array[:] = random / np.sqrt(self._stiffness + (self._stiffness == 0))
        # A preconditioned method gains much by starting from the last solve's modes.
        starts = [work.duplicate() for _ in self._previous]
        for vector, values in zip(starts, self._previous, strict=True):
            vector.array[:] = values
        eps.setInitialSpace(starts or work)
        try:
            eps.solve()
        finally:
            for vector in deflation + starts:
                vector.destroy()
        if self._inverts:
            require_converged(eps.getST().getKSP())
        found = min(eps.getConverged(), count + 2)
        values = np.empty(found)
        vectors = np.empty((work.local_size, found), PETSc.ScalarType, order="F")
        for i in range(found):
            values[i] = eps.getEigenpair(i, work).real + self._shifts_pencil * self.shift
            vectors[:, i] = work.array_r
        if not known or self.by_multigrid:
            residuals = [eps.getErrorEstimate(i) for i in range(min(found, count))]
            self._residual = max(residuals, default=0.0) * self._tolerances[0] / tolerance
        vectors = real_eigenvectors(self._comm, vectors, partial(multiply, self._M))
        self._previous = [] if self._inverts else list(vectors.T)
        if known and self._inverts:
            # SLEPc leaves the basis enlarged by the deflated vectors, and a later solve of just
            # that size would take its other arrays to be as long, and write past their ends.
            eps.getBV().resize(basis + 1)
        return values, vectors

    def _condensed(self) -> tuple[Array, Array]:
        """All eigenpairs, from the flexibility among unknowns with mass too few for Krylov."""
        comm, massive = self._comm, self._massive
        units = np.zeros((len(self._stiffness), self._finite))
        units[massive, offset(comm, len(massive)) + np.arange(len(massive))] = 1
        weights, axes = comm.bcast(
            np.linalg.eigh(gathered(comm, multiply(self._M, units)[massive]))
        )
        heavy = weights > 1e-15 * weights[-1]
        root = axes[:, heavy] * np.sqrt(weights[heavy])
        shifted = self._K.copy()
        shifted.axpy(-self.shift, self._M)
        solver = LinearSolver(shifted, self._options, "cholesky", "st_")
        try:
            responses = solver.solve(units @ root)
            self.negative_pivots = negative_pivots(solver.ksp) or 0
        finally:
            solver.ksp.destroy(), shifted.destroy()
        flexibility = root.T @ gathered(comm, responses[massive])
        inverses, mixing = comm.bcast(np.linalg.eigh((flexibility + flexibility.T) / 2))
        kept = np.abs(inverses) > 1e-15 * np.abs(inverses).max()
        return 1 / inverses[kept] + self.shift, responses @ (mixing[:, kept] / inverses[kept])

    def _require(self, found: int, count: int) -> None:
        if found < count:
            reason = reason_name(SLEPc.EPS.ConvergedReason, self._eps.getConvergedReason())
            raise RuntimeError(
                f"The eigensolver did not converge: it found {found} of {count} modes ({reason}). "
                "Check petsc_options, or ask for fewer modes."
            )

    def _pivots_below_shift(self) -> int | None:
        """By Sylvester's law, the eigenvalues below the shift, and those of any constraints."""
        if self._eps.getType() not in _KRYLOV:
            return None
        return negative_pivots(self._eps.getST().getKSP())
