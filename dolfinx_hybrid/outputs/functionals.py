"""What to report of a solution: integrals, values at points, and peaks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_type

from .._compiler import HOW_TO_MAP, Compiled
from .._parallel import everywhere, largest, total
from .._real import real_function
from .._smooth_max import greatest, helpful
from .._typing import Array
from ..assembly.identity import rounded
from ..assembly.operators import require_form
from ..assembly.submeshes import belongs_to
from ..forms.derivatives import Derivatives, compiled
from ..forms.kernels import integration_cells
from ..forms.linearity import can_level_off, is_affine, unclipped
from ..forms.parts import is_part, with_components
from ..forms.points import quadrature_of, quadrature_rules, sum_at
from ..forms.quadrature import with_its_quadrature
from ..forms.separation import parameters_in
from ..interfaces import Gradient
from ..parameters.base import Parameter
from ..parameters.cells import Cells
from ..parameters.escapes import data_in
from .points import value_at

_LOCAL = 1000  # cells


@dataclass(frozen=True, eq=False)
class At:
    """See `at`."""

    expression: Any
    point: Any


@dataclass(frozen=True, eq=False)
class Maximum:
    """See `maximum`."""

    expression: Any


def at(expression: Any, point: Any) -> At:
    """An output: a scalar UFL expression at a point.

    Where the point touches several cells, such as at a vertex, it is the mean over those. An
    expression that holds a Function in a quadrature space has values at that space's points only,
    so each cell gives the value of a polynomial through them.
    """
    return At(_scalar(expression, "at"), point)


def maximum(expression: Any) -> Maximum:
    """An output: the greatest value of a scalar UFL expression over the cells.

    It is taken at the nodes of a Lagrange element of the expression's degree, up to 3. If it holds
    a Function in a quadrature space, it is taken at that space's points.
    """
    return Maximum(_scalar(expression, "maximum"))


def rewritten(given: Any, change: Callable[[Any], Any]) -> Any:
    """An output with its form or expression changed. What is no output is left to be refused."""
    if isinstance(given, At | Maximum):
        return replace(given, expression=change(given.expression))
    return change(given) if isinstance(given, ufl.Form) else given


def _scalar(expression: Any, caller: str) -> Any:
    if not isinstance(expression, ufl.core.expr.Expr):
        raise TypeError(f"{caller} takes a scalar UFL expression, not {type(expression).__name__}.")
    if expression.ufl_shape or expression.ufl_free_indices:
        raise ValueError(
            f"An output must be scalar, but the expression given to {caller} has shape "
            f"{expression.ufl_shape}. Take a component or a norm."
        )
    return expression


class Output:
    """A scalar form of the solution `u` and of parameters, compiled. Collective.

    Attributes:
        definition: Words and a form or an expression that say what it is on any partition.
        label: What messages call it.
    """

    label = "An output"

    def __init__(self, form: Any, u: Any):
        self.form, self.comm, self._u = form, u.function_space.mesh.comm, u
        self.definition = "integral", form
        self._derivatives = Derivatives(form)
        self._guided = False

    @cached_property
    def _compiled(self) -> Compiled:
        return Compiled(self.form)

    @cached_property
    def cells(self) -> Array:
        """This rank's cells that the output looks at."""
        return integration_cells(self._compiled)

    def part(self) -> float:
        """This rank's part of the value."""
        return float(fem.assemble_scalar(self._compiled.current()))

    def value(self) -> float:
        """The value at the present solution and parameters."""
        self._compiled.require_real()
        return float(total(self.comm, self.part()))

    def require_unmoved(self) -> None:
        """Refuse a mesh that has moved, if the output depends on where it was."""

    def aim(self, sense: int) -> None:
        """At a kink, choose the derivatives that help to lower (−1) or raise (1) the output.

        Where it is level, those are the derivatives of the quantity underneath.
        """
        self._guided = False
        if sense and self.levels_off:
            slope = total(self.comm, np.abs(self.load()).sum())
            self._guided = bool(slope <= 1e-9 * total(self.comm, np.abs(self._guide.load()).sum()))

    @cached_property
    def levels_off(self) -> bool:
        """See `Traits`."""
        return can_level_off(self.form, self._u)

    @cached_property
    def is_local_strain(self) -> bool:
        """Whether it reads derivatives in few cells, and so feels each cell's own stiffness."""
        local = isinstance(self, SpatialMaximum) or self.comm.allreduce(len(self.cells)) < _LOCAL
        return local and bool(extract_type(self.form, ufl.classes.CompoundDerivative))

    @cached_property
    def _guide(self) -> "Output":
        return Output(unclipped(self.form, self._u), self._u)

    @cached_property
    def slope(self) -> Any:
        """The derivative by the solution, as a linear form."""
        test = ufl.TestFunction(self._u.function_space)
        return expand_derivatives(ufl.derivative(self.form, self._u, test))

    @cached_property
    def linear(self) -> bool:
        """Whether the output is linear in the solution, but for a constant."""
        return not isinstance(self, SpatialMaximum) and is_affine(self.form, self._u)

    @cached_property
    def offset_parameters(self) -> list[Parameter]:
        """Those in what is left of a linear output where the solution is zero."""
        zero = ufl.zero(self._u.ufl_shape)
        return parameters_in(ufl.replace(expand_derivatives(self.form), {self._u: zero}))

    @property
    def plain(self) -> bool:
        """Whether it is a linear form of the solution plus a fixed number."""
        return self.linear and not self.offset_parameters

    @cached_property
    def _slope(self) -> Any:
        return compiled(self.slope)

    def load(self) -> Array:
        """This rank's part of the derivative by the solution, as a local array."""
        if self._guided:
            return self._guide.load()
        load = np.zeros(len(self._u.x.array))
        if self._slope is not None:
            fem.assemble_vector(load, self._slope.current())
        # A norm has no derivative where it is zero, and zero is one of its subgradients there.
        return load if np.isfinite(load.sum()) else np.nan_to_num(load, posinf=0, neginf=0)

    def direct(self, parameters: Sequence[Any]) -> Gradient:
        """This rank's part of the derivatives by some parameters, with the solution held."""
        if self._guided:
            return self._guide.direct(parameters)
        found = self._derivatives(parameters)
        return {p: np.where(np.isfinite(part), part, 0) for p, part in found.items()}

    def noise(self) -> float:
        """The size that errors in the solution could give the output, were it zero."""
        size = largest(self.comm, np.abs(self._u.x.array).max(initial=0))
        return 1e-9 * size * float(total(self.comm, np.abs(self.load()).sum()))


