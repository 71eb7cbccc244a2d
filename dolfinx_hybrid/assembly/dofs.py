"""The unknowns of a space that no Dirichlet condition fixes."""

import zlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._compat import constrains
from .._garbage import tidy_up
from .._parallel import everywhere, offset
from .._typing import Array
from ..parameters.cells import Cells, accumulated

LARGE = 100_000  # free unknowns


class Unknowns:
    """A space's unknowns, in two layouts with one column a vector.

    *Local* arrays have a row for each unknown on this rank, ghosts included. *Free* arrays have
    a row for each owned unknown that no Dirichlet condition fixes.
    """

    def __init__(self, space: Any, bcs: Sequence[Any]):
        self.space, self.comm = space, space.mesh.comm
        self._map, self._block = space.dofmap.index_map, space.dofmap.index_map_bs
        self.owned = self._map.size_local * self._block
        self.size = self.owned + self._map.num_ghosts * self._block
        tidy_up(space.mesh, self.size)
        fixed = np.zeros(self.size)
        for bc in bcs:
            if not hasattr(bc, "dof_indices"):
                raise TypeError(f"bcs must hold Dirichlet conditions, not {type(bc).__name__}.")
            if not constrains(bc, space):
                raise ValueError("A Dirichlet condition belongs to another space than the forms.")
            fixed[bc.dof_indices()[0]] = 1
        self.free = np.flatnonzero(self.accumulate(fixed)[: self.owned] == 0)
        self.count = self.comm.allreduce(len(self.free))
        numbers = self.free + self._map.local_range[0] * self._block
        self.index_set = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), self.comm)
        nodes = np.bincount(self.free // self._block)
        if self.large and everywhere(self.comm, nodes % self._block == 0):
            self.index_set.setBlockSize(self._block)  # multigrid then keeps a node together

    @property
    def large(self) -> bool:
        """Whether multigrid serves better than a factorisation: for many 3-D Lagrange unknowns."""
        element = self.space.ufl_element()
        return (
            self.count > LARGE
            and self.space.mesh.topology.dim == 3
            and not (element.is_mixed or element.discontinuous)
            and element.family_name in ("P", "Q", "Lagrange")
            and element.reference_value_shape in ((), (3,))
        )

    def places(self) -> Array:
        """What tells the free unknowns apart on any partition. Collective.

        Each row has a position in the unit box, and a component. The unknowns of an element such
        as Nédélec's depend on the partition, so theirs match on the same partition only.
        """
        try:
            found = _places(self.space, 0)[self.free]
        except RuntimeError:
            found = np.full((len(self.free), 4), float(self.digest()))
            found[:, 0] = offset(self.comm, len(found)) + np.arange(len(found))
        return found

    def of_field(self, number: int) -> Array:
        """A mask of the free unknowns that belong to one part of the space."""
        return np.isin(self.free, self.space.sub(number).dofmap.list)

    def digest(self) -> int:
        """A number that tells this rank's part of the space from another."""
        cells = self.space.mesh.topology.original_cell_index
        return zlib.crc32(cells.tobytes() + self.space.dofmap.list.tobytes())

    def accumulate(self, parts: Array) -> Array:
        """Add the ranks' parts of local arrays. Collective."""
        return accumulated(self._map, parts, self._block)

    def restrict(self, parts: Array) -> Array:
        """Add the ranks' parts of local arrays, and keep the free rows. Collective."""
        return self.accumulate(parts)[self.free]

    def extend(self, free: Array) -> Array:
        """The local array that is zero on the fixed unknowns. Collective."""
        local = np.zeros((self.size, *free.shape[1:]))
        local[self.free] = free
        return self.accumulate(local)

    def matrix_of(self, dofs: Array, tensors: Array) -> Any:
        """Assemble matrices on rows of local unknowns, and keep the free part. Collective."""
        blocks, within = np.divmod(dofs.ravel(), self._block)
        numbers = (self._map.local_to_global(blocks) * self._block + within).reshape(dofs.shape)
        rows, columns = np.broadcast_arrays(numbers[:, :, None], numbers[:, None, :])
        whole = PETSc.Mat().create(self.comm)
        whole.setSizes([(self.owned, None)] * 2)
        whole.setType("aij")
        whole.setPreallocationCOO(*(x.astype(PETSc.IntType).ravel() for x in (rows, columns)))
        whole.setValuesCOO(tensors.ravel().astype(PETSc.ScalarType, copy=False))
        return whole.createSubMatrix(self.index_set, self.index_set)

    def identity(self) -> Array:
        """This rank's free rows of the identity matrix, for a small model. Collective."""
        return np.eye(len(self.free), self.count, offset(self.comm, len(self.free)))

    def probes(self) -> Array:
        """Two local vectors of random numbers. Collective."""
        return self.extend(self.free_probes)

    @cached_property
    def free_probes(self) -> Array:
        """The same as free vectors, which must not be changed."""
        generator = np.random.default_rng(self.comm.rank)
        return np.asfortranarray(generator.normal(size=(len(self.free), 2)))


def _is_global(part: Any) -> bool:
    """Whether all cells have the same unknowns of a subspace, as of a real number. Collective."""
    layout = part.dofmap
    if part.ufl_element().embedded_superdegree:
        return False
    owned = np.unique(layout.list[layout.list < layout.index_map.size_local])
    return part.mesh.comm.allreduce(len(owned)) == layout.list.shape[1]


def _places(space: Any, number: int) -> Array:
    """The position and the component of each local unknown, in the subspace of this number."""
    index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
    found = np.zeros(((index_map.size_local + index_map.num_ghosts) * block, 4))
    if space.ufl_element().is_mixed:
        for k in range(space.num_sub_spaces):
            first = 64 * (number + k + 1)
            if _is_global(space.sub(k)):
                rows = space.sub(k).dofmap.list[:1].ravel()
                found[rows, 3] = first + np.arange(len(rows))
                continue
            part, rows = space.sub(k).collapse()
            found[np.ravel(rows)] = _places(part, first)
    else:
        cells, x = Cells.of(space.mesh), space.tabulate_dof_coordinates()
        found[:, :3] = np.repeat(cells.in_unit_box(x), block, axis=0)
        found[:, 3] = number + np.arange(len(found)) % block
    return found
