"""The vertices between which the weights of a cell's terms move over the intervals.

Each weight is a product of one function from each of some families, so the weights lie in the
convex hull of those at the combinations of the families' points. A family has an *axis* among
those combinations. A variable may have one to itself, on which all cells are at one point. The
other families take the remaining axes of each cell in turn.
"""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._parallel import everywhere, gathered, largest, total
from .._typing import Array
from ..forms.formulas import Leaf, Monomial
from ..forms.terms import Limits
from ..parameters.inputs import Inputs
from ..parameters.sources import Drawing
from .hulls import Family, families_of
from .pieces import NoProof, Piece
from .shares import Indefinite, Shares, Stiffness, Whitened

_MOST_VERTICES = 300
_MOST_COMMON = 40  # combinations of the variables that have an axis to themselves


class TooMany(NoProof):
    """The vertices would take too long."""


@dataclass(frozen=True)
class Vertex:
    """The cells' matrices there.

    For their inverses, `scale` times the whitened ones stand in, give or take a share `doubt`.
    """

    index: tuple[int, ...]
    matrices: Shares
    scale: Array
    whitened: Whitened
    doubt: Array

    def softness(self, scale: Array, other: Whitened) -> Array:
        """For each cell, the most that `scale` times other matrices can be, over these."""
        return self.whitened.greatest(other.matrices) * scale / (self.scale * (1 - self.doubt))


