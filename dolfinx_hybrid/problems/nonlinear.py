"""Nonlinear problems: find u with F(u; v) = 0 for all v."""

import weakref
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, Unpack

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from .._guards import pass_on_interrupt
from .._parallel import everywhere, largest, total
from .._typing import Array
from ..assembly.operators import (
    Load,
    Operator,
    diagonal,
    is_blocked,
    multiply,
    refuse_compiled,
    require_form,
)
from ..forms.admissibility import require_admissible, sign_of, with_sign
from ..forms.definiteness import ElementMatrices
from ..forms.derivatives import Derivatives
from ..forms.parts import with_components
from ..forms.separation import NotSeparable
from ..interfaces import Decomposition, Gradient, ReducedModel
from ..parameters.cells import Cells
from ..reduction.engine import GalerkinModel
from ..reduction.nonlinear import NonlinearEquations
from ..reduction.readout import hides_errors
from ..solvers import multigrid
from ..solvers.linear import (
    failure_of,
    iterate_if_inexact,
    make_room,
    own_words,
    reason_name,
    set_defaults,
    split_fields,
    take_options,
)
from ..solvers.linear_system import Equations
from ..solvers.null_space import NotNull
from ._keywords import Keywords
from ._stationary import StationaryProblem

_NEWTON_STEP_ERROR = 1e-5  # relative, by multigrid. The next step mends it.
# A factorisation serves again after a step that has cut the residual to the first share, and has
# changed no diagonal entry by the second. Too stiff a tangent would feign convergence.
_FAST, _UNCHANGED = 1e-3, 1e-2
_LEAST_MULTIGRID_STEP = 0.1  # until then, a linear solve may fail because a step was too long
_CANCELLED = 1e-14  # what is left of a residual that is all out of balance


