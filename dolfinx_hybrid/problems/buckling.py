"""Linear buckling: the factors on a static problem's load at which it loses its stiffness."""

import weakref
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, Unpack

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from slepc4py import SLEPc

from .._checks import whole_number
from .._identity import Identity
from .._parallel import total
from .._real import real_eigenvectors, real_function
from .._typing import Array
from ..assembly.dirichlet import listed
from ..assembly.dofs import Unknowns
from ..assembly.operators import Operator, diagonal, is_negated, multiply, require_form, space_of
from ..forms.parts import with_components
from ..forms.separation import NotSeparable
from ..forms.terms import Term
from ..interfaces import Caution, Decomposition, Gradient, ReducedModel, Unpromising, combined
from ..outputs.functionals import Output
from ..reduction.buckling import BucklingEquations, BucklingForms
from ..reduction.engine import GalerkinModel
from ..solvers import multigrid
from ..solvers.linear import (
    LinearSolver,
    SingularMatrix,
    failure_of,
    negative_pivots,
    reason_name,
    take_options,
)
from ..solvers.linear_system import Equations
from ..solvers.options import Options
from ._finite_element import FiniteElementProblem, solving
from ._keywords import Keywords
from .static import StaticProblem

_FAR_SMALLER = 10
# SLEPc looks at the error only when its basis is full. A small one mostly does in a few rounds.
_SMALL_BASIS, _FEW_ROUNDS, _BASIS = 10, 3, 24
_TOLERANCES = 1e-11, 500  # of the residual, and of the rounds
_MULTIGRID_TOLERANCES = 1e-7, 50  # its solves are less exact, and each is slow
_ROUGH = 1e-3  # a load factor errs by about the square of this


