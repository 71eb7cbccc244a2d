"""Meshes of straight members between nodes."""

from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as dmesh
from scipy import sparse
from scipy.sparse import csgraph

from .._checks import whole_number
from .._compat import adjacency_list
from .._memory import require_memory
from .._typing import Array


def line_mesh(comm: MPI.Comm, nodes: Any, members: Any, divisions: int = 1) -> tuple[Any, Any]:
    """Mesh a truss or a frame. Collective: every rank passes the same data.

    Args:
        comm: The communicator of the mesh.
        nodes: Coordinates, of shape (n, 2) or (n, 3).
        members: Pairs of node numbers, counted from 0. Any number may meet at a node.
        divisions: The cells in each member.

    Returns:
        The mesh, and cell tags that hold each cell's member number, counted from 0.
    """
    nodes, members = _checked(nodes, members)
    count = whole_number(divisions, "divisions") * len(members)
    require_memory(comm, 40.0 * count, f"A mesh of {count} cells", "Use fewer divisions.")
    fractions = np.arange(1, divisions)[:, None] / divisions
    first, last = nodes[members[:, :1]], nodes[members[:, 1:]]
    points = np.vstack([nodes, *(first + fractions * (last - first))])
    inner = np.arange(len(nodes), len(points)).reshape(len(members), divisions - 1)
    chains = np.column_stack([members[:, 0], inner, members[:, 1]])
    cells = np.stack([chains[:, :-1], chains[:, 1:]], axis=-1).reshape(-1, 2)

    links = max(2, int(np.bincount(members.ravel()).max()))
    mine = slice(None if comm.rank == 0 else 0)
    mesh = dmesh.create_mesh(
        comm,
        cells[mine].astype(np.int64),
        ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=nodes.shape[1:])),
        points[mine],
        partitioner=lambda *_: _destinations(cells[mine], comm.size),
        max_facet_to_cell_links=links,
    )
    numbers = (mesh.topology.original_cell_index // divisions).astype(np.int32)
    return mesh, dmesh.meshtags(mesh, 1, np.arange(len(numbers), dtype=np.int32), numbers)


def _destinations(cells: Array, ranks: int) -> Any:
    """Each cell's owner, and then the ranks that own its neighbours.

    Ranks get equal runs of cells that lie near one another. ParMETIS, which many builds of DOLFINx
    use, fails on a small truss.
    """
    count = len(cells)
    if not count:
        return adjacency_list(np.zeros(0, np.int32), np.zeros(1, np.int32))
    numbers = np.arange(count)
    incidence = sparse.csr_array((np.ones(cells.size), (numbers.repeat(2), cells.ravel())))
    neighbours = sparse.csr_array(incidence @ incidence.T)
    order = csgraph.reverse_cuthill_mckee(neighbours, symmetric_mode=True)
    owners = np.argsort(order) * ranks // count
    cell, rank = (neighbours @ sparse.csr_array((np.ones(count), (numbers, owners)))).nonzero()
    links = rank[np.lexsort([rank != owners[cell], cell])]
    return adjacency_list(
        links.astype(np.int32), np.r_[0, np.bincount(cell).cumsum()].astype(np.int32)
    )


def _checked(nodes: Any, members: Any) -> tuple[Array, Array]:
    nodes, members = np.asarray(nodes, dtype=float), np.asarray(members)
    if nodes.ndim != 2 or nodes.shape[1] not in (2, 3) or not np.isfinite(nodes).all():
        raise ValueError(f"nodes must be finite, of shape (n, 2) or (n, 3), not {nodes.shape}.")
    if members.ndim != 2 or members.shape[1] != 2 or members.dtype.kind not in "iu":
        raise ValueError("members must be pairs of whole node numbers.")
    if len(bad := np.flatnonzero(((members < 0) | (members >= len(nodes))).any(axis=1))):
        raise ValueError(
            f"Member {bad[0]} joins the nodes {members[bad[0]].tolist()}, but they are numbered "
            f"from 0 to {len(nodes) - 1}."
        )
    if len(bad := np.flatnonzero((nodes[members[:, 0]] == nodes[members[:, 1]]).all(axis=1))):
        raise ValueError(f"Member {bad[0]} has no length.")
    return nodes, members


def axis(mesh: Any) -> tuple[Any, Any]:
    """The unit vector along each cell of a line mesh, and the cell's length, in UFL."""
    if mesh.topology.dim != 1 or mesh.geometry.dim == 1:
        raise ValueError("Frames and trusses need a mesh of lines in 2-D or 3-D: see line_mesh.")
    span = ufl.Jacobian(mesh)[:, 0]
    length = ufl.sqrt(ufl.dot(span, span))
    return span / length, length
