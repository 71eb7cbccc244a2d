"""Loads and linear outputs, as sums of pieces that each move with one monomial of the intervals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._typing import Array
from ..forms import formulas as f
from ..forms.admissibility import limits_at
from ..forms.formulas import Formula, Leaf, Monomial
from ..forms.interval_arithmetic import IntervalArray
from ..forms.separation import is_field
from ..forms.terms import Limits, Term, range_of
from ..parameters.inputs import Inputs

UNPROVEN_LIMITS = "the range of the mean of {} over its family is only sampled"
ANY_CELL = np.zeros((1, 1), dtype=int)


class NoProof(Exception):
    """No enclosure applies. The message says why."""


def leaves_of(keys: Iterable[Monomial], inputs: Inputs) -> list[Leaf]:
    """The distinct leaves that are intervals, whichever side of a facet they are on."""
    found = (leaf for key in keys for leaf in f.leaves(f.product(key)))
    own = (Leaf(x.source, x.component) for x in found if x.source in inputs.with_intervals)
    return list(dict.fromkeys(own))


def moving(factors: Monomial, inputs: Inputs) -> Monomial:
    """The factors that hold an interval."""
    return tuple(x for x in factors if leaves_of([(x,)], inputs))


def is_uniform(factors: Monomial) -> bool:
    """Whether they are the same in all cells."""
    return not any(map(is_field, f.leaves(f.product(factors))))


def without(factors: Monomial, divisor: Monomial) -> Monomial:
    """The quotient of two monomials."""
    return f.monomial([*factors, *((base, -exponent) for base, exponent in divisor)])


def span_of(formula: Formula, limits: Limits) -> Array:
    """Both ends of a formula that is the same in all cells."""
    span = range_of(formula, ANY_CELL, limits)
    return np.r_[span.lower, span.upper]


def split(term: Term, inputs: Inputs) -> tuple[Monomial, Array]:
    """The moving factors of a term, and the product of the others in each row."""
    key, nominal = moving(term.factors, inputs), limits_at(inputs, None, inputs.midpoint)
    return key, range_of(f.product(without(term.factors, key)), term.cells, nominal).lower


@dataclass(frozen=True, eq=False)
class Piece:
    """Vectors that one monomial scales. The rows are those of a `Term`.

    Attributes:
        tensors: For each row and each of its unknowns, an entry of every vector.
    """

    key: Monomial
    cells: Array
    dofs: Array
    tensors: Array

    @property
    def two_sided(self) -> bool:
        """Whether the rows are facets."""
        return self.cells.shape[1] == 2

    def weights(self, limits: Limits) -> IntervalArray:
        """The range of the monomial in each row."""
        return range_of(f.product(self.key), self.cells, limits)

    def at(self, point: Limits) -> Array:
        """The tensors times the monomial."""
        return self.weights(point).lower[:, None, None] * self.tensors

    def scattered(self, tensors: Array, size: int) -> Array:
        """This rank's part of the vectors that have such tensors."""
        vectors = np.zeros((size, tensors.shape[2]))
        np.add.at(vectors, self.dofs, tensors)
        return vectors

    def rows(self, chosen: Any) -> "Piece":
        """The piece with some rows only."""
        return Piece(self.key, self.cells[chosen], self.dofs[chosen], self.tensors[chosen])

    def over(self, divisor: Monomial, point: Limits) -> "Piece":
        """The piece times a uniform monomial's value at the point, over that monomial."""
        if not divisor:
            return self
        unit = span_of(f.product(divisor), point)[0]
        return replace(self, key=without(self.key, divisor), tensors=unit * self.tensors)


def pieces_of(terms: Sequence[Term], inputs: Inputs) -> list[Piece]:
    """Those of a linear form, with random inputs at their means."""
    pieces = []
    for term in terms:
        key, fixed = split(term, inputs)
        tensors = term.tensors[:] if np.all(fixed == 1) else fixed[:, None] * term.tensors[:]
        pieces.append(Piece(key, term.cells, term.dofs, tensors[..., None]))
    return merged(pieces)


def merged(pieces: Sequence[Piece]) -> list[Piece]:
    """The same sum, with one piece for each monomial."""
    alike: dict[Monomial, list[Piece]] = {}
    for piece in pieces:
        if not piece.two_sided:
            alike.setdefault(piece.key, []).append(piece)
    return [*map(_sum, alike.values()), *(piece for piece in pieces if piece.two_sided)]


def _sum(pieces: list[Piece]) -> Piece:
    if len(pieces) == 1:
        return pieces[0]
    cells = np.unique(np.concatenate([piece.cells[:, 0] for piece in pieces]))
    tensors = np.zeros((len(cells), *pieces[0].tensors.shape[1:]))
    dofs = np.zeros(tensors.shape[:2], dtype=np.int32)
    for piece in pieces:
        rows = cells.searchsorted(piece.cells[:, 0])
        tensors[rows] += piece.tensors
        dofs[rows] = piece.dofs
    return Piece(pieces[0].key, cells[:, None], dofs, tensors)


@dataclass(frozen=True)
class Reading:
    """Some outputs of the kind cᵀu + d.

    Attributes:
        slopes: The pieces of c.
        offsets: Those of d, with one entry in each row.
    """

    slopes: list[Piece]
    offsets: list[Piece]
    count: int = 1

    def by_cell(self, u: Array, point: Limits, cells: int) -> Array:
        """Each owned cell's part of the first output."""
        values = np.zeros(cells)
        for x in self.slopes:
            np.add.at(values, x.cells[:, 0], np.sum(x.at(point)[..., 0] * u[x.dofs], axis=1))
        for x in self.offsets:
            np.add.at(values, x.cells[:, 0], x.at(point)[:, 0, 0])
        return values


def combination(parts: Sequence[tuple[Reading, Array, Array]], count: int) -> Reading:
    """Sums of single outputs, each given with some cells, ascending, and their factors in each."""

    def mixed(piece: Piece, cells: Array, factors: Array) -> Piece:
        own = piece.rows(np.isin(piece.cells[:, 0], cells))
        shares = factors[cells.searchsorted(own.cells[:, 0])]
        return replace(own, tensors=own.tensors * shares[:, None])

    return Reading(
        merged([mixed(x, *rest) for reading, *rest in parts for x in reading.slopes]),
        merged([mixed(x, *rest) for reading, *rest in parts for x in reading.offsets]),
        count,
    )
