"""Several spaces as one mixed space, also where an unknown belongs to the whole mesh."""

from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem, la

from .._compat import with_dofmap
from .._parallel import offset
from .._typing import Array
from ..forms.kernels import cell_dofs


def mixed_space(spaces: Sequence[Any]) -> tuple[Any, list[Array]]:
    """The space that has these as its parts, and its numbers for their local unknowns. Collective.

    A mixed element cannot hold a real number. So a cellwise constant stands in for it, and all
    the cells are given the same unknown.
    """
    space = fem.functionspace(spaces[0].mesh, basix.ufl.mixed_element(list(map(_element, spaces))))
    if _count(space) == sum(map(_count, spaces)):
        return space, _matched(space, spaces)
    return _stacked(space, spaces)


def _element(space: Any) -> Any:
    element = space.ufl_element()
    if element.family_name != "real":
        return element
    return basix.ufl.element("DG", space.mesh.basix_cell(), 0, shape=space.value_shape or None)


def _count(space: Any) -> int:
    return space.dofmap.index_map.size_global * space.dofmap.index_map_bs


def _matched(mixed: Any, spaces: Sequence[Any]) -> list[Array]:
    own = [cell_dofs(space) for space in spaces]
    ends = np.cumsum([dofs.shape[1] for dofs in own])[:-1]
    found = []
    for dofs, numbers in zip(own, np.split(cell_dofs(mixed), ends, axis=1), strict=True):
        found.append(np.zeros(dofs.max(initial=-1) + 1, dtype=np.int32))
        found[-1][dofs] = numbers
    return found


def _stacked(mixed: Any, spaces: Sequence[Any]) -> tuple[Any, list[Array]]:
    """A rank numbers the unknowns that it owns, space by space, and then its ghosts likewise."""
    layouts = [space.dofmap for space in spaces]
    sizes = [x.index_map.size_local * x.index_map_bs for x in layouts]
    first = offset(mixed.mesh.comm, sum(sizes))
    ghosts: list[Array] = []
    rows = []
    for k, (space, size) in enumerate(zip(spaces, sizes, strict=True)):
        owned = sum(sizes[:k]) + np.arange(size)
        own_ghosts = _of_ghosts(space.dofmap, first + owned)
        start = sum(sizes) + sum(map(len, ghosts))
        rows.append(np.r_[owned, start + np.arange(len(own_ghosts))])
        ghosts.append(own_ghosts)
    owners = np.concatenate([np.repeat(x.index_map.owners, x.index_map_bs) for x in layouts])
    cells = np.hstack([own[cell_dofs(space)] for own, space in zip(rows, spaces, strict=True)])
    return with_dofmap(mixed, cells, sum(sizes), np.concatenate(ghosts), owners), rows


def _of_ghosts(layout: Any, numbers: Array) -> Array:
    """The numbers that their owners have given to this rank's ghosts."""
    vector = la.vector(layout.index_map, layout.index_map_bs)
    vector.array[: len(numbers)] = numbers
    vector.scatter_forward()
    return vector.array[len(numbers) :].astype(np.int64)
