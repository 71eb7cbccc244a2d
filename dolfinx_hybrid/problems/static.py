"""Linear problems: find u with a(u, v) = L(v) for all v."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Unpack

import numpy as np
import ufl

from .._parallel import everywhere
from .._typing import Array
from ..assembly.fingerprint import Fingerprint
from ..assembly.load_gradient import LoadGradient
from ..assembly.operators import Load, Operator, is_blocked, multiply, refuse_compiled, require_form
from ..enclosures.linear import LinearEnclosure
from ..forms.derivatives import Derivatives
from ..forms.parts import holds_values_of
from ..forms.separation import NotSeparable
from ..interfaces import Caution, Decomposition, Gradient, ReducedModel, combined
from ..reduction.engine import GalerkinModel
from ..reduction.linear import LinearEquations
from ..reduction.readout import hides_errors
from ._fed_statics import reduced_model
from ._keywords import Keywords
from ._stationary import StationaryProblem


class StaticProblem(StationaryProblem):
    """Named outputs of the solution of any linear model, symmetric or not. Collective.

    Parameters may stand in both forms, in Dirichlet values and in the outputs.

    Args:
        a, L: The bilinear and the linear UFL form. Both may be block forms.
        u: The Function that takes the solution, and in which the outputs are written. For
            block forms, a list with one for each block.
        bcs: Dirichlet conditions.
        outputs: By name: scalar forms, `at(expression, point)` or `maximum(expression)`.
        petsc_options: Options for the linear solver ("ksp_…", "pc_…").
        P: A bilinear form to build the preconditioner from, as in DOLFINx.
        nullspace: Numbers, UFL expressions or Functions that span the null space: `[1.0]` for a
            pure Neumann problem, or `[(0, 1)]` for the pressure of two fields. The solution is
            orthogonal to them in L2, and any part of the load that is out of balance is removed.
        keywords: `after`, `shape` and the others that every problem takes. See `Keywords`.
    """

    _labels = "the bilinear form", "the load"

    def __init__(
        self,
        a: Any,
        L: Any,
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
        refuse_compiled(a, "a")
        refuse_compiled(L, "L")
        if is_blocked(a):
            u, bcs, outputs, a, L = self._unblocked(u, bcs, outputs, a, L)
        require_form(a, 2, "a")
        if isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, ufl.Form) and _vanishes(L)):
            L = ufl.Form([])
        else:
            require_form(L, 1, "L")
        super().__init__([a, L], u, bcs, outputs, petsc_options, nullspace)
        self.stiffness = Operator(a, self.unknowns, "stiffness")
        self.stiffness.sign = None  # the equation may be written with a minus
        self.load = Load(L, self.unknowns)
        self.load_gradient: LoadGradient | None = None
        self.equations = self._equations_of(self.stiffness, P)

    def _solution(self) -> Array:
        self.equations.update()
        return self.response(self.load.assemble()[:, None], self.prescribed.values()[:, None])[:, 0]

    def _refined(self) -> Array | None:
        assert self._last is not None
        if not self.unknowns.count:
            return None
        prescribed = self.prescribed.values()[:, None]
        free = self._last[self.unknowns.free, None]
        better = self.equations.refined(
            free, self._lifted(self.load.assemble()[:, None], prescribed)
        )
        return None if better is free else (self.unknowns.extend(better) + prescribed)[:, 0]

    def _unbalanced(self) -> Array:
        assert self._last is not None
        forces, owned = self.load.assemble(), self.unknowns.owned
        forces[:owned] -= multiply(self.stiffness.whole, self._last[:owned, None])[:, 0]
        return forces

    def _lifted(self, loads: Array, prescribed: Array) -> Array:
        unknowns = self.unknowns
        if everywhere(unknowns.comm, prescribed == 0):
            return unknowns.restrict(loads)
        reactions = multiply(self.stiffness.whole, prescribed[: unknowns.owned])
        return unknowns.restrict(loads) - reactions[unknowns.free]

    def response(self, loads: Array, prescribed: Array | None = None) -> Array:
        """Local solutions for columns of this rank's part of loads, and of Dirichlet values."""
        unknowns = self.unknowns
        if prescribed is None:
            return unknowns.extend(self.equations.solve(unknowns.restrict(loads)))
        found = unknowns.extend(self.equations.solve(self._lifted(loads, prescribed))) + prescribed
        return self.null_space.orthogonal(found) if self.null_space else found

    @cached_property
    def _work(self) -> tuple[Derivatives, Derivatives]:
        """The derivatives of a(u, adjoint) and of L(adjoint)."""
        a, L = self.stiffness.form, self.load.form
        inner = ufl.replace(a, dict(zip(a.arguments(), (self._adjoint, self.u), strict=True)))
        outer = L if L.empty() else ufl.replace(L, {L.arguments()[0]: self._adjoint})
        return Derivatives(inner), Derivatives(outer)

    def _residual(self, parameters: Sequence[Any]) -> Gradient:
        inner, outer = self._work
        if self.load_gradient:
            load = self.load_gradient(self._adjoint.x.array, parameters)
        else:
            load = outer(parameters)
        return combined((1, inner(parameters)), (-1, load))

    def cautions_before(self) -> list[Caution]:
        if not everywhere(
            self.inputs.comm, [not holds_values_of(self._given, u) for u in self.solutions]
        ):
            raise ValueError(
                "The forms or conditions hold the solution u itself, so each solve would depend on "
                "the one before. Give them a copy of u, or use a NonlinearProblem."
            )
        self.equations.forget_inertias()
        return super().cautions_before()

    def cautions_after(self) -> list[Caution]:
        text = (
            "The stiffness is singular somewhere between the values that were solved, as at a "
            "resonance or a buckling load. The true range is then unbounded: add damping, or "
            "narrow the parameters."
        )
        passes_zero = len(self.equations.inertias) > 1
        return [Caution(text, voids_proofs=True)] * passes_zero + super().cautions_after()

    def reset(self) -> None:
        self.load_gradient = None  # it holds data that the user may change between analyses
        super().reset()

    def fingerprint(self) -> Array | None:
        unknowns = self.unknowns
        if not unknowns.large:
            return None
        fingerprint, held = Fingerprint(unknowns), self.prescribed.values()[: unknowns.owned, None]
        found = [fingerprint.of_matrix(self.stiffness)]
        self.u.x.array[:] = unknowns.extend(fingerprint.probe)
        loads = [self.load.assemble(), *(output.load() for output in self.outputs.values())]
        found += [fingerprint.of_vector(unknowns.restrict(load)) for load in loads]
        found.append(fingerprint.of_vector(multiply(self.stiffness.whole, held)[unknowns.free, 0]))
        return np.r_[*found, [output.value() for output in self.outputs.values()]]

    def _positive_operators(self) -> list[Operator]:
        return [self.stiffness]

    def _study_with_feeds(self, xi: Array | None) -> Decomposition:
        found = Decomposition(self.feeds.obstacle, reduction=partial(reduced_model, self, xi))
        reason = hides_errors(self.outputs)
        chain = [self, *self.feeds.stages]
        if self.null_space and self.feeds.shape:
            reason = "the shape moves the inner product of the null space"
        elif self.feeds.stages_vary and any(getattr(x, "null_space", None) for x in chain):
            reason = "a chain of solves has a null space"
        return found.without_reduction(reason) if reason else found

    def _study(self, xi: Array | None) -> Decomposition:
        try:
            stiffness = self.stiffness.admissible_shares(self.inputs, xi, either_sign=True)
            loads = self.load.terms(self.inputs)
        except NotSeparable as error:
            return Decomposition(f"a form does not split into cell terms: {error}")
        self.equations.require_null_space()  # where every term shows itself
        if loads and all(term.uniform for term in loads):
            self.load_gradient = LoadGradient(loads)

        def reduction(tolerance: float) -> ReducedModel:
            assert xi is not None
            equations = LinearEquations(self, stiffness.all_terms, loads, xi[0], tolerance)
            return GalerkinModel(equations, self.inputs, xi, tolerance)

        found = LinearEnclosure(self, stiffness, loads, reduction, self.stiffness.sign or 1)
        if self.stiffness.sign == -1:
            found.first_format = 4  # earlier bases had another norm
        reason = hides_errors(self.outputs)
        return found.without_reduction(reason) if reason else found


def _vanishes(form: Any) -> bool:
    return all(isinstance(i.integrand(), ufl.classes.Zero) for i in form.integrals())
