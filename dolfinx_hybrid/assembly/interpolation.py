"""An expression's values in a space, and the way back for their derivatives."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from .._compiler import Compiled
from .._real import real_function
from .._typing import Array
from ..forms.derivatives import Derivatives
from ..forms.kernels import cell_dofs, cell_transformations
from ..forms.points import quadrature_of, sum_at
from ..interfaces import Gradient
from ..parameters.cells import Cells, accumulated
from ..parameters.followers import Follower, followers_in


def interpolate(V: fem.FunctionSpace, expression: Any, name: str | None = None) -> fem.Function:
    """A Function that follows a UFL expression, and so the parameters in it. Collective.

    It may be a coefficient, an initial state or a Dirichlet value. A problem that holds it brings
    it up to date before each solve and each time step, and gradients pass through it. Where the
    cells around an unknown disagree, as under a field, it takes their mean.

    Example:
        >>> inflow = dh.interpolate(V, ufl.as_vector([speed * 4 * x[1] * (1 - x[1]), 0]))
        >>> bc = fem.dirichletbc(inflow, inlet_dofs)
    """
    function = _Interpolated(V, Interpolation(V, expression, "dh.interpolate"), name)
    for follower in followers_in(function):
        follower.refresh()
    return function


class _Interpolated(Follower):
    """Its parts follow too. Those of DOLFINx would be other Functions on the same memory."""

    def sub(self, i: int) -> fem.Function:
        index = _components(self.ufl_element(), self.ufl_shape)[i]
        return interpolate(self.function_space.sub(i).collapse()[0], self[index])

    def collapse(self) -> fem.Function:
        return self


class Interpolation:
    """The unknowns of a space as a linear map of an expression's values at points. Collective.

    Args:
        label: What the expression is, for messages.
    """

    def __init__(self, space: Any, expression: Any, label: str):
        _require_interpolable(space, label)
        self.expression = _checked(expression, space, label)
        self._space = space
        self._mesh = mesh = space.mesh
        element = space.ufl_element()
        self._points = space.element.interpolation_points
        self._weights = quadrature_of(self._points, label, element, self.expression)
        self._reference = _on_reference_cell(self.expression, space, label)
        self._compiled = Compiled(self._reference, self._points, mesh.comm)
        self._cells = np.arange(Cells.of(mesh).owned, dtype=np.int32)
        self._dofs = cell_dofs(space)[self._cells]
        self._matrix = _interpolation_matrix(element, len(self._points))
        self._turns = None
        if space.element.needs_dof_transformations:
            self._turns = np.linalg.inv(cell_transformations(space, self._cells))
        self._shares = 1 / np.maximum(self._added(np.ones(self._dofs.shape)), 1)

    def _joined(self, parts: Array) -> Array:
        layout = self._space.dofmap
        return accumulated(layout.index_map, parts, layout.index_map_bs)

    def _added(self, by_cell: Array) -> Array:
        index_map, block = self._space.dofmap.index_map, self._space.dofmap.index_map_bs
        size = (index_map.size_local + index_map.num_ghosts) * block
        return self._joined(np.bincount(self._dofs.ravel(), by_cell.ravel(), size).astype(float))

    def values(self) -> Array:
        """The present values, as a local array."""
        self._compiled.require_real()
        found = self._compiled.current().eval(self._mesh, self._cells)
        found = found.reshape(len(self._cells), len(self._points) * self._reference.ufl_shape[0])
        if self._matrix is not None:
            found = found @ self._matrix.T
        if self._turns is not None:
            found = np.einsum("ej,eji->ei", found, self._turns)
        return self._added(found) * self._shares

    @cached_property
    def _work(self) -> tuple[fem.Function, Derivatives]:
        """Forces at the points, and the derivatives of their work on the expression."""
        element = basix.ufl.quadrature_element(
            self._mesh.basix_cell(),
            self._reference.ufl_shape,
            points=self._points,
            weights=self._weights,
        )
        forces = real_function(fem.functionspace(self._mesh, element))
        # An expression may have no derivative where nothing asks for one.
        work = sum(
            ufl.conditional(ufl.ne(force, 0), force * value, 0)
            for force, value in zip(forces, self._reference, strict=True)
        )
        return forces, Derivatives(sum_at(work, self._mesh, self._points))

    def holds(self, wanted: Sequence[Any]) -> bool:
        """Whether the values depend on any of these parameters or Functions."""
        return self._work[1].holds(wanted)

    def pullback(self, load: Array, wanted: Sequence[Any]) -> Gradient:
        """The derivatives of load · `values`, for this rank's part of a local array."""
        forces, derivatives = self._work
        found = (self._joined(load) * self._shares)[self._dofs]
        if self._turns is not None:
            found = np.einsum("ei,eji->ej", found, self._turns)
        if self._matrix is not None:
            found = found @ self._matrix
        weights = np.repeat(self._weights, self._reference.ufl_shape[0])
        forces.x.array[cell_dofs(forces.function_space)[self._cells]] = found / weights
        return derivatives(wanted)


