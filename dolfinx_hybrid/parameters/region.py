"""The part of a mesh in which a field varies."""

from functools import cached_property
from typing import Any

import numpy as np

from .._parallel import box_around, collective, everywhere
from .._typing import Array, Selection
from .cells import Cells, scattered


class Region:
    """Some of a mesh's cells, the `owned` ones first. It serves where `Cells` does. Collective.

    Attributes:
        inside: A mask of the mesh's cells on this rank.
        indices: The same as numbers, ascending.
    """

    def __init__(self, cells: Cells, indices: Any, title: str):
        self.whole, self.comm = cells, cells.comm
        marks = np.zeros(cells.count)
        with collective(self.comm):
            marks[_checked(indices, cells.count, title)] = 1
        self.inside = cells.accumulate(marks) > 0  # a ghost counts as its owner
        self.indices = np.flatnonzero(self.inside)
        self.count, self.owned = len(self.indices), int(self.inside[: cells.owned].sum())
        self.size = self.comm.allreduce(self.owned)
        if not self.size:
            raise ValueError(f"{title}: cells is empty on every rank, so nothing would vary.")
        self.measures, self.centres = cells.measures[self.indices], cells.centres[self.indices]
        self.shared: dict[Any, Any] = {}

    def nodes(self, at: Selection) -> Array:
        """The coordinates of the geometry nodes of some cells."""
        return self.whole.nodes(self.indices[at])

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The corners of the box around the region. Collective."""
        return box_around(self.comm, self.nodes(slice(None)).reshape(-1, 3)[:, : self._axes])

    @property
    def _axes(self) -> int:
        return self.centres.shape[1]

    def noise(self, count: int = 1) -> Array:
        """See `Cells`."""
        return scattered(self.whole.in_unit_box(self.centres), count)

    def padded(self, values: Array) -> Array:
        """Rows for its cells as rows for all the mesh's, with zeros outside."""
        found = np.zeros((self.whole.count, *values.shape[1:]), values.dtype)
        found[self.indices] = values
        return found

    def accumulate(self, values: Array) -> Array:
        """See `Cells`."""
        return self.whole.accumulate(self.padded(values))[self.indices]


Domain = Cells | Region


def domain_of(cells: Cells, indices: Any, title: str) -> Domain:
    """Where a field with the argument `cells=indices` varies. Collective."""
    if indices is None:
        return cells
    region = Region(cells, indices, title)
    return cells if everywhere(cells.comm, region.inside) else region


def inside(domain: Domain) -> Array:
    """A mask of the mesh's cells on this rank."""
    return domain.inside if isinstance(domain, Region) else np.ones(domain.count, dtype=bool)


def padded(domain: Domain, values: Array) -> Array:
    """See `Region`."""
    return domain.padded(values) if isinstance(domain, Region) else values


def _checked(indices: Any, count: int, title: str) -> Array:
    given = np.asarray(indices)
    if given.dtype == bool and given.shape == (count,):
        return np.flatnonzero(given)
    if given.ndim != 1 or (given.size and given.dtype.kind not in "iu"):
        raise TypeError(
            f"{title}: cells must be this rank's cell numbers, as from locate_entities or "
            f"tags.find, not {type(indices).__name__} of {given.dtype} with shape {given.shape}."
        )
    if (outside := given[(given < 0) | (given >= count)]).size:
        raise ValueError(
            f"{title}: cells holds {outside[0]}, but a rank has only the cells 0 to {count - 1}. "
            "Give local numbers of cells, and not of facets or of the whole mesh."
        )
    return given.astype(int)
