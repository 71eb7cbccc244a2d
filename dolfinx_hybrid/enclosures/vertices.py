"""The matrices between which each cell's share of a symmetric form moves over the intervals.

A share is s · Σ w_k A_k, with a common factor s and a few weights w_k that each have a range. So it
lies in the convex hull of the matrices at the corners of those ranges.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._parallel import chunks, everywhere, gathered, largest
from .._typing import Array
from ..forms import formulas as f
from ..forms.admissibility import limits_at, limits_at_corner, limits_over
from ..forms.definiteness import ElementMatrices, common_factor, semidefinite
from ..forms.formulas import Formula, Leaf, Monomial
from ..forms.interval_arithmetic import IntervalArray
from ..forms.packing import Packed
from ..forms.separation import is_field
from ..forms.terms import Limits, Term, range_of
from ..parameters.inputs import Inputs
from ..parameters.sources import Drawing

_MOST_WEIGHTS = 4
UNPROVEN_LIMITS = "the range of the mean of {} over its family is only sampled"

Part = tuple[Array, Array, Array | Packed]


class NoProof(Exception):
    """No enclosure applies. The message says why."""


def moving(factors: Monomial, inputs: Inputs) -> Monomial:
    """The factors that hold an interval."""
    return tuple(
        x for x in factors if any(leaf.source in inputs.with_intervals for leaf in f.leaves(x[0]))
    )


def uniform(factors: Monomial) -> Monomial:
    """The factors that are the same in all cells."""
    return tuple(x for x in factors if not any(map(is_field, f.leaves(x[0]))))


def without(factors: Monomial, divisor: Monomial) -> Monomial:
    """The quotient of two monomials."""
    return f.monomial([*factors, *((base, -exponent) for base, exponent in divisor)])


@dataclass(frozen=True)
class Shares:
    """A weighted sum of tensors in each cell. It is formed in chunks, to save a copy of them.

    Attributes:
        parts: For each term: its cells, ascending, and the weight and the tensor of each.
        shape: That of the sum.
    """

    parts: list[Part]
    shape: tuple[int, ...]

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        """Some cells at a time, and their sums."""
        for part in chunks(self.shape[0], int(np.prod(self.shape[1:]))):
            result = np.zeros((part.stop - part.start, *self.shape[1:]))
            for cells, weights, tensors in self.parts:
                own = slice(*cells.searchsorted([part.start, part.stop]))
                with np.errstate(all="ignore"):
                    result[cells[own] - part.start] += (weights[own] * tensors[own].T).T
            yield part, result

    def whole(self) -> Array:
        """The sums of all cells."""
        result = np.empty(self.shape)
        for part, sums in self.chunks():
            result[part] = sums
        return result

    def __matmul__(self, vectors: Array) -> Array:
        result = np.zeros(vectors.shape)
        for cells, weights, tensors in self.parts:
            with np.errstate(all="ignore"):
                result[cells] += weights[:, None, None] * (tensors @ vectors[cells])
        return result


Collected = dict[Monomial, Part]


@dataclass(frozen=True)
class Vertex:
    """One corner's matrices K, each `scale` times a matrix A with Wᵀ W as its pseudo-inverse."""

    weights: dict[Monomial, Array]
    scale: Array
    matrices: Shares
    whitening: Array