def _require_interpolable(space: Any, label: str) -> None:
    if not isinstance(space, fem.FunctionSpace):
        raise TypeError(f"{label} needs a function space, not {type(space).__name__}.")
    if len(space.component()):
        raise ValueError(f"{label} needs a whole space. For a part, use W.sub(i).collapse()[0].")


def _checked(expression: Any, space: Any, label: str) -> Any:
    try:
        expression = (
            ufl.as_tensor(expression) if isinstance(expression, list | tuple) else expression
        )
        if isinstance(expression, np.ndarray):
            expression = (
                ufl.as_tensor(expression.tolist()) if expression.ndim else float(expression)
            )
        expression = ufl.as_ufl(expression)
    except (ValueError, TypeError):
        expression = None
    if not isinstance(expression, ufl.core.expr.Expr):
        raise TypeError(
            f"{label} takes a UFL expression. Write a function of x in ufl.SpatialCoordinate(mesh)."
        )
    if ufl.algorithms.extract_type(expression, ufl.Argument):
        raise ValueError(f"{label}: the expression holds a trial or test function.")
    if set(ufl.domain.extract_domains(expression)) - {space.mesh.ufl_domain()}:
        raise ValueError(f"{label}: the expression is defined on another mesh than the space.")
    if expression.ufl_shape != tuple(space.value_shape) or expression.ufl_free_indices:
        raise ValueError(
            f"{label}: the expression has shape {expression.ufl_shape}, but "
            f"{tuple(space.value_shape)} is needed."
        )
    return expression


def _components(element: Any, shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The indices that an element stores: of a symmetric tensor, the lower triangle."""
    return [k for k in np.ndindex(shape) if not element.is_symmetric or k[1] <= k[0]]


def _on_reference_cell(expression: Any, space: Any, label: str) -> Any:
    """The vector of the components that the element's own functionals read."""
    mesh, element = space.mesh, space.ufl_element()
    expression = expression if element.is_symmetric else _pulled_back(expression, space, label)
    entries = _components(element, expression.ufl_shape)
    zero = fem.Constant(mesh, 0.0)  # the compiler needs a mesh, also for plain numbers
    return ufl.as_vector([(expression[k] if k else expression) + zero for k in entries])


def _pulled_back(expression: Any, space: Any, label: str) -> Any:
    """By the inverse of the element's map from the reference cell."""
    mesh, element = space.mesh, space.ufl_element()
    if element.is_mixed:
        raise ValueError(
            f"{label} cannot fill a mixed space. Take one part at a time, as "
            "W.sub(i).collapse()[0], or use block forms."
        )
    if element.pullback == ufl.identity_pullback:
        return expression
    if element.pullback == ufl.covariant_piola and element.block_size == 1:
        return ufl.Jacobian(mesh).T * expression
    if element.pullback == ufl.contravariant_piola and element.block_size == 1:
        return ufl.JacobianDeterminant(mesh) * ufl.JacobianInverse(mesh) * expression
    raise ValueError(f"{label} cannot fill this element. Put the expression in the form itself.")


def _interpolation_matrix(element: Any, points: int) -> Array | None:
    """From the values, by point and then by component, to a cell's unknowns. None if the same."""
    if element.is_quadrature or element.basix_element.interpolation_is_identity:
        return None
    matrix = element.basix_element.interpolation_matrix
    by_point = matrix.reshape(len(matrix), -1, points).transpose(0, 2, 1).reshape(len(matrix), -1)
    return np.kron(by_point, np.eye(element.block_size))
