"""What problems share that solve R(u; v) = 0 once, and differentiate by an adjoint solve."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._identity import Identity
from .._parallel import everywhere
from .._real import real_function
from .._typing import Array
from ..assembly.dirichlet import DirichletLifting, listed
from ..assembly.dofs import Unknowns
from ..assembly.identity import of_values
from ..assembly.operators import Operator, columnwise, refuse_compiled, require_form, space_of
from ..forms.parts import holds_values_of
from ..forms.separation import parameters_in
from ..interfaces import Caution, Gradient, Traits, combined
from ..outputs.functionals import Output, SpatialMaximum, outputs_of
from ..parameters.base import Parameter
from ..parameters.escapes import data_in, note_solution
from ..solvers import field_split, multigrid
from ..solvers.linear_system import Equations
from ..solvers.null_space import NullSpace
from ._blocks import Blocks
from ._finite_element import FiniteElementProblem, solving

_MEASURED_SOLVES = 3  # in each analysis, the solver's error is measured in so many
# Discretisation may leave this share of a load out of balance, times the square of the cells'
# relative size, and within these limits.
_IMBALANCE, _IMBALANCE_LIMITS = 5.0, (1e-4, 0.05)


class StationaryProblem(FiniteElementProblem):
    """Outputs of a solution `u`. Collective.

    Attributes:
        equations: The derivative of the residual by the solution, at the last solve.
        blocks: For block forms, the mixed space that stands in for theirs.
        null_space: The user's, if any.
    """

    equations: Equations
    _labels: tuple[str, ...]  # of the forms
    _prefix = "dh_static_"  # of its options in PETSc's database
    blocks: Blocks | None = None

    def __init__(
        self,
        forms: Sequence[Any],
        u: Any,
        bcs: Sequence[Any],
        outputs: Mapping[str, Any] | None,
        petsc_options: Mapping[str, Any] | None,
        nullspace: Any = None,
    ):
        bcs = listed(bcs)
        self.u, self.unknowns = u, Unknowns(space_of(forms, u), bcs)
        self.prescribed = DirichletLifting(bcs, self.unknowns)
        for name, output in outputs.items() if isinstance(outputs, Mapping) else ():
            refuse_compiled(output, f"Output {name!r}")
        self.outputs = {} if outputs is None or outputs == {} else outputs_of(outputs, u)
        self.names = tuple(self.outputs)
        self.options = self._settings.options(self._prefix, petsc_options)
        multigrid.offer(self.unknowns, self.options)
        field_split.offer(self.unknowns, self.options, self._field_names())
        self._last: Array | None = None
        self._given = [*forms, *(getattr(bc, "bc", bc) for bc in bcs)]
        vectors = _listed_vectors(nullspace)
        self.null_space = NullSpace(vectors, self.unknowns) if vectors else None
        self._null_vectors = self.null_space.expressions if self.null_space else []
        self._data = data_in([*self._given, *self._null_vectors])
        self.solutions = [u, *(self.blocks.functions if self.blocks else [])]
        self._connect([*self._given, *self._null_vectors], self.solutions, self.outputs.values())
        self._to_measure = 0
        self._removed = 0.0  # the greatest share of a load that was out of balance

    def _field_names(self) -> Sequence[str]:
        """Those by which the options of a field split may call the blocks."""
        return self.blocks.names if self.blocks else []

    def _equations_of(self, operator: Operator, P: Any = None) -> Equations:
        """Those of the residual's derivative. A false null space is refused at once."""
        equations = Equations(operator, self.options, self.null_space, self._preconditioner(P))
        if not self.null_space:
            return equations
        held = [holds_values_of(self._null_vectors, u) for u in self.solutions]
        if not everywhere(self.unknowns.comm, not any(held)):
            raise ValueError("nullspace cannot hold the solution u. Give it its own Functions.")
        if not self.feeds.stages and _can_assemble(operator):
            equations.require_null_space()
        return equations

    def _preconditioner(self, form: Any) -> Operator | None:
        if form is None:
            return None
        refuse_compiled(form, "P")
        form = self.blocks.form(form) if self.blocks else form
        require_form(form, 2, "P")
        space_of([form], self.u)
        return Operator(form, self.unknowns, "preconditioner P", keeps_whole=False)

    def _unblocked(self, u: Any, bcs: Sequence[Any], outputs: Any, *forms: Any) -> tuple[Any, ...]:
        """The same arguments on one mixed space."""
        self.blocks = blocks = Blocks(forms[0], u)
        return (
            blocks.u,
            blocks.conditions(listed(bcs)),
            blocks.outputs(outputs),
            *map(blocks.form, forms),
        )

    @abstractmethod
    def _solution(self) -> Array:
        """Solve at the parameters' present values, for a local array."""

    @abstractmethod
    def _residual(self, parameters: Sequence[Any]) -> Gradient:
        """The derivatives of R(u; adjoint)."""

    @abstractmethod
    def _refined(self) -> Array | None:
        """A better solution than the last, unless that is surely exact up to round-off."""

    @abstractmethod
    def _unbalanced(self) -> Array:
        """This rank's part of −R(u) at the last solve, as a local array."""

    @solving
    def solve(self) -> dict[str, float]:
        """The outputs at the parameters' present values. The solution is left in `u`."""
        self._last = None
        self.u.x.array[:] = self._last = self._solution()
        if self.null_space:
            self._multipliers = self.null_space.work(self._unbalanced())
            matrix = self.equations.operator.matrix
            share = self.null_space.imbalance(self._multipliers, matrix, self._last)
            self._removed = max(self._removed, share)
        if self.blocks:
            self.blocks.share_out()
        note_solution(self.solutions, self._data)
        self.solves += 1
        self.options.warn_of_unused()
        values = {name: output.value() for name, output in self.outputs.items()}
        if bad := [name for name, value in values.items() if not np.isfinite(value)]:
            raise ValueError(f"Output {bad[0]!r} is NaN or infinite. Check its expression.")
        if self._to_measure:
            self._to_measure -= 1
            self._measure(values)
        return values

    def _measure(self, values: dict[str, float]) -> None:
        """See how far a better solution moves the outputs."""
        better = self._refined()
        if better is None:
            return
        self.u.x.array[:] = better
        for name, output in self.outputs.items():
            output.aim(0)
            error, noise = abs(output.value() - values[name]), output.noise()
            if error > max(10 * noise, 1e-12 * abs(values[name])):
                self._measured(name, error, max(abs(values[name]), error, 1e5 * noise))
        self.solution("")

    def cautions_before(self) -> list[Caution]:
        self._to_measure = _MEASURED_SOLVES
        self._removed = 0.0
        return super().cautions_before()

    def cautions_after(self) -> list[Caution]:
        mesh = self.unknowns.space.mesh
        cells = mesh.topology.index_map(mesh.topology.dim).size_global
        usual = np.clip(_IMBALANCE * cells ** (-2 / mesh.topology.dim), *_IMBALANCE_LIMITS)
        percent = float(f"{100 * self._removed:.2g}")
        text = (
            f"Up to {percent:g} % of the load was out of balance: it did work on the "
            "null space. That part was removed, as a source or a body force of the null space's "
            "own shape."
        )
        return [Caution(text, warns=False)] * bool(self._removed > usual) + super().cautions_after()

    def _why_inseparable(self) -> str | None:
        if parameters_in(*self._null_vectors):
            return "parameters stand in the null space"
        return super()._why_inseparable()

    def _own_identity(self) -> Identity:
        forms = dict(zip(self._labels, self._given, strict=False))
        forms |= {f"nullspace[{k}]": x for k, x in enumerate(self._null_vectors)}
        found = self._identity(forms, self.outputs, self.solutions)
        space, held = self.unknowns.space, self.prescribed
        found["the Dirichlet values"] = np.vstack([of_values(space, x) for x in held.shapes().T])
        found["the variables among them"] = str(
            list(map(self.inputs.parameters.index, held.parameters))
        )
        return found

    def solution(self, name: str) -> Any:
        """The solution of the last solve, put back into `u`."""
        if self._last is None:
            raise RuntimeError("There is no solution yet. Call solve() first.")
        self.u.x.array[:] = self._last
        return self.u

    @cached_property
    def _adjoint(self) -> Any:
        return real_function(self.unknowns.space)

    def adjoint(self, loads: Array) -> Array:
        """Local solutions of the transposed equations, for this rank's part of some loads."""
        return self.unknowns.extend(self.equations.solve(self.unknowns.restrict(loads), True))

    def _derivatives(self, name: str, parameters: Sequence[Any], sense: int) -> Gradient:
        self.solution(name)
        self.outputs[name].aim(sense)
        return self.total_derivative(self.outputs[name], parameters)

    def traits(self, name: str) -> Traits:
        output = self.outputs[name]
        if not isinstance(output, SpatialMaximum):
            return Traits(levels_off=output.levels_off)

        def values() -> Array:
            self.solution(name)
            return output.branches()

        def gradient(weights: Array, parameters: Sequence[Parameter]) -> Gradient:
            self.solution(name)
            output.weigh(weights)
            return self.total_derivative(output, parameters)

        return Traits(self._branches(values, gradient), levels_off=output.levels_off)

    def total_derivative(self, output: Output, parameters: Sequence[Any]) -> Gradient:
        """The gradient of an `Output` at the last solve, through the solution too."""
        return combined(
            (1, output.direct(parameters)), (1, self._through(output.load(), parameters))
        )

    def pullback(self, loads: Gradient, wanted: Sequence[Any]) -> Gradient:
        """See `Stage`."""
        self.solution("")
        load = loads[self.u][0] if self.u in loads else np.zeros(self.unknowns.size)
        return self._through(load + (self.blocks.joined(loads) if self.blocks else 0), wanted)

    def _through(self, load: Array, parameters: Sequence[Any]) -> Gradient:
        """The derivatives of load · solution, for this rank's part of a local array."""
        self._adjoint.x.array[:] = adjoint = self.adjoint(load[:, None])[:, 0]
        parts = [(-1, self._residual(parameters))]
        if null_space := self.null_space:
            assert self._last is not None
            parts.append((-1, null_space.derivatives(self._multipliers, adjoint, parameters)))
            parts.append(
                (-1, null_space.derivatives(null_space.work(load), self._last, parameters))
            )
            load = null_space.balanced(load)
        if self.prescribed.holds(parameters):
            whole, owned = self.equations.operator.whole, self.unknowns.owned
            load[:owned] -= columnwise(whole.multTranspose, whole, adjoint[:owned, None])[:, 0]
            parts.append((1, self.prescribed.pullback(load, parameters)))
        return combined(*parts)


def _listed_vectors(nullspace: Any) -> list[Any]:
    if nullspace is None:
        return []
    several = isinstance(nullspace, list | tuple) or getattr(nullspace, "ndim", 0) > 0
    return list(nullspace) if several else [nullspace]


def _can_assemble(operator: Operator) -> bool:
    """The user may fill its data after building the problem."""
    try:
        operator.assemble()
    except ValueError:
        return False
    return True