class PointValue(Output):
    """An expression at a point, which was located in the cells once."""

    def __init__(self, expression: Any, point: Any, u: Any, label: str):
        mesh = u.function_space.mesh
        super().__init__(value_at(expression, mesh, point, label), u)
        self.definition = f"at {[rounded(x) for x in np.ravel(point)]}", expression
        self._located, self._point = Cells.of(mesh), point

    def summed(self, expression: Any) -> Any:
        """The form of another expression at the point."""
        return value_at(expression, self._u.function_space.mesh, self._point, self.label)

    def each_point(self) -> Iterator[None]:
        """See `SpatialMaximum`. A cell has just one."""
        yield

    def value(self) -> float:
        self.require_unmoved()
        return super().value()

    def require_unmoved(self) -> None:
        if not everywhere(self.comm, not self._located.moved):
            raise ValueError(
                f"{self.label}: the mesh has moved since its point was located. Build the "
                "problem again after moving the mesh."
            )


class SpatialMaximum(Output):
    """The greatest of an expression's values at some points of every cell.

    Its form is a weighted sum of those values, which gives the derivatives.
    """

    def __init__(self, expression: Any, u: Any, label: str = Output.label):
        mesh = u.function_space.mesh
        cells = Cells.of(mesh)
        points = _watched_points(expression, mesh)
        rule = quadrature_of(points, label, expression)
        element = basix.ufl.quadrature_element(mesh.basix_cell(), points=points, weights=rule)
        self._rule = np.tile(rule, cells.owned)
        self._weights = weights = real_function(fem.functionspace(mesh, element))
        self._places = weights.function_space.dofmap.list[: cells.owned].ravel()
        self._expression = Compiled(expression, points, mesh.comm)
        self._points = points
        self._mesh, self.cells = mesh, np.arange(cells.owned, dtype=np.int32)
        # Round-off must not choose among the equal branches of a symmetric model.
        self._bias = 1 + 1e-9 * cells.noise(len(points))[: cells.owned].ravel()
        super().__init__(self.summed(expression), u)
        self.definition = "maximum", expression

    def summed(self, expression: Any) -> Any:
        """The form of the weighted sum of an expression's values at the points."""
        # A norm has no derivative where it is zero, so points of no weight are left out.
        weighted = ufl.conditional(ufl.ne(self._weights, 0), self._weights * expression, 0)
        return sum_at(weighted, self._mesh, self._points)

    def each_point(self) -> Iterator[None]:
        """Give all the weight to one point of each cell, and then to the next."""
        for unit in np.eye(len(self._points)):
            self.weigh(np.tile(unit, len(self._rule) // len(unit)))
            yield

    def _values(self) -> Array:
        return self._expression.current().eval(self._mesh, self.cells).ravel()

    def among(self, cells: Array) -> "SpatialMaximum":
        """One that looks at some of this rank's cells only. It has values, but no derivatives."""
        narrow = copy(self)
        narrow.cells = cells
        return narrow

    def by_cell(self) -> Array:
        """The greatest value in each of its cells."""
        return self._values().reshape(len(self.cells), len(self._points)).max(axis=1)

    def branches(self) -> Array:
        """The values at this rank's points."""
        return self._values() * self._bias

    def part(self) -> float:
        return self.value() / self.comm.size

    def value(self) -> float:
        self._expression.require_real()
        return greatest(self.comm, self._values())

    def weigh(self, weights: Array) -> None:
        """Take derivatives of this weighted sum of the branches."""
        self._weights.x.array[self._places] = weights / self._rule
        self._guided = False

    def aim(self, sense: int) -> None:
        self.weigh(helpful(self.comm, self.branches(), sense))
        super().aim(sense)


def _watched_points(expression: Any, mesh: Any) -> Array:
    if rules := quadrature_rules(expression):
        return rules[0][0]
    degree = min(3, estimate_total_polynomial_degree(expand_derivatives(expression)))
    if not mesh.ufl_domain().is_piecewise_linear_simplex_domain():
        degree = max(degree, 1)
    return basix.create_lattice(mesh.basix_cell(), degree, basix.LatticeType.equispaced, True)


def require_names(outputs: Any) -> None:
    """Refuse anything but a dict of outputs by name."""
    if not isinstance(outputs, Mapping) or not outputs:
        raise ValueError('outputs must be a dict such as {"tip": dh.at(u[1], (4, 0))}.')
    if odd := [name for name in outputs if not isinstance(name, str)]:
        raise TypeError(f"The names of outputs must be strings, not {odd[0]!r}.")


def outputs_of(given: Any, u: Any) -> dict[str, Output]:
    """Check and compile a user's outputs of the solution `u`. Collective."""
    require_names(given)
    return {name: output_of(item, u, f"Output {name!r}") for name, item in given.items()}


def output_of(given: Any, u: Any, label: str) -> Output:
    """Check and compile one output. Collective."""
    output = _output_of(given, u, label)
    output.label = label
    return output


def _output_of(given: Any, u: Any, label: str) -> Output:
    if isinstance(given, At | Maximum):
        expression = _own(given.expression, u, label)
        if isinstance(given, Maximum):
            return SpatialMaximum(expression, u, label)
        return PointValue(expression, given.point, u, label)
    if not isinstance(given, ufl.Form):
        raise TypeError(
            f"{label} must be a scalar form, dh.at(expression, point) or dh.maximum(expression), "
            f"not {type(given).__name__}."
        )
    require_form(given, 0, label)
    form = _own(given, u, label)
    output = Output(with_its_quadrature(form) if quadrature_rules(form) else form, u)
    output.definition = "integral", form
    return output


def _own(item: Any, u: Any, label: str) -> Any:
    """The form or the expression in terms of the solution itself, if it is one of that."""
    fault = f"{label} does not belong to this problem"
    if extract_type(item, ufl.Argument):
        raise ValueError(f"{fault}: it holds a trial or test function. Write it in the solution u.")
    if not belongs_to(u.function_space.mesh, item):
        raise ValueError(f"{fault}: it is defined on another mesh. {HOW_TO_MAP}")
    return with_components(item, u)


def require_meaning(output: Output, solutions: Sequence[Any], shaped: bool) -> None:
    """Refuse an output that reads none of the solutions, unless it is meant to. Collective."""
    data = data_in(output.definition[1])
    functions = [x for x in data if isinstance(x, fem.Function) and not isinstance(x, Parameter)]
    if not everywhere(output.comm, [not is_part(x, u) for x in functions for u in solutions]):
        return
    # A weight or a cost may be an output too, although it needs no solution.
    uncertain = shaped or parameters_in(output.form)
    if not (uncertain and all(x.is_cellwise_constant() for x in functions)):
        raise ValueError(
            f"{output.label} does not belong to this problem: it does not depend on the Function u "
            "that is solved for. A Function that was interpolated from u does not follow it, so "
            "write its expression instead."
        )