class BucklingProblem(FiniteElementProblem):
    """The lowest positive λ of (K + λ K_G) φ = 0, named "load_factor1", … Collective.

    Args:
        static: The problem whose solution `u` is the prestress.
        geometric_stiffness: The symmetric bilinear form K_G, in terms of that `u`. Tension makes it
            positive, as in σ_ij ∂_i w ∂_j v.
        modes: The number of load factors.
        stiffness, bcs: K and its conditions, if not those of `static`, as for a plate's bending.
        petsc_options: Options for SLEPc.
        keywords: `after`, `shape` and the others that every problem takes. See `Keywords`.
    """

    def __init__(
        self,
        static: StaticProblem,
        geometric_stiffness: Any,
        modes: int = 1,
        *,
        stiffness: Any = None,
        bcs: Sequence[Any] = (),
        petsc_options: Mapping[str, Any] | None = None,
        **keywords: Unpack[Keywords],
    ):
        self._accept(keywords)
        if not isinstance(static, StaticProblem):
            raise TypeError(f"static must be a StaticProblem, not {type(static).__name__}.")
        require_form(geometric_stiffness, 2, "geometric_stiffness")
        if static.blocks:
            geometric_stiffness = static.blocks.of_solution(geometric_stiffness)
        geometric_stiffness = with_components(geometric_stiffness, static.u)
        bcs = listed(bcs)
        self.static, form = static, static.stiffness.form if stiffness is None else stiffness
        space = space_of([form, geometric_stiffness])
        self.unknowns = static.unknowns if stiffness is None and not bcs else Unknowns(space, bcs)
        if whole_number(modes, "modes") > self.unknowns.count:
            raise ValueError(f"{modes} modes were asked for, but there are fewer free unknowns.")
        self.names = tuple(f"load_factor{k + 1}" for k in range(modes))
        self._connect([form, geometric_stiffness], static.solutions, inner=[static])
        self._G = Operator(-geometric_stiffness, self.unknowns, "geometric stiffness")
        self.options = self._settings.options("dh_buckling_", petsc_options, spectral=True)
        multigrid.offer(self.unknowns, self.options)
        chosen = self.options.chooses_linear() or static.options.chooses_linear()
        known = stiffness is None and not self.feeds.reach([form])
        if known and is_negated(self.inputs, static.stiffness):
            form = -form  # K_G has a sign of its own
        if self.unknowns is static.unknowns and form is static.stiffness.form and not chosen:
            self._equations = static.equations  # one factorisation serves both problems
        else:
            self._equations = Equations(Operator(form, self.unknowns, "stiffness"), self.options)
        self._K = self._equations.operator
        self._reversal_checked = False

    @cached_property
    def _eps(self) -> Any:
        if not (self._K.is_symmetric() and self._G.is_symmetric()):
            raise ValueError("The stiffness and the geometric stiffness must be symmetric.")
        eps = SLEPc.EPS().create(self.unknowns.comm)
        eps.setOptionsPrefix(self.options.prefix)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setTolerances(*_MULTIGRID_TOLERANCES if self.options.defaults else _TOLERANCES)
        if self.options.chooses("eps_target", "st_shift"):
            self._find(
                "target",
                "The outputs are the lowest positive load factors, whatever the options' target.",
            )
        take_options(eps)
        eps.getST().setType("shift")
        eps.getST().setShift(0.0)
        return eps

    def _extreme(
        self, known: list[PETSc.Vec], vector: PETSc.Vec, which: int, tolerance: float = 0.0
    ) -> float | None:
        """An end of the spectrum of 1/λ beside the known modes, or None if it does not converge."""
        eps, solver = self._eps, self._equations.solver
        least, rounds = eps.getTolerances()
        for size, most in ((_SMALL_BASIS, min(rounds, _FEW_ROUNDS)), (_BASIS, rounds)):
            eps.reset()  # SLEPc's basis must not keep the size of an earlier deflation
            eps.setOperators(self._G.matrix, solver.matrix)
            eps.getST().getKSP().setType("preonly")
            # On several ranks, PETSc would never free a solver that only this one still held.
            multigrid.lend(weakref.proxy(solver), eps.getST().getKSP())
            eps.setWhichEigenpairs(which)
            eps.setDimensions(1, min(size, self.unknowns.count - len(known)), PETSc.DETERMINE)
            eps.setDeflationSpace(known)
            generator = np.random.default_rng([self.inputs.comm.rank, len(known)])
            vector.array[:] = generator.normal(size=vector.local_size)
            eps.setInitialSpace(vector)
            eps.setTolerances(max(least, tolerance), most)
            self._iterate()
            eps.setTolerances(least, rounds)
            if eps.getConverged():
                return eps.getEigenpair(0, vector).real
        return None

    def _iterate(self) -> None:
        eps = vars(self).pop("_eps")  # after an error its vectors stay locked
        try:
            with self._equations.options.applied():
                eps.solve()
        except SingularMatrix as error:
            raise RuntimeError(f"The buckling eigensolver failed. {error}") from error
        except (PETSc.Error, SystemError) as error:  # slepc4py wraps the first in the second
            failure = failure_of(self._equations.solver.ksp, error)
            raise RuntimeError(f"The buckling eigensolver failed. {failure}") from error
        self._eps = eps

    def _count_above(self, level: float) -> int | None:
        """How many 1/λ exceed a level, by Sylvester's law. A large model cannot tell."""
        if self._equations.solver.by_multigrid:
            return None
        shifted = self._K.matrix.copy()
        shifted.axpy(-1 / level, self._G.matrix)
        solver = LinearSolver(shifted, Options("dh_count_", None, inherits=False), "cholesky")
        try:
            solver.solve(np.ones((len(self.unknowns.free), 1)))
            return negative_pivots(solver.ksp)
        except SingularMatrix:
            return None
        finally:
            solver.ksp.destroy(), shifted.destroy()

    def _greatest(self, known: list[PETSc.Vec]) -> tuple[float, PETSc.Vec]:
        """The greatest 1/λ beside the known modes. One at a time, no repeated one is missed."""
        vector = self._K.matrix.createVecRight()
        value = self._extreme(known, vector, SLEPc.EPS.Which.LARGEST_REAL)
        ratios = np.abs(diagonal(self._G.matrix) / diagonal(self._K.matrix))
        noise = 1e-10 * total(self.inputs.comm, ratios.sum()) / self.unknowns.count
        if value is None and noise and self._count_above(1e3 * noise) != len(known):
            reason = reason_name(SLEPc.EPS.ConvergedReason, self._eps.getConvergedReason())
            raise RuntimeError(
                f"The eigensolver did not converge to load factor {len(known) + 1} ({reason}). "
                "Check that the load compresses something. Check petsc_options, or raise "
                "eps_max_it there."
            )
        if value is None or not value > noise:
            raise ValueError(
                f"No positive load factor {len(known) + 1} was found. The load may compress "
                "nothing, or geometric_stiffness has the wrong sign: tension makes it positive."
            )
        stiffness = partial(multiply, self._K.matrix)
        vector.array[:] = real_eigenvectors(self.inputs.comm, vector.array[:, None], stiffness)[
            :, 0
        ]
        return value, vector

    @solving
    def solve(self) -> dict[str, float]:
        """The load factors at the parameters' present values, ascending."""
        self.static.solve()
        self._equations.update()
        self._G.assemble()
        found: list[tuple[float, Any]] = []
        with self.options.applied():
            for _ in self.names:
                found.append(self._greatest([vector for _, vector in found]))
            if not self._reversal_checked:
                self._check_reversal(max(value for value, _ in found))
        found.sort(key=lambda pair: -pair[0])
        self._factors = 1 / np.array([value for value, _ in found])
        self._modes = [vector.array_r.real.copy() for _, vector in found]
        for _, vector in found:
            vector.destroy()
        self.solves += 1
        self.options.warn_of_unused()
        return dict(zip(self.names, self._factors.tolist(), strict=True))

    def _check_reversal(self, greatest: float) -> None:
        """A far smaller factor of the other sign is the mark of a form with the wrong one."""
        self._reversal_checked = True
        vector = self._K.matrix.createVecRight()
        least = self._extreme([], vector, SLEPc.EPS.Which.LARGEST_MAGNITUDE, _ROUGH)
        vector.destroy()
        if least is not None and -least > _FAR_SMALLER * greatest:
            text = (
                f"The load factor is {1 / greatest:.4g}, but there is a far smaller negative one, "
                f"{1 / least:.4g}. If the load cannot reverse and mostly pulls, that is harmless. "
                "Otherwise check the sign of geometric_stiffness: tension makes it positive."
            )
            self._find("reversal", text)

    def _own_identity(self) -> Identity:
        forms = {"the stiffness": self._K.form, "the geometric stiffness": self._G.form}
        static = {f"{key} of the static problem": x for key, x in self.static.identity().items()}
        return static | self._identity(forms, {}, [self.static.u])

    def cautions_before(self) -> list[Caution]:
        self._reversal_checked = False
        return self.static.cautions_before() + super().cautions_before()

    def cautions_after(self) -> list[Caution]:
        return self.static.cautions_after() + super().cautions_after()

    def solution(self, name: str) -> Any:
        """The buckling mode of a load factor, of unit strain energy φᵀKφ. Collective."""
        shape = fem.Function(self.unknowns.space, name="buckling mode")
        shape.x.array[:] = self.unknowns.extend(self._modes[self.names.index(name)])
        return shape

    @cached_property
    def _energy(self) -> tuple[Any, Any, Output]:
        """φ, λ, and φᵀ(K + λ K_G)φ, whose derivatives are those of ln λ."""
        shape = real_function(self.unknowns.space)
        factor = fem.Constant(self.unknowns.space.mesh, 0.0)
        form = self._K.form - factor * self._G.form
        return (
            shape,
            factor,
            Output(ufl.replace(form, dict.fromkeys(form.arguments(), shape)), self.static.u),
        )

    def energy(self, mode: Array, factor: float) -> Output:
        """φᵀ(K + λ K_G)φ for a local φ, as an output of the prestress."""
        shape, constant, energy = self._energy
        shape.x.array[:] = mode
        constant.value = factor
        return energy

    def _derivatives(self, name: str, parameters: Sequence[Any], sense: int) -> Gradient:
        k = self.names.index(name)
        energy = self.energy(self.unknowns.extend(self._modes[k]), self._factors[k])
        self.static.solution(name)
        return combined((self._factors[k], self.static.total_derivative(energy, parameters)))

    def modes(self, ratio: float = 0.0, most: int = 0) -> tuple[Array, Array]:
        """The last solve's load factors and free modes. Collective.

        More are added until one is `ratio` times the last of ours, up to `most` in all.
        """
        factors, modes = list(self._factors), list(self._modes)
        most = min(most, self.unknowns.count - 1)  # SLEPc needs room for one more
        with self.options.applied(), suppress(ValueError, RuntimeError):  # there may be no more
            while len(modes) < most and factors[-1] < ratio * self._factors[-1]:
                known = [self._K.matrix.createVecRight() for _ in modes]
                for vector, mode in zip(known, modes, strict=True):
                    vector.array[:] = mode
                value, vector = self._greatest(known)
                factors.append(1 / value)
                modes.append(vector.array_r.real.copy())
        return np.array(factors), np.column_stack(modes)

    def _positive_operators(self) -> list[Operator]:
        return [self._K]

    def _study(self, xi: Array | None) -> Decomposition:
        known = None
        with suppress(NotSeparable):  # each assembly is then checked instead
            known = self._K.admissible_shares(self.inputs, xi).all_terms

        def reduction(tolerance: float) -> ReducedModel:
            assert xi is not None
            try:
                forms = self._separated(known or self._K.terms(self.inputs), xi)
            except NotSeparable as error:
                raise Unpromising(f"a form does not split into cell terms: {error}") from None
            equations = BucklingEquations(self, forms, xi, tolerance)
            return GalerkinModel(equations, self.inputs, xi, tolerance)

        found = Decomposition("no enclosure is known for a load factor", True, reduction)
        found.first_format = 4
        return found

    def _separated(self, stiffness: list[Term], xi: Array) -> BucklingForms:
        static, own = self.static, stiffness
        if self._K is not static.stiffness:
            own = static.stiffness.admissible_shares(self.inputs, xi, either_sign=True).all_terms
        terms = {"K": own, "f": static.load.terms(self.inputs)}
        return BucklingForms(self._equations, stiffness, self._G, terms)
