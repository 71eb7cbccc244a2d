"""Loads at points."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._sums import balanced_sum
from .places import vertices_at


def point_loads(test: Any, points: Any, forces: Any) -> Any:
    """The linear form Σ force · test(point), over vertices of the mesh. Collective.

    It is one integral however many the loads are, so that it compiles quickly.

    Args:
        test: A test function, or a part of one.
        points: The coordinates of the vertices.
        forces: One for each point, of the shape of `test`: numbers, variables or UFL expressions.
    """
    (argument,) = ufl.algorithms.extract_arguments(test)
    mesh = argument.ufl_function_space().mesh
    vertices, single = vertices_at(mesh, points), np.ndim(points) == 1
    forces = [forces] if single else list(forces)
    if len(forces) != len(vertices):
        raise ValueError(f"There are {len(vertices)} points, but {len(forces)} forces.")
    marker = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    dofs = _vertex_dofs(marker.function_space)
    sums: dict[tuple[float, ...], tuple[Any, Any]] = {}
    for point, own, force in zip(np.atleast_2d(points), vertices, forces, strict=True):
        force = ufl.as_tensor(list(force)) if test.ufl_shape and np.iterable(force) else force
        if (shape := ufl.as_ufl(force).ufl_shape) != test.ufl_shape:
            raise ValueError(f"A force must have the shape {test.ufl_shape}, not {shape}.")
        _, before = sums.get(tuple(point), (own, 0 * ufl.as_ufl(force)))
        sums[tuple(point)] = own, before + force
    numbers: dict[Any, int] = {}  # points of equal forces share one
    for own, force in sums.values():
        marker.x.array[dofs[own]] = numbers.setdefault(force, len(numbers) + 1)
    parts = [
        ufl.conditional(abs(marker - k) < 0.5, 1.0, 0.0) * force for force, k in numbers.items()
    ]
    return ufl.inner(balanced_sum(parts), test) * ufl.dP(domain=mesh)


def _vertex_dofs(space: Any) -> Any:
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim, 0)
    index_map = topology.index_map(0)
    dofs = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    dofs[topology.connectivity(topology.dim, 0).array] = space.dofmap.list.ravel()
    return dofs
