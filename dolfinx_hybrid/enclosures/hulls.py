"""A few points in whose convex hull the functions of one interval move together.

One function needs the two ends of its range. Several, such as a depth and its cube, trace a curve.
A stretch of it is a quadratic Bézier curve whose middle control point lies in a small box, which
interval arithmetic on the second derivatives gives.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._parallel import everywhere
from .._typing import Array
from ..forms import formulas as f
from ..forms.formulas import Formula, Leaf, Monomial
from ..forms.interval_arithmetic import IntervalArray
from ..forms.separation import is_field
from ..forms.terms import Limits, range_of
from ..parameters.inputs import Inputs
from .pieces import ANY_CELL, NoProof, leaves_of

_MOST_FUNCTIONS = 6  # that are taken as independent
_SAG = 0.02  # of a function's size: how far a control point may lie from the chord


@dataclass(frozen=True)
class Hull:
    """For each function: the centre and the radius of each point, in each cell or in all."""

    centres: Array
    radii: Array

    def __len__(self) -> int:
        return self.centres.shape[1]


class Family:
    """Intervals that some factors tie together, and the functions of them that occur. Collective.

    Attributes:
        functions: The distinct products of such factors among the monomials.
        uniform: Whether they are the same in all cells.
    """

    def __init__(self, leaves: list[Leaf], keys: Sequence[Monomial], inputs: Inputs, box: Limits):
        self.leaves, self._inputs, self._box = leaves, inputs, box
        self.functions = list(dict.fromkeys(filter(None, map(self.part_of, keys))))
        self._formulas = [f.product(x) for x in self.functions]
        fields = [x for formula in self._formulas for x in f.leaves(formula) if is_field(x)]
        self.fields, self.uniform = list(dict.fromkeys(fields)), not fields
        self._cells = np.arange(_owned(fields[0]))[:, None] if fields else ANY_CELL

    def part_of(self, key: Monomial) -> Monomial:
        """The factors of a monomial that belong to this family."""
        return tuple(x for x in key if set(leaves_of([(x,)], self._inputs)) & set(self.leaves))

    def _ranges(self, formulas: Iterable[Formula], limits: Limits) -> Array:
        """Both ends of each formula."""
        spans = [range_of(x, self._cells, limits) for x in formulas]
        return np.array([[x.lower for x in spans], [x.upper for x in spans]], dtype=float)

    @cached_property
    def _ends(self) -> Array:
        return self._ranges(self._formulas, self._box)

    @property
    def moves(self) -> Array:
        """In which cells any function does."""
        return np.any(self._ends[0] != self._ends[1], axis=0)

    def hull(self, stretches: int, refinement: int = 1) -> Hull:
        """One with a curve in at most so many stretches, times the refinement. With none, a box."""
        if stretches and len(self.functions) > 1 and len(self.leaves) == 1:
            count, size = 1, np.abs(self._ends).max(axis=0)[:, None]
            while self._is_smooth:
                sags = np.abs(self._sags(count)).max(axis=0)
                if count >= stretches or everywhere(self._inputs.comm, ~(sags > _SAG * size)):
                    return self._curve(count * refinement)
                count *= 2
        if len(self.functions) > _MOST_FUNCTIONS:
            raise NoProof(f"{len(self.functions)} functions of the same intervals vary in a cell")
        sides = np.array(list(itertools.product((0, 1), repeat=len(self.functions)))).T
        centres = self._ends[sides, np.arange(len(sides))[:, None]]
        return Hull(centres, np.zeros((*sides.shape, 1)))

    def _between(self, start: float, stop: float) -> Limits:
        """The limits with the one interval narrowed to a share of itself."""

        def limits(p: object, at: Array | slice) -> IntervalArray:
            span = self._box(p, at)
            if p is not self.leaves[0].source:
                return span
            return IntervalArray(*((1 - s) * span.lower + s * span.upper for s in (start, stop)))

        return limits

    @cached_property
    def _bends(self) -> list[Formula]:
        by = self.leaves[0].__eq__
        return [f.derivative(f.derivative(x, by), by) for x in self._formulas]

    @cached_property
    def _is_smooth(self) -> bool:
        finite = np.isfinite(self._ranges(self._bends, self._box)) | ~np.isfinite(self._ends)
        return everywhere(self._inputs.comm, finite)

    def _sags(self, count: int) -> Array:
        """Both ends of each control point's distance from the middle of its chord."""
        length = np.ptp(self._ranges(self.leaves, self._box), axis=0) / count
        stretches = itertools.pairwise(np.linspace(0, 1, count + 1))
        bends = [self._ranges(self._bends, self._between(*x)) for x in stretches]
        return -np.stack(bends, axis=2) * length**2 / 4

    def _curve(self, count: int) -> Hull:
        places = np.linspace(0, 1, count + 1)
        knots = np.stack([self._ranges(self._formulas, self._between(s, s))[0] for s in places], 1)
        sags = self._sags(count)
        controls = (knots[:, 1:] + knots[:, :-1]) / 2 + sags.mean(axis=0)
        radii = np.concatenate([np.zeros(knots.shape), np.ptp(sags, axis=0) / 2], axis=1)
        return Hull(np.concatenate([knots, controls], axis=1), radii)


def _owned(field: Leaf) -> int:
    mesh = field.source.function_space.mesh
    return mesh.topology.index_map(mesh.topology.dim).size_local


def families_of(keys: Sequence[Monomial], inputs: Inputs, box: Limits) -> list[Family]:
    """Each monomial is a product of at most one function from each of these."""
    groups: list[list[Leaf]] = []
    for factor in dict.fromkeys(x for key in keys for x in key):
        own = leaves_of([(factor,)], inputs)
        tied = [group for group in groups if set(group) & set(own)]
        joined = list(dict.fromkeys([*itertools.chain(*tied), *own]))
        groups = [*(group for group in groups if group not in tied), joined]
    return [Family(group, keys, inputs, box) for group in groups]