class NonlinearProblem(StationaryProblem):
    """Named outputs of the solution of a UFL residual, by PETSc's SNES. Collective.

    Each solve starts from the last, or at first from `u` as it is given. Where Newton's method
    fails, the residual and the Dirichlet values are brought to their targets in smaller steps.

    Args:
        F: The residual, a linear form in the test function. It may be a block form.
        u, bcs, outputs, nullspace, P: As for `StaticProblem`.
        petsc_options: Options for SNES and its linear solver.
        keywords: `after`, `shape` and the others that every problem takes. See `Keywords`.
    """

    _labels = ("the residual",)
    _prefix = "dh_nonlinear_"

    def __init__(
        self,
        F: Any,
        u: Any,
        bcs: Sequence[Any] = (),
        outputs: Mapping[str, Any] | None = None,
        *,
        petsc_options: Mapping[str, Any] | None = None,
        nullspace: Sequence[Any] | None = None,
        P: Any = None,
        **keywords: Unpack[Keywords],
    ):
        self._accept(keywords)
        refuse_compiled(F, "F")
        if is_blocked(F):
            u, bcs, outputs, F = self._unblocked(u, bcs, outputs, F)
        require_form(F, 1, "F")
        if isinstance(u, fem.Function):
            F = with_components(F, u)
        super().__init__([F], u, bcs, outputs, petsc_options, nullspace)
        if u not in F.coefficients():
            raise ValueError("The residual F does not depend on the Function u.")
        self._form = Load(F, self.unknowns)
        self._tangent = Operator(ufl.derivative(F, u), self.unknowns, "tangent stiffness")
        self.equations = self._equations_of(self._tangent, P)
        self._start, self._linearised = u.x.array.real.copy(), False
        self._rest = self._start
        self._imbalance = 0.0  # the norm of the residual before Newton's last step
        self._left = self._start  # what the last solve or analysis left in u
        # SNES's own linear solver knows neither a null space nor a preconditioner's form.
        self._by_equations = bool(self.null_space or self.equations.preconditioner)

    @cached_property
    def _snes(self) -> Any:
        matrix = self._tangent.assemble().copy()
        if self.options.rigid_motions:
            matrix.setNearNullSpace(self.options.rigid_motions)
        snes = PETSc.SNES().create(self.unknowns.comm)
        snes.setOptionsPrefix(self.options.prefix)
        # Python cannot see through PETSc, so a strong reference would keep the problem for good.
        problem = weakref.proxy(self)
        snes.setFunction(partial(type(self)._function, problem), matrix.createVecLeft())
        snes.setJacobian(partial(type(self)._jacobian, problem), matrix)
        snes.setTolerances(rtol=1e-11, atol=0.0, stol=1e-10, max_it=25)
        set_defaults(snes.getKSP(), "lu")
        take_options(snes)
        self._by_multigrid = bool(self.options.defaults) and not self._by_equations
        if self._by_equations:
            snes.getKSP().setType("preonly")
            multigrid.lend(_Steps(self.equations), snes.getKSP())
            return snes
        split_fields(snes.getKSP(), self.options)
        iterate_if_inexact(snes.getKSP())
        if self._by_multigrid and not self.options.chooses("ksp_rtol"):
            snes.getKSP().setTolerances(rtol=_NEWTON_STEP_ERROR)
        return snes

    def _place(self, free: Array) -> None:
        self.u.x.array[:] = self.unknowns.extend(free.real) + self._fixed

    def _function(self, _: Any, x: Any, residual: Any) -> None:
        self._place(x.array_r)
        residual.array[:] = self._forces() - self._target

    def _forces(self) -> Array:
        """The residual on the free unknowns, but for what the null space's multipliers take."""
        forces = self._form.vector()
        if not self.null_space:
            return self.unknowns.restrict(forces)
        with np.errstate(invalid="ignore"):
            both = self.unknowns.restrict(np.c_[self.null_space.balanced(forces), forces])
        left, whole = total(self.unknowns.comm, np.abs(both).sum(axis=0))
        return both[:, 0] * (not left <= _CANCELLED * whole)

    def _unbalanced(self) -> Array:
        return -self._form.vector()

    def _require_invariance(self) -> None:
        """A term such as u³ has no tangent at u = 0, so look beside the solution too."""
        assert self.null_space
        vectors = self.null_space.vectors.sum(axis=1)
        size, unit = (
            largest(self.unknowns.comm, np.abs(x).max(initial=0)) for x in (self._start, vectors)
        )
        self.u.x.array[:] = self._start + vectors * (size or 1.0) / unit
        try:
            self._tangent.assemble()
        finally:
            self.u.x.array[:] = self._start
        self.equations.require_null_space()

    def _jacobian(self, snes: Any, x: Any, matrix: Any, _: Any) -> None:
        self._place(x.array_r)
        tangent = self._tangent.assemble()
        before, self._imbalance = self._imbalance, snes.getFunctionNorm()
        goes_on = snes.getType() == "newtonls" and snes.getIterationNumber() > 0
        if goes_on and self._imbalance < _FAST * before:
            old, new = diagonal(matrix), diagonal(tangent)
            if everywhere(self.unknowns.comm, np.abs(new - old) <= _UNCHANGED * np.abs(new)):
                return
        tangent.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if self._by_equations:
            self.equations.update()

    def _solution(self) -> Array:
        unknowns, self._linearised = self.unknowns, False
        self._take_up_changes()
        self.u.x.array[:] = self._start
        if self.null_space:
            self.null_space.update()
        free, first = self._start[unknowns.free], self._forces()
        if not everywhere(unknowns.comm, np.isfinite(first)):
            raise ValueError("The residual is NaN or infinite at the starting value of u.")
        before, after = self._start - unknowns.extend(free), self.prescribed.values()
        done, step, reason = 0.0, 1.0, None
        with self.options.applied():
            while done < 1 and step > 1e-3:
                share = min(1.0, done + step)
                self._fixed, self._target = before + share * (after - before), (1 - share) * first
                found, reason = self._newton(free)
                if reason == "DIVERGED_MAX_IT" and share == step == 1:
                    found, reason = self._newton_by_steps(free)
                if reason is None:
                    done, step, free = share, 1.5 * step, found
                elif step < _LEAST_MULTIGRID_STEP and self._multigrid_failed(reason):
                    multigrid.give_up(self._tangent.matrix, self.options, reason)
                    del self._snes
                    step = 1.0
                elif "_snes" not in vars(self) or not make_room(self._snes.getKSP(), self.options):
                    step /= 3
        if done < 1:
            self.recover()  # a factorisation that has failed is not tried again
            raise RuntimeError(
                f"The nonlinear solver did not converge ({reason}), {done:.0%} of the way from the "
                "last solution. Check the supports, the load against any limit, and petsc_options. "
                "A model that is meant to be free needs nullspace=."
            )
        if self.options.rigid_motions and not self._by_equations and self._tangent.is_symmetric():
            self.equations.require_supports()
        found = unknowns.extend(free) + after
        self._left = self._start = self.null_space.orthogonal(found) if self.null_space else found
        if self.null_space:
            self._require_invariance()
        return self._start.copy()

    def _newton_by_steps(self, start: Array) -> tuple[Array, str | None]:
        """As `_newton`, with Deuflhard's line search, which judges steps and not residuals.

        Those of a slender body grow on the way to a large rotation, and the usual search crawls.
        """
        if self.options.chooses("snes_type", "snes_linesearch_type", "snes_max_it"):
            return start, "DIVERGED_MAX_IT"
        self._snes.getLineSearch().setType("nleqerr")
        self._snes.setTolerances(max_it=50)
        try:
            return self._newton(start)
        finally:
            vars(self).pop("_snes", None)

    def _multigrid_failed(self, reason: str) -> bool:
        return self._by_multigrid and reason.startswith("DIVERGED_LINEAR_SOLVE")

    def _newton(self, start: Array) -> tuple[Array, str | None]:
        """The free unknowns where Newton's method ends, and the reason if it has failed."""
        snes = self._snes
        x = snes.getFunction()[0].duplicate()
        x.array[:] = start
        try:
            snes.solve(None, x)
        except PETSc.Error as error:  # as where an iterate has left the range of a formula
            pass_on_interrupt(error)
            del self._snes  # its vectors stay locked
            if isinstance(error.__cause__, NotNull):
                self.recover()
                raise error.__cause__ from None
            return start, own_words(error)
        found = x.array_r.real.copy()
        x.destroy()
        if self._converged():
            return found, None
        reason = reason_name(PETSc.SNES.ConvergedReason, snes.getConvergedReason())
        linear = reason == "DIVERGED_LINEAR_SOLVE"
        return found, f"{reason}: {failure_of(snes.getKSP())}" if linear else reason

    def recover(self) -> None:
        self.u.x.array[:] = self._left = self._start  # or an iterate would pass for a new start
        super().recover()

    def _take_up_changes(self) -> None:
        """Start from `u` if the user has set it since."""
        if self.blocks:
            self.blocks.take_up_changes()
        present = self.u.x.array.real
        if not everywhere(self.unknowns.comm, present == self._left):
            self._left = self._rest = self._start = present.copy()

    def _refined(self) -> Array | None:
        if not self.options.chooses(
            "snes_rtol", "snes_atol", "snes_stol", "snes_type", "snes_convergence_test"
        ):
            return None
        self.equations.update()
        step = self.equations.solve(self.unknowns.restrict(self._form.vector())[:, None])
        return self._start - self.unknowns.extend(step[:, 0])

    def _converged(self) -> bool:
        """A line search also stalls where the start is the solution, up to round-off."""
        snes = self._snes
        if snes.getConvergedReason() != PETSc.SNES.ConvergedReason.DIVERGED_LINE_SEARCH:
            return snes.getConvergedReason() > 0
        return snes.getSolutionUpdate().norm() <= 1e-9 * snes.getSolution().norm()

    def adjoint(self, loads: Array) -> Array:
        if not self._linearised:
            self.equations.update()
            self._linearised = True
        return super().adjoint(loads)

    @cached_property
    def _work(self) -> Derivatives:
        form = self._form.form
        return Derivatives(ufl.replace(form, {form.arguments()[0]: self._adjoint}))

    def _residual(self, parameters: Sequence[Any]) -> Gradient:
        return self._work(parameters)

    def _study(self, xi: Array | None) -> Decomposition:
        """Refuse a material that is negative at the starting value. Later it may well soften."""
        self._take_up_changes()
        self.u.x.array[:], self._linearised = self._rest, False
        with suppress(NotSeparable):
            terms, cells = self._tangent.terms(self.inputs), Cells.of(self.unknowns.space.mesh)
            shares = ElementMatrices(terms, cells, symmetric=False).of_gradients()
            sign = sign_of(shares, self.inputs)
            label = with_sign("stiffness", sign)
            require_admissible(shares.times(sign).traces(), self.inputs, xi, label)
        self.u.x.array[:] = self._left = self._start

        def reduction(tolerance: float) -> ReducedModel:
            assert xi is not None
            equations = NonlinearEquations(self, xi[0], tolerance)
            return GalerkinModel(equations, self.inputs, xi, tolerance)

        found = Decomposition("no enclosure is known for a nonlinear problem", reduction=reduction)
        found.first_format = 4
        reason = hides_errors(self.outputs)
        return found.without_reduction(reason) if reason else found

    def linearisation(self) -> tuple[Load, Operator]:
        """The residual and its tangent, to be assembled at other values than the last solve's."""
        self._linearised = False
        return self._form, self._tangent

    def response(self, loads: Array, prescribed: Array | None = None) -> Array:
        """As `StaticProblem.response`, for the tangent of the last `adjoint`."""
        unknowns = self.unknowns
        held = np.zeros(loads.shape) if prescribed is None else prescribed
        reactions = multiply(self._tangent.whole, held[: unknowns.owned])[unknowns.free]
        found = unknowns.extend(self.equations.solve(unknowns.restrict(loads) - reactions)) + held
        return self.null_space.orthogonal(found) if self.null_space else found


class _Steps:
    """Lets SNES take its steps by a problem's own equations."""

    def __init__(self, equations: Equations):
        self._equations = equations

    def apply(self, residual: PETSc.Vec, step: PETSc.Vec) -> None:
        step.array[:] = self._equations.solve(residual.array_r.real[:, None])[:, 0]