class Vertices:
    """Those of a stiffness together with some pieces of loads and outputs. Collective.

    Args:
        curved: The intervals in which the output need not be affine.

    Attributes:
        shape: The number of combinations of the variables in which it is affine, of the other
            variables that have an axis, and of the remaining axes.
    """

    def __init__(
        self,
        stiffness: Stiffness,
        inputs: Inputs,
        box: Limits,
        pieces: Sequence[Piece] = (),
        curved: Collection[Leaf] = (),
    ):
        self._stiffness, self._comm = stiffness, inputs.comm
        rows = [(key, part[0]) for key, part in stiffness.parts.items()]
        rows += [(piece.key, piece.cells[:, 0]) for piece in pieces]
        self._families = families_of([key for key, _ in rows], inputs, box)
        self._functions: dict[Monomial, list[tuple[Family, int]]] = {key: [] for key, _ in rows}
        self._present: dict[Family, Array] = {}
        for family in self._families:
            present = np.zeros(len(stiffness.dofs), dtype=bool)
            for key, cells in rows:
                if (own := family.part_of(key)) in family.functions:
                    present[cells] = True
                    if (entry := (family, family.functions.index(own))) not in self._functions[key]:
                        self._functions[key].append(entry)
            self._present[family] = present & family.moves
        bent = {*curved, *(x for key in stiffness.parts for x in self._leaves_of(key))}
        self._affine = [x for x in self._families if x.uniform and not bent & set(x.leaves)]
        for stretches, common in itertools.product((8, 4, 2, 1), (_MOST_COMMON, 1)):
            if self._lay_out(stretches, common):
                self._most_common, self._others = common, iter([(stretches, 4), (0, 1)])
                return
        raise TooMany("too many functions of the intervals vary independently in one cell")

    def _leaves_of(self, key: Monomial) -> list[Leaf]:
        return [leaf for family, _ in self._functions[key] for leaf in family.leaves]

    def _lay_out(self, stretches: int, most_common: int, refinement: int = 1) -> bool:
        """Give each family its axis in each cell, unless the vertices would be too many."""
        hulls = {x: x.hull(stretches, refinement) for x in self._families}
        common = self._common({x: len(hull) for x, hull in hulls.items()}, most_common)
        axes = {x: np.array([k]) for k, x in enumerate(common)}
        sizes = [len(hulls[x]) for x in common]
        used = np.full(len(self._stiffness.dofs), len(common))
        for family in sorted(self._families, key=lambda x: -len(hulls[x])):
            if family not in common:
                axes[family] = np.where(self._present[family], used, -1)
                used += self._present[family]
                if largest(self._comm, used.max(initial=0)) > len(sizes):
                    sizes.append(len(hulls[family]))
        if math.prod(sizes) > _MOST_VERTICES:
            return False
        self._hulls, self._axes, self._sizes, self._shared = hulls, axes, sizes, common
        cuts = 0, sum(x in self._affine for x in common), len(common), len(sizes)
        self.shape = tuple(math.prod(sizes[a:b]) for a, b in itertools.pairwise(cuts))
        return True

    def _common(self, sizes: dict[Family, int], most: int) -> list[Family]:
        """The variables that get an axis to themselves: any that `groups` would tear apart."""
        variables = [x for x in self._families if x.uniform]
        counts = total(self._comm, [self._present[x].sum() for x in variables])
        crowd = sum(self._present.values(), np.zeros(len(self._stiffness.dofs), dtype=int))
        common: list[Family] = []
        for family in (variables[k] for k in np.argsort(-counts, kind="stable")):
            if math.prod(sizes[x] for x in [*common, family]) > most:
                continue
            if not (self._few_numbers and everywhere(self._comm, crowd[self._present[family]] < 2)):
                common.append(family)
                crowd -= self._present[family]
        return sorted(common, key=lambda x: x not in self._affine)

    @cached_property
    def _few_numbers(self) -> bool:
        return all(isinstance(x.source, Drawing) for own in self._families for x in own.fields)

    @cached_property
    def groups(self) -> tuple[Array, int] | None:
        """Where a few numbers drive all cells: which move together, and in how many groups."""
        others = [x for x in self._families if x not in self._shared]
        if not self._few_numbers:
            return None
        count = len(self._stiffness.dofs)
        marks = [np.zeros(count, int), *(self._axes[x] for x in others)]
        marks += [leaf.source.pick[:count] for x in others for leaf in x.fields]
        own, places = np.unique(np.column_stack(marks), axis=0, return_inverse=True)
        kinds = np.unique(gathered(self._comm, own), axis=0)
        numbers = {row.tobytes(): k for k, row in enumerate(kinds)}
        return np.array([numbers[row.tobytes()] for row in own], int)[places.ravel()], len(kinds)

    def weight(self, index: tuple[int, ...], key: Monomial, cells: Array) -> tuple[Array, Array]:
        """The centre and the radius of a monomial at a vertex, in some of its cells."""
        centre, most = np.ones(len(cells)), np.ones(len(cells))
        for family, k in self._functions[key]:
            hull = self._hulls[family]
            points = np.minimum(
                np.array([*index, 0])[_among(self._axes[family], cells)], len(hull) - 1
            )
            own, radius = (
                x[k][points, cells if x.shape[2] != 1 else 0] for x in (hull.centres, hull.radii)
            )
            centre, most = centre * own, most * (np.abs(own) + radius)
        return centre, most - np.abs(centre)

    def amend(self) -> bool:
        """Try other hulls, as the control points of a curve have left the positive matrices."""
        before = self.shape
        for stretches, refinement in self._others:
            if self._lay_out(stretches, self._most_common, refinement) and self.shape != before:
                self.__dict__.pop("groups", None)
                return True
        return False

    def __iter__(self) -> Iterator[Vertex]:
        parts = self._stiffness.parts
        for index in itertools.product(*map(range, self._sizes)):
            spans = {key: self.weight(index, key, part[0]) for key, part in parts.items()}
            weights = softer = {key: centre for key, (centre, _) in spans.items()}
            if prop := self._stiffness.prop:
                softer = {key: prop[0] * x + prop[1][key] for key, x in weights.items()}
            scale, whitened = self._stiffness.whitened(softer)
            doubt = np.zeros(len(scale))
            for k, (key, (cells, fixed, _)) in enumerate(parts.items()):
                if spans[key][1].any():
                    doubt[cells] += spans[key][1] * np.abs(fixed) * whitened.sizes[k] / scale[cells]
            if not everywhere(self._comm, doubt < 0.5):
                raise Indefinite
            yield Vertex(index, self._stiffness.shares(weights), scale, whitened, doubt)


def _among(values: Array, cells: Array) -> Array:
    """Those of some cells, given one for each or for all."""
    return values if len(values) == 1 else values[cells]
