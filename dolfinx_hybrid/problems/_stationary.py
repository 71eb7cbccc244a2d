"""What problems share that solve R(u; v) = 0 once, and differentiate by an adjoint solve."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._identity import Identity
from .._real import real_function
from .._typing import Array
from ..assembly.dirichlet import DirichletLifting, listed
from ..assembly.dofs import Unknowns
from ..assembly.identity import of_values
from ..assembly.operators import columnwise, space_of
from ..interfaces import Caution, Gradient, Traits, combined
from ..outputs.functionals import Output, SpatialMaximum, outputs_of
from ..parameters.base import Parameter
from ..parameters.escapes import data_in, note_solution
from ..solvers import multigrid
from ..solvers.linear_system import Equations
from ._blocks import Blocks
from ._finite_element import FiniteElementProblem, solving

_MEASURED_SOLVES = 3  # in each analysis, the solver's error is measured in so many


class StationaryProblem(FiniteElementProblem):
    """Outputs of a solution `u`. Collective.

    Attributes:
        equations: The derivative of the residual by the solution, at the last solve.
        blocks: For block forms, the mixed space that stands in for theirs.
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
    ):
        bcs = listed(bcs)
        self.u, self.unknowns = u, Unknowns(space_of(forms, u), bcs)
        self.prescribed = DirichletLifting(bcs, self.unknowns)
        self.outputs = {} if outputs is None or outputs == {} else outputs_of(outputs, u)
        self.names = tuple(self.outputs)
        self.options = self._settings.options(self._prefix, petsc_options)
        multigrid.offer(self.unknowns, self.options)
        self._last: Array | None = None
        self._given = [*forms, *(getattr(bc, "bc", bc) for bc in bcs)]
        self._data = data_in(self._given)
        self.solutions = [u, *(self.blocks.functions if self.blocks else [])]
        self._connect(self._given, self.solutions, self.outputs.values())
        self._to_measure = 0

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

    @solving
    def solve(self) -> dict[str, float]:
        """The outputs at the parameters' present values. The solution is left in `u`."""
        self._last = None
        self.u.x.array[:] = self._last = self._solution()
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
        return super().cautions_before()

    def _own_identity(self) -> Identity:
        forms = dict(zip(self._labels, self._given, strict=False))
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
        if self.prescribed.holds(parameters):
            whole, owned = self.equations.operator.whole, self.unknowns.owned
            load[:owned] -= columnwise(whole.multTranspose, whole, adjoint[:owned, None])[:, 0]
            parts.append((1, self.prescribed.pullback(load, parameters)))
        return combined(*parts)
