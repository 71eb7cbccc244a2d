"""Free the memory and the communicators of models that the user has dropped.

Python frees a mesh or a problem only in a full collection, which it seldom makes. On several ranks,
petsc4py then sets their PETSc objects aside until it is told to clean up their communicator.
"""

import gc
import weakref
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from ._parallel import total

# Python collects after so many meshes and problems, or so many cells and unknowns on a rank.
_MOST_MODELS, _MOST_ENTRIES = 24, 100_000


@dataclass(eq=False)
class _Mesh:
    """`anchor` keeps PETSc's duplicate of the mesh's communicator within reach."""

    mesh: "weakref.ref[Any]"
    anchor: PETSc.Vec


_meshes: list[_Mesh] = []
_burden = 0.0


def tidy_up(mesh: Any, entries: int) -> None:
    """Make room for something of this size on a mesh. Collective."""
    global _burden
    _burden += 1 / _MOST_MODELS + entries / _MOST_ENTRIES
    if _burden >= 1:
        _burden = 0.0
        gc.collect()
    comm = mesh.comm
    if comm.size == 1:
        return
    if not any(x.mesh() is mesh for x in _meshes):
        _meshes.append(_Mesh(weakref.ref(mesh), PETSc.Vec().create(comm)))
    alike = [x for x in _meshes if comm.Compare(x.anchor.comm.tompi4py()) == MPI.CONGRUENT]
    for x, gone in zip(alike, total(comm, [x.mesh() is None for x in alike], MPI.MIN), strict=True):
        if gone or x.mesh() is mesh:
            PETSc.garbage_cleanup(x.anchor.comm)
        if gone:
            x.anchor.destroy()
            _meshes.remove(x)
