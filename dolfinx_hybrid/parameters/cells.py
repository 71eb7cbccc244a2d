"""The cells of a mesh as fields see them: measures, averages, and one value for each."""

from collections.abc import Callable, Iterator
from functools import cached_property
from numbers import Complex
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, la

from .._compat import cell_nodes
from .._compiler import Compiled
from .._garbage import tidy_up
from .._guards import users_code
from .._parallel import box_around, chunks, everywhere
from .._real import real_part
from .._typing import Array, Selection
from .followers import resting_nodes

# Degree of the rule that averages a function over a cell, by the cell's dimension.
_DEGREE = {1: 15, 2: 8, 3: 5}


def scattered(points: Array, count: int) -> Array:
    """Give each point `count` numbers in [0, 1) that look random, and ignore the partition.

    The points lie in the unit box. The numbers are continuous in them almost everywhere, so
    round-off in a coordinate does not matter.
    """
    weights = np.random.default_rng(0).uniform(50, 150, (count, 2, 3)).transpose(1, 2, 0)
    return (points @ weights[0] + (points + 1) ** 2 @ weights[1] + np.pi) % 1


class Cells:
    """This rank's cells, the `owned` ones first and then the ghosts."""

    def __init__(self, mesh: Any):
        self.mesh, self.comm = mesh, mesh.comm
        self.map = mesh.topology.index_map(mesh.topology.dim)
        self.owned = self.map.size_local
        self.count = self.owned + self.map.num_ghosts
        self.size = self.map.size_global
        tidy_up(mesh, self.count)
        self.space = fem.functionspace(mesh, ("DG", 0))
        self.dofs = self.space.dofmap.list[: self.count, 0]
        self.shared: dict[Any, Any] = {}  # work that the fields on this mesh have in common
        self._coordinates = resting_nodes(mesh).copy()

    @classmethod
    def of(cls, mesh: Any) -> "Cells":
        """The cells of a mesh, made once for as long as it is not moved. Collective."""
        cells = getattr(mesh, "_hybrid_cells", None)
        if not everywhere(mesh.comm, cells is not None and not cells.moved):
            mesh._hybrid_cells = cls(mesh)
        return mesh._hybrid_cells

    @property
    def moved(self) -> bool:
        """Whether any of this rank's nodes has moved since."""
        return not np.array_equal(self._coordinates, resting_nodes(self.mesh))

    def nodes(self, at: Selection) -> Array:
        """The coordinates of the geometry nodes of some cells."""
        return self._coordinates[cell_nodes(self.mesh)[at]]

    def _quadrature(self, degree: int) -> Iterator[tuple[slice, Array, Array]]:
        """Yield chunks of cells with their quadrature points and weights."""
        element = self.mesh.ufl_domain().ufl_coordinate_element().basix_element
        reference, weights = basix.make_quadrature(element.cell_type, degree)
        table = element.tabulate(1, reference)[..., 0]
        for part in chunks(self.count, 12 * len(weights)):
            x, *tangents = np.tensordot(table, self.nodes(part), (2, 1)).transpose(0, 2, 1, 3)
            spanned = tangents[0] if len(tangents) == 1 else np.cross(*tangents[:2])
            if len(tangents) == 3:
                spanned = np.sum(spanned * tangents[2], axis=-1, keepdims=True)
            yield part, x, weights * np.linalg.norm(spanned, axis=-1)

    @cached_property
    def _geometry(self) -> tuple[Array, Array]:
        measures, centres = np.empty(self.count), np.empty((self.count, 3))
        affine = self.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        for part, x, weights in self._quadrature(1 if affine else 4):
            measures[part] = weights.sum(axis=1)
            centres[part] = np.einsum("cq,cqi->ci", weights, x) / measures[part, None]
        return measures, centres[:, : self.mesh.geometry.dim]

    @property
    def measures(self) -> Array:
        """The length, area or volume of each cell."""
        return self._geometry[0]

    @property
    def centres(self) -> Array:
        """The centroid of each cell."""
        return self._geometry[1]

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The corners of the box around the whole mesh. Collective."""
        return box_around(self.comm, self._coordinates[:, : self.mesh.geometry.dim])

    def in_unit_box(self, points: Array) -> Array:
        """Points with three coordinates, in units in which the mesh spans 0 to 1. Collective."""
        low, high = self.box
        scaled = (points[:, : len(low)] - low) / np.max(high - low)
        return np.pad(scaled, ((0, 0), (0, 3 - len(low))))

    def noise(self, count: int = 1) -> Array:
        """`count` numbers in [0, 1) for each cell, the same on any partition. Collective."""
        return scattered(self.in_unit_box(self.centres), count)

    def averages(self, function: Any, label: str) -> Array:
        """Average a number, a callable of x, a UFL expression or a Function. Collective."""
        if isinstance(function, Complex) or getattr(function, "shape", None) == ():
            averages = np.full(self.count, float(real_part(self.comm, np.array(function), label)))
        else:
            evaluate = self._evaluator(function, label)
            averages = np.empty(self.count)
            with users_code(self.comm), np.errstate(all="ignore"):
                for part, x, weights in self._quadrature(_DEGREE[self.mesh.topology.dim]):
                    values = evaluate(part, x)
                    # Averaging the deviations keeps a constant exact.
                    deviation = np.average(values - values[:, :1], axis=1, weights=weights)
                    averages[part] = values[:, 0] + deviation
        self.require(
            np.isfinite(averages),
            f"{label} is NaN or infinite",
            lambda cell: f"{averages[cell]}. Give finite values on the whole mesh.",
        )
        return averages

    def _evaluator(self, function: Any, label: str) -> Callable[[slice, Array], Array]:
        if isinstance(function, ufl.core.expr.Expr):
            if function.ufl_shape:
                raise ValueError(f"{label} must be scalar, not of shape {function.ufl_shape}.")
            if set(ufl.domain.extract_domains(function)) - {self.mesh.ufl_domain()}:
                raise ValueError(f"{label} is defined on another mesh. Interpolate it first.")
            points = basix.make_quadrature(self.mesh.basix_cell(), _DEGREE[self.mesh.topology.dim])
            expression = Compiled(function, points[0], self.comm)
            numbers = np.arange(self.count, dtype=np.int32)
            return lambda part, x: (
                expression.current().eval(self.mesh, numbers[part]).reshape(x.shape[:2])
            )
        if not callable(function):
            raise TypeError(
                f"{label} must be a number, a callable of x, a UFL expression or a Function, "
                f"not {type(function).__name__}."
            )

        def call(part: slice, x: Array) -> Array:
            points = x.reshape(-1, 3).T
            values = real_part(MPI.COMM_SELF, np.asarray(function(points)), label).astype(float)
            if values.size not in (1, points.shape[1]):
                raise ValueError(
                    f"{label} must return one value for each point of x, but gave shape "
                    f"{values.shape} for x of shape {points.shape}."
                )
            return np.broadcast_to(values.ravel(), points.shape[1]).reshape(x.shape[:2])

        return call

    def require(self, valid: Array, fault: str, detail: Callable[[int], str]) -> None:
        """Raise on all ranks if any cell is not `valid`, with the `detail` of the first."""
        bad = np.flatnonzero(~valid[: self.owned])
        count = self.comm.allreduce(len(bad))
        if count:
            first = bad[np.lexsort(self.centres[bad].T[::-1])[:1]]
            local = [(tuple(self.centres[cell]), detail(cell)) for cell in first]
            point, text = min(self.comm.allreduce(local))
            raise ValueError(
                f"{fault} in {count} of {self.size} cells, first at "
                f"x = ({', '.join(f'{x:.4g}' for x in point)}): {text}"
            )

    def function(self, values: Array, name: str) -> Any:
        """A new Function with one of the values in each cell. Collective."""
        function = fem.Function(self.space, name=name)
        function.x.array[self.dofs] = values
        return function

    def accumulate(self, values: Array) -> Array:
        """Add the ranks' parts of each cell's values (the first axis), and give all the sum."""
        return accumulated(self.map, values)


def accumulated(index_map: Any, values: Array, block: int = 1) -> Array:
    """Add ghosts' rows to their owners', and give all the sum. An index has `block` rows."""
    if index_map.comm.size == 1:
        return values
    vector = la.vector(index_map, block * int(np.prod(values.shape[1:])))
    vector.array[:] = values.ravel()
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.reshape(values.shape).copy()
