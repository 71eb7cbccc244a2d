"""Linear problems: find u with a(u, v) = L(v) for all v."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from .._typing import Array
from ..forms.derivatives import Derivatives, Gradient, combined
from .assembly import Load, Operator, is_blocked, multiply, require_form
from .base import Study
from .equations import Equations
from .load_slopes import LoadSlopes
from .marks import Marks
from .static_study import study_of
from .stationary import StationaryProblem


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
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        u: Any,
        bcs: Sequence[Any] = (),
        outputs: Mapping[str, Any] | None = None,
        *,
        petsc_options: Mapping[str, Any] | None = None,
    ):
        if is_blocked(a):
            u, bcs, outputs, a, L = self._unblocked(u, bcs, outputs, a, L)
        require_form(a, 2, "a")
        if isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, ufl.Form) and _vanishes(L)):
            L = ufl.Form([])
        else:
            require_form(L, 1, "L")
        super().__init__([a, L], u, bcs, outputs, petsc_options)
        self.stiffness = Operator(a, self.unknowns, "stiffness")
        self.load = Load(L, self.unknowns)
        self.load_slopes: LoadSlopes | None = None
        self.equations = Equations(self.stiffness, self.options)

    def _solution(self) -> Array:
        self.equations.update()
        return self.response(self.load.assemble()[:, None], self.prescribed.values()[:, None])[:, 0]

    def response(self, loads: Array, prescribed: Array | None = None) -> Array:
        """Local solutions for columns of this rank's part of loads, and of Dirichlet values."""
        unknowns = self.unknowns
        free = unknowns.restrict(loads)
        if prescribed is None:
            return unknowns.extend(self.equations.solve(free))
        free -= multiply(self.stiffness.whole, prescribed[: unknowns.owned])[unknowns.free]
        return unknowns.extend(self.equations.solve(free)) + prescribed

    @cached_property
    def _work(self) -> tuple[Derivatives, Derivatives]:
        """The derivatives of a(u, adjoint) and of L(adjoint)."""
        a, L = self.stiffness.form, self.load.form
        inner = ufl.replace(a, dict(zip(a.arguments(), (self._adjoint, self.u), strict=True)))
        outer = L if L.empty() else ufl.replace(L, {L.arguments()[0]: self._adjoint})
        return Derivatives(inner), Derivatives(outer)

    def _residual(self, parameters: Sequence[Any]) -> Gradient:
        inner, outer = self._work
        if self.load_slopes:
            load = self.load_slopes(self._adjoint.x.array, parameters)
        else:
            load = outer(parameters)
        return combined((1, inner(parameters)), (-1, load))

    def reset(self) -> None:
        self.load_slopes = None  # it holds data that the user may change between analyses
        super().reset()

    def fingerprint(self) -> Array | None:
        unknowns = self.unknowns
        if not unknowns.large:
            return None
        marks, held = Marks(unknowns), self.prescribed.values()[: unknowns.owned, None]
        found = [marks.of_matrix(self.stiffness)]
        self.u.x.array[:] = unknowns.extend(marks.probe)
        loads = [self.load.assemble(), *(output.load() for output in self.outputs.values())]
        found += [marks.of_vector(unknowns.restrict(load)) for load in loads]
        found.append(marks.of_vector(multiply(self.stiffness.whole, held)[unknowns.free, 0]))
        return np.r_[*found, [output.value() for output in self.outputs.values()]]

    def study(self, xi: Array | None) -> Study:
        return study_of(self, xi)


def _vanishes(form: Any) -> bool:
    return all(isinstance(i.integrand(), ufl.classes.Zero) for i in form.integrals())
