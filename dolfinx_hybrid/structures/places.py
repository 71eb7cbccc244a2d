"""Supports at points or where a function of x holds."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from .._guards import users_code
from .._parallel import box_around, total
from .._typing import Array


def vertices_at(mesh: Any, points: Any) -> list[Array]:
    """This rank's vertices at each of some points, all of which must be vertices. Collective."""
    points = np.atleast_2d(np.asarray(points, dtype=float))
    gdim = mesh.geometry.dim
    if points.shape[1] != gdim:
        raise ValueError(f"Points on this mesh have {gdim} coordinates, not {points.shape[1]}.")
    low, high = box_around(mesh.comm, mesh.geometry.x)
    mesh.topology.create_connectivity(0, mesh.topology.dim)
    index_map = mesh.topology.index_map(0)
    vertices = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    x = dmesh.compute_midpoints(mesh, 0, vertices)[:, :gdim]
    found = [
        vertices[np.abs(x - point).max(axis=1) < 1e-7 * np.max(high - low)] for point in points
    ]
    if len(missed := points[total(mesh.comm, [len(own) for own in found]) == 0]):
        raise ValueError(f"The mesh has no vertex at {missed[0].tolist()}.")
    return found


def entities_where(mesh: Any, dim: int, where: Any, locate: Any = dmesh.locate_entities) -> Array:
    """The entities, of which there must be some, where a callable of x holds. Collective."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    with users_code(mesh.comm):  # a faulty function must fail before the ranks depend on each other
        where(mesh.geometry.x.T)
    found = locate(mesh, dim, where)
    if not mesh.comm.allreduce(len(found)):
        raise ValueError("The function that places a support holds nowhere on the mesh.")
    return found


def fixed(space: Any, parts: Iterable[Any], where: Any, dim: int = 0) -> list[Any]:
    """Hold some subspaces at zero: at points, or on the entities where a callable holds."""
    mesh = space.mesh
    if callable(where):
        locate = dmesh.locate_entities_boundary if dim else dmesh.locate_entities
        entities = entities_where(mesh, dim, where, locate)
    else:
        entities, dim = np.unique(np.concatenate(vertices_at(mesh, where))), 0
    return [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, dim, entities), V) for V in parts]
