"""What all fields share, and fields with one number for each cell tag."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from .._caller import called_by_library
from .._compat import core
from .._typing import Array, Selection
from .base import Parameter
from .cells import Cells
from .escapes import note_reading, now, register, watch_dolfinx
from .sources import Drawing


class Field(fem.Function, Parameter):  # FFCx knows a terminal by its chain of first bases
    """A Function with one uncertain value in each cell."""

    cells: Cells

    def __init__(self, mesh: Any, name: str | None, kind: str):
        self.cells = Cells.of(mesh)
        fem.Function.__init__(self, self.cells.space)
        self._identify(name, kind)
        self.mesh, self.comm, self.entries = mesh, mesh.comm, self.cells.count
        self.created = now()
        register(self)
        watch_dolfinx()

    @property
    def nominal(self) -> Array:
        """The means or the midpoints, in the order of `x.array`. They stay fixed in an analysis."""
        values = np.empty(self.entries)
        values[self.cells.dofs] = self._nominal_entries()
        return values

    @property
    def x(self) -> Any:
        """The present values. A copy of them does not vary in an analysis."""
        if not called_by_library():
            note_reading(self)
        return super().x

    def assign(self, values: Array, at: Selection = slice(None)) -> None:
        self.x.array[self.cells.dofs[at]] = values

    def present(self) -> Array:
        return self.x.array.real[self.cells.dofs]


class TaggedField(Field, Drawing):
    """A field with one independent number for each cell tag.

    Attributes:
        tags: The tags that occur on the mesh, ascending.
    """

    # These must win over the methods of the field class that a subclass also derives from.
    values, pullback, describe = Drawing.values, Drawing.pullback, Drawing.describe
    limits, envelope, excess = Drawing.limits, Drawing.envelope, Drawing.excess
    pullback_random, standardised = Drawing.pullback_random, Drawing.standardised
    random_parts, completed = Drawing.random_parts, Drawing.completed

    def named(self, t: Array) -> Any:
        return dict(zip(map(str, self.tags), list(self.source.named(t)), strict=True))

    def _read_tags(self, tags: Any) -> Array:
        """Find the mesh's tags, and return each cell's place among them."""
        cells = self.cells
        if getattr(tags, "dim", None) != self.mesh.topology.dim:
            raise ValueError(f"{self.title}: tags must be MeshTags of the mesh's cells.")
        if core(tags.topology) is not core(self.mesh.topology):
            raise ValueError(f"{self.title}: the tags belong to another mesh.")
        owned = tags.indices < cells.owned
        known = np.zeros((cells.count, 2))
        known[tags.indices[owned], 0] = 1
        known[tags.indices[owned], 1] = tags.values[owned]
        tagged, tag = cells.accumulate(known).T
        cells.require(
            tagged > 0, f"{self.title}: there is no tag", lambda cell: "give every cell a tag."
        )
        self.tags = sorted(set(self.comm.allreduce(np.unique(tag).astype(int).tolist())))
        return np.searchsorted(self.tags, tag)

    def _for_each_tag(self, argument: Any, label: str) -> list[Any]:
        if not isinstance(argument, Mapping):
            return [argument] * len(self.tags)
        if missing := [tag for tag in self.tags if tag not in argument]:
            raise ValueError(f"{self.title}: {label} has no entry for the tags {missing}.")
        if unknown := [tag for tag in argument if tag not in self.tags]:
            raise ValueError(f"{self.title}: {label} names the tags {unknown}, which no cell has.")
        return [argument[tag] for tag in self.tags]
