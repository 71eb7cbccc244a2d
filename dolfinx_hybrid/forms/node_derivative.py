"""The derivative of a scalar form by the nodes of the mesh.

UFL gets sizes such as `CellDiameter` wrong there, so Functions stand for them.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from .._compat import cell_nodes
from .._compiler import Compiled
from .._real import real_function
from .._typing import Array
from ..parameters.cells import Cells
from .quadrature import with_its_quadrature

_STEP = 1e-6  # of a cell's size, for central differences
_SIZES = (ufl.CellDiameter, ufl.Circumradius, ufl.MaxCellEdgeLength, ufl.MinCellEdgeLength)


def _lengths(pairs: Any, pick: Callable[..., Array], vertices: Array) -> Array:
    first, second = np.transpose(list(pairs))
    return pick(np.linalg.norm(vertices[:, first] - vertices[:, second], axis=2), axis=1)


def _circumradius(vertices: Array) -> Array:
    edges = vertices[:, 1:] - vertices[:, :1]
    squares = np.sum(edges**2, axis=2, keepdims=True)
    return np.sqrt(squares.mT @ np.linalg.solve(edges @ edges.mT, squares)).ravel() / 2


class _Size:
    """One kind of size as a Function, on the mesh as it is just now."""

    def __init__(self, kind: type, mesh: Any):
        self._mesh = mesh
        self._cells = Cells.of(mesh)
        vertices, edges = basix.topology(mesh.basix_cell())[:2]
        self._nodes = cell_nodes(mesh)[:, : len(vertices)]
        pairs = list(itertools.combinations(range(len(vertices)), 2))
        measures: dict[type, Callable[[Array], Array]] = {
            ufl.CellDiameter: partial(_lengths, pairs, np.max),
            ufl.Circumradius: _circumradius,
            ufl.MaxCellEdgeLength: partial(_lengths, edges, np.max),
            ufl.MinCellEdgeLength: partial(_lengths, edges, np.min),
        }
        self._of = measures[kind]
        self.function = real_function(self._cells.space)

    def refresh(self) -> None:
        self.function.x.array[self._cells.dofs] = self._of(self._mesh.geometry.x[self._nodes])

    def pullback(self, load: Array) -> Array:
        """The derivatives of load · `function`, with a row for each node."""
        nodes, dofs = self._mesh.geometry.x, self._cells.dofs
        vertices, steps = nodes[self._nodes], _STEP * self.function.x.array[dofs]
        found = np.zeros((len(nodes), self._mesh.geometry.dim))
        for vertex, axis in np.ndindex(vertices.shape[1], found.shape[1]):
            move = np.zeros(vertices.shape)
            move[:, vertex, axis] = steps
            slopes = (self._of(vertices + move) - self._of(vertices - move)) / (2 * steps)
            np.add.at(found[:, axis], self._nodes[:, vertex], load[dofs] * slopes)
        return found


class NodeDerivative:
    """That of one form, for a `Shape`. Collective."""

    def __init__(self, functional: Any, shape: Any):
        self._shape = shape
        form = with_its_quadrature(functional)
        found = sorted(extract_type(form, _SIZES), key=lambda x: type(x).__name__)
        self._sizes = [_Size(type(x), shape.mesh) for x in found]
        form = ufl.replace(form, {x: y.function for x, y in zip(found, self._sizes, strict=True)})
        test = ufl.TestFunction(shape.space)
        self._direct = Compiled(ufl.derivative(form, ufl.SpatialCoordinate(shape.mesh), test))
        self._by_size = [Compiled(ufl.derivative(form, x.function)) for x in self._sizes]

    def __call__(self) -> Array:
        """This rank's part of it, as a local array of the shape's space."""
        for size in self._sizes:
            size.refresh()
        found = fem.assemble_vector(self._direct.current()).array.copy()
        for size, slope in zip(self._sizes, self._by_size, strict=True):
            load = fem.assemble_vector(slope.current()).array.copy()
            found += self._shape.in_space(size.pullback(load))
        return found