class Vertices:
    """The corners of all owned cells, with random inputs at their means. Collective.

    Args:
        held: A factor of the whole form to leave out.

    Attributes:
        dofs: The local unknowns of each cell's share.
        corners: The corners. Their `weights` are by the moving factors of the terms.
        groups: Where a few numbers drive all cells: for each cell, the number of the group that
            is always at one corner with it, and then the count of groups. Else None.

    Raises:
        NoProof: If a share is not positive semidefinite at some corner.
    """

    def __init__(self, shares: ElementMatrices, inputs: Inputs, held: Monomial):
        self._inputs = inputs
        self._cells = np.arange(shares.cells.owned)
        width = shares.terms[0].dofs.shape[1]
        self.dofs = np.zeros((len(self._cells), width), dtype=np.int32)
        for term in shares.terms:
            self.dofs[term.cells[:, 0]] = term.dofs
        self._terms = self.collected(shares.terms, held)
        common, boxes = self._boxes()
        scale = self._range(f.product(common), limits_over(inputs, None))
        self.corners: list[Vertex] = []
        slots = []
        for ranges in boxes:
            slots += self._add_corners(ranges, [scale.lower, scale.upper][: 2 if common else 1])
        self.groups = self._grouped(slots)

    def _range(self, formula: Formula, limits: Limits) -> IntervalArray:
        return range_of(formula, self._cells[:, None], limits)

    def _boxes(self) -> tuple[Monomial, list[dict[Monomial, IntervalArray]]]:
        """The common factor, and boxes of the other weights whose convex hull holds them all."""
        inputs, keys = self._inputs, list(self._terms)
        common, box = common_factor(keys), limits_over(inputs, None)
        inner = [f.product(without(key, common)) for key in keys]
        leaves = {x for w in inner for x in f.leaves(w) if x.source in inputs.with_intervals}
        if len(leaves) == 1 and len(keys) > 1:
            # Weights that follow one number, such as Poisson's ratio, stay near their chords.
            (leaf,) = leaves
            own = tuple(x for x in common if leaf not in f.leaves(x[0]))
            weights = {key: f.product(without(key, own)) for key in keys}
            sags = {key: self._sag(weight, leaf) for key, weight in weights.items()}
            small = [
                x.upper - x.lower <= 0.2 * np.abs(self._range(weights[k], box).upper)
                for k, x in sags.items()
            ]
            if everywhere(inputs.comm, small):
                ends = [limits_at_corner(box, high) for high in (set(), {leaf.source})]
                return own, [
                    {k: self._range(w, end) + sags[k] for k, w in weights.items()} for end in ends
                ]
        return common, [{key: self._range(w, box) for key, w in zip(keys, inner, strict=True)}]

    def _sag(self, weight: Formula, leaf: Leaf) -> IntervalArray:
        """How far a weight can lie from its chord. NaN if it follows other intervals too."""
        box = limits_over(self._inputs, None)
        if any(x != leaf and x.source in self._inputs.with_intervals for x in f.leaves(weight)):
            return IntervalArray.of(np.full(len(self._cells), np.nan))
        bend = self._range(f.derivative(f.derivative(weight, leaf.__eq__), leaf.__eq__), box)
        span = self._range(leaf, box)
        reach = (span.upper - span.lower) ** 2 / 8
        return IntervalArray(-np.maximum(bend.upper, 0) * reach, -np.minimum(bend.lower, 0) * reach)

    def _add_corners(
        self, ranges: dict[Monomial, IntervalArray], scales: list[Array]
    ) -> list[Array]:
        """Add a box's corners. The weights that move in a cell take its slots in turn."""
        comm, slots, used = self._inputs.comm, {}, np.zeros(len(self._cells), dtype=int)
        for key, span in ranges.items():
            moves = np.zeros(len(used), dtype=bool)
            moves[self._terms[key][0]] = True
            moves &= span.lower != span.upper
            slots[key] = np.where(moves, used, -1)
            used += moves
        count = largest(comm, used.max(initial=0))
        if count > _MOST_WEIGHTS:
            raise NoProof(f"a cell's stiffness has {count} terms that vary independently")
        for high in itertools.product((False, True), repeat=count):
            chosen = np.array([*high, False])
            weights = {k: np.where(chosen[slots[k]], x.upper, x.lower) for k, x in ranges.items()}
            matrices = self.combined(self._terms, weights)
            whitening = self._whitened(matrices, scales[0])
            for scale in scales:
                whole = {key: scale * weight for key, weight in weights.items()}
                self.corners.append(Vertex(whole, scale, matrices, whitening))
        return list(slots.values())

    def _whitened(self, shares: Shares, scale: Array) -> Array:
        """The whitening of a corner's matrices, which must be symmetric and semidefinite."""
        whitening = np.empty(shares.shape)
        symmetric, positive = True, bool(np.all(scale > 0))
        for part, matrices in shares.chunks():
            skew = np.abs(matrices - matrices.mT).max(axis=(1, 2))
            symmetric &= not np.any(skew > 1e-9 * np.abs(matrices).max(axis=(1, 2)))
            positive &= bool(semidefinite(matrices).all())
            if symmetric and positive:
                whitening[part] = _whitening(matrices)
        if not everywhere(self._inputs.comm, symmetric):
            raise NoProof("a cell's share of the bilinear form is not symmetric")
        if not everywhere(self._inputs.comm, positive):
            raise NoProof("the stiffness is not a sum of positive semidefinite cell terms")
        return whitening

    def collected(self, terms: Sequence[Term], held: Monomial, unit: float = 1.0) -> Collected:
        """By their moving factors: cells, `unit` times the other factors, and tensors."""
        nominal = limits_at(self._inputs, None, self._inputs.midpoint)
        groups: dict[Monomial, list[Part]] = {}
        for term in terms:
            moves = moving(term.factors, self._inputs)
            factor = range_of(f.product(without(term.factors, moves)), term.cells, nominal).lower
            part = term.cells[:, 0], unit * factor, self._padded(term.tensors)
            groups.setdefault(without(moves, held), []).append(part)
        return {key: self._merged(parts) for key, parts in groups.items()}

    def _padded(self, tensors: Array | Packed) -> Array | Packed:
        """Tensors with zeros for any neighbours' unknowns that they do not reach."""
        if missing := self.dofs.shape[1] - tensors.shape[1]:
            return np.pad(tensors, [(0, 0), *[(0, missing)] * (tensors.ndim - 1)])
        return tensors

    def _merged(self, parts: list[Part]) -> Part:
        if len(parts) == 1:
            return parts[0]
        cells = np.unique(np.concatenate([own for own, _, _ in parts]))
        among = [(cells.searchsorted(own), w, x) for own, w, x in parts]
        shape = len(cells), *parts[0][2].shape[1:]
        return cells, np.ones(len(cells)), Shares(among, shape).whole()

    def combined(self, terms: Collected, weights: dict[Monomial, Array]) -> Shares:
        """The weighted sum of collected terms, in every cell."""
        with np.errstate(all="ignore"):
            parts = [(own, weights[key][own] * w, x) for key, (own, w, x) in terms.items()]
        return Shares(parts, (len(self._cells), *parts[0][2].shape[1:]))

    def weights_at(self, t: Array) -> dict[Monomial, Array]:
        """The weights at a point of the intervals."""
        point = limits_at(self._inputs, None, t)
        return {k: range_of(f.product(k), self._cells[:, None], point).lower for k in self._terms}

    def shares(self, weights: dict[Monomial, Array]) -> Shares:
        """The cells' matrices for some weights."""
        return self.combined(self._terms, weights)

    def _grouped(self, slots: list[Array]) -> tuple[Array, int] | None:
        leaves = [x for key in self._terms for x in f.leaves(f.product(key)) if is_field(x)]
        if not all(isinstance(leaf.source, Drawing) for leaf in leaves):
            return None
        picks = [leaf.source.pick[self._cells] for leaf in leaves]
        own, places = np.unique(np.column_stack(slots + picks), axis=0, return_inverse=True)
        kinds = np.unique(gathered(self._inputs.comm, own), axis=0)
        numbers = {row.tobytes(): k for k, row in enumerate(kinds)}
        return np.array([numbers[row.tobytes()] for row in own], int)[places.ravel()], len(kinds)


def _whitening(matrices: Array) -> Array:
    """W with WᵀW the inverse of each matrix, made regular by a shift at the level of round-off."""
    diagonal = np.einsum("eii->ei", matrices)
    scale = (diagonal + 1e-14 * diagonal.max(axis=1, keepdims=True) + 1e-100) ** -0.5
    scaled = matrices * scale[:, :, None] * scale[:, None, :]
    for shift in (1e-13, 1e-10):
        try:
            lower = np.linalg.cholesky(scaled + shift * np.eye(matrices.shape[1]))
        except np.linalg.LinAlgError:
            continue
        return np.linalg.inv(lower) * scale[:, None, :]
    return np.full(matrices.shape, np.nan)
