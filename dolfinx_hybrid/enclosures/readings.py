"""Outputs in terms of readings: one that is linear, or the parts of a norm or of a maximum."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from .._sums import balanced_sum
from .._typing import Array
from ..assembly.dofs import Unknowns
from ..assembly.operators import Load
from ..forms.linearity import is_affine
from ..forms.norms import Norm, norm_of
from ..forms.points import quadrature_rules
from ..outputs.functionals import Output, PointValue, SpatialMaximum
from ..reduction.linear_system import LinearModel
from .pieces import NoProof, Reading, pieces_of

_NOT_LINEAR = "the output is not linear in the solution, nor a norm of linear ones at points"


@dataclass(frozen=True)
class Branches:
    """An output as the sum, or the greatest, of a value at each of some points of every cell.

    Attributes:
        components: For each point, the readings of which a cell's value is the norm.
        factors: For each point, the reading that must not be negative for that. With none, the
            value is the one component itself.
        sign, shift: The output is that times the one, plus the other.
    """

    components: list[list[Reading]]
    factors: list[Reading]
    greatest: bool
    sign: int
    shift: float

    @property
    def kind(self) -> Reading:
        """A reading with all their pieces."""
        each = [x for own in self.components for x in own]
        slopes, offsets = [y for x in each for y in x.slopes], [y for x in each for y in x.offsets]
        return Reading(slopes, offsets, len(each))


def reading_of(output: Output, problem: LinearModel) -> Reading | Branches:
    """Collective. The reading of a linear output lacks any constant."""
    if output.linear:
        moves = any(p in problem.inputs.with_intervals for p in output.offset_parameters)
        return _reader(output.form, problem, moves)()
    expression = output.definition[1]
    if isinstance(output, SpatialMaximum):
        if is_affine(expression, problem.u):
            return _branches(output, Norm(1, [expression], np.ones((1, 1))), problem, signed=True)
    elif not isinstance(output, PointValue) or quadrature_rules(expression):
        raise NoProof(_NOT_LINEAR)
    norm = norm_of(expression, problem.u)
    if norm is None or (norm.sign < 0 and isinstance(output, SpatialMaximum)):
        raise NoProof(_NOT_LINEAR)
    return _branches(output, norm, problem, signed=False)


def _branches(
    output: PointValue | SpatialMaximum, norm: Norm, problem: LinearModel, signed: bool
) -> Branches:
    switches = fem.Constant(problem.unknowns.space.mesh, np.zeros(len(norm.atoms) + 1))
    mixed = balanced_sum([switches[k] * x for k, x in enumerate([1.0, *norm.atoms])])
    read = _reader(output.summed(norm.factor * mixed), problem, True)

    def readings(rows: Iterable[Array]) -> list[Reading]:
        found = []
        for switches.value in rows:
            found.append(read())
        return found

    components, factors = [], []
    for _ in output.each_point():
        components.append(readings(np.pad(norm.matrix, [(0, 0), (1, 0)])))
        factors += readings(np.eye(1 - signed, len(switches.value)))
    return Branches(components, factors, isinstance(output, SpatialMaximum), norm.sign, norm.shift)


def _reader(form: Any, problem: LinearModel, with_offset: bool) -> Callable[[], Reading]:
    """Compiles an affine form once, to read it for any values of its data."""
    u, inputs, form = problem.u, problem.inputs, expand_derivatives(form)
    slope = expand_derivatives(ufl.derivative(form, u, ufl.TestFunction(u.function_space)))
    loads = [Load(slope, problem.unknowns)]
    if with_offset:
        cells = fem.functionspace(u.function_space.mesh, ("DG", 0))
        rest = ufl.replace(form, {u: ufl.zero(u.ufl_shape)}).integrals()
        if any(x.integral_type() == "interior_facet" for x in rest):
            raise NoProof("an output on inner facets has a part that the intervals alone move")
        test = ufl.TestFunction(cells)
        offset = ufl.Form([x.reconstruct(x.integrand() * test) for x in rest])
        loads.append(Load(offset, Unknowns(cells, [])))

    def read() -> Reading:
        slopes, *offsets = (pieces_of(load.terms(inputs), inputs) for load in loads)
        return Reading(slopes, offsets[0] if offsets else [])

    return read
