"""A mesh whose nodes follow an expression for as long as a problem works on it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from .._compat import cell_nodes
from .._parallel import chunks
from .._typing import Array
from ..forms.separation import parameters_in
from ..interfaces import Gradient
from ..parameters.cells import Cells
from ..parameters.followers import Follower, followers_in, moved_by, shape_of
from .interpolation import Interpolation

_FLAT = 1e-9  # a cell whose measure has shrunk to this share counts as inverted


class Shape:
    """The movement of a mesh's nodes by a UFL vector, which is read at rest. Collective.

    Attributes:
        movement: That vector in the space of the mesh's coordinates.
        rest: The nodes as the user left them, while they are moved.
    """

    def __init__(self, mesh: Any, expression: Any):
        self.mesh = mesh
        self.space = space = fem.functionspace(mesh, mesh.ufl_domain().ufl_coordinate_element())
        self._interpolation = Interpolation(space, expression, "shape")
        self.expression = self._interpolation.expression
        self.movement = Follower(space, self._interpolation, "shape")
        self.rest = mesh.geometry.x.copy()
        self._nodes = np.zeros(len(self.rest), dtype=int)
        self._nodes[cell_nodes(mesh)] = space.dofmap.list

    def refresh(self) -> None:
        """Take the movement for the parameters' present values. The mesh must be at rest."""
        for follower in followers_in(self.movement):
            follower.refresh()
        self._require_sound()

    def _moved_nodes(self) -> Array:
        nodes, dim = self.mesh.geometry.x.copy(), self.mesh.geometry.dim
        nodes[:, :dim] += self.movement.x.array.real.reshape(-1, dim)[self._nodes]
        return nodes

    def in_space(self, rows: Array) -> Array:
        """A local array of `space`, from a row for each node."""
        found = np.zeros((len(self.movement.x.array) // rows.shape[1], rows.shape[1]))
        found[self._nodes] = rows
        return found.ravel()

    @cached_property
    def _slopes(self) -> Array:
        """Those of the coordinates' basis at each node, or at one where they are all the same."""
        domain = self.mesh.ufl_domain()
        element = domain.ufl_coordinate_element().basix_element
        points = element.points[: 1 if domain.is_piecewise_linear_simplex_domain() else None]
        return element.tabulate(1, points)[1:, :, :, 0]

    def _require_sound(self) -> None:
        cells, nodes = Cells.of(self.mesh), cell_nodes(self.mesh)
        places = self.mesh.geometry.x, self._moved_nodes()
        shares = np.ones(cells.count)
        for part in chunks(cells.count, 9 * self._slopes.shape[1]):
            old, new = (np.einsum("kpn,eni->epki", self._slopes, x[nodes[part]]) for x in places)
            shares[part] = np.min(np.linalg.det(new @ old.mT) / np.linalg.det(old @ old.mT), axis=1)

        def cause(_: int) -> str:
            held = parameters_in(self.expression)
            values = ", ".join(
                p.title + (f" is {p.present().round(9).squeeze()}" if p.cells is None else "")
                for p in held
            )
            return (
                f"{values or 'it has no parameter'}. Narrow the parameters, or spread the movement "
                "over more cells."
            )

        cells.require(shares > _FLAT, "shape inverts or flattens the mesh, or is NaN,", cause)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Hold the nodes where the last `refresh` puts them."""
        if shape_of(self.mesh) is not None:
            raise ValueError(
                "The mesh is already moved by the shape of another problem. Give shape= to the "
                "outer problem alone."
            )
        self.rest = self.mesh.geometry.x.copy()
        with self._at(self._moved_nodes(), self):
            yield

    @contextmanager
    def _at(self, nodes: Array, shape: "Shape | None") -> Iterator[None]:
        before = self.mesh.geometry.x.copy()
        try:
            self.mesh.geometry.x[:] = nodes
            with moved_by(self.mesh, shape):
                yield
        finally:
            self.mesh.geometry.x[:] = before

    def holds(self, wanted: Sequence[Any]) -> bool:
        """Whether the movement depends on any of these parameters or Functions."""
        with moved_by(self.mesh, None):
            return self._interpolation.holds(wanted)

    def pullback(self, load: Array, wanted: Sequence[Any]) -> Gradient:
        """The derivatives of load · `movement`, for this rank's part of a local array."""
        with self._at(self.rest, None):
            return self._interpolation.pullback(load, wanted)
