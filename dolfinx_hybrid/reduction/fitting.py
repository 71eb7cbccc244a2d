"""Terms of forms that a few variables reach indirectly: by a shape, followers or earlier solves.

A term's cell tensors at some values of the variables span few dimensions, and their coordinates
there are smooth. Polynomials of the variables stand for those, so each dimension is a term too.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.stats import qmc

from .._parallel import total
from .._typing import Array
from ..forms import formulas as f
from ..forms import polynomials
from ..forms.parts import is_part
from ..forms.separation import NotSeparable
from ..forms.terms import SeparatedForm, Term
from ..interfaces import Unpromising
from ..parameters.base import Parameter
from ..parameters.inputs import Inputs
from .engine import GalerkinModel, ReducedEquations
from .readout import Hidden

# Errors in a tensor let rotations do work, which a slender body feels a thousand times more.
_FINER = 1e-3
_MOST_DIMENSIONS = 24
_LEAST_POINTS = 120  # so many assemblies are always affordable, and more for more samples
_MARGIN = 0.25  # of the samples' range, for later ones that lie further out


class Box:
    """The values that the entries of some variables take in the samples `xi`.

    Attributes:
        ends: The least and the greatest, as two rows.
    """

    def __init__(self, variables: Sequence[Parameter], inputs: Inputs, xi: Array):
        if fields := [p.title for p in variables if p.cells is not None]:
            raise Unpromising(f"{fields[0]} does not stand in the forms themselves")
        self._variables = variables
        self._inputs = inputs
        self.leaves = tuple(f.Leaf(p, k) for p in variables for k in range(p.entries))
        ends = [p.envelope(inputs.draws(p, (1 + _MARGIN) * xi)) for p in variables]
        self.ends = np.hstack([np.zeros((2, 0)), *ends])

    def assign(self, point: Array) -> None:
        """Give the variables these values."""
        cuts = np.cumsum([p.entries for p in self._variables])
        for p, own in zip(self._variables, np.split(point, cuts), strict=False):
            p.assign(own)

    def points(self, count: int) -> Array:
        """Rows of values that crowd towards the faces, as suits polynomials."""
        levels = qmc.Halton(max(len(self.leaves), 1), seed=0).random(count)[:, : len(self.leaves)]
        return self.ends[0] + np.ptp(self.ends, axis=0) * np.sin(np.pi / 2 * levels) ** 2

    def far_points(self) -> Iterator[Array]:
        """Points at which each variable is at either end, alone against the others, or with all."""
        count = len(self.leaves)
        signs = np.vstack([np.eye(count, dtype=int), np.zeros(count, dtype=int)])
        for sides in np.unique(np.vstack([signs, 1 - signs]), axis=0) if count else ():
            yield self.ends[sides, np.arange(count)]

    def excludes(self, xi: Array, t: Array) -> Array:
        """A mask of the samples that lie outside."""
        values = [self._inputs.values(p, xi, t) for p in self._variables]
        rows = np.hstack([np.zeros((len(xi), 0))] + [_rows(x, len(xi)) for x in values])
        slack = 1e-9 * np.abs(self.ends).max(axis=0)
        return np.any((rows < self.ends[0] - slack) | (rows > self.ends[1] + slack), axis=1)


def _rows(values: Array, count: int) -> Array:
    return np.broadcast_to(values, (count, values.shape[1]))


class _Span:
    """An orthonormal basis of one term's tensors, in which every cell counts alike. Collective."""

    def __init__(self, first: Term, comm: Any, accuracy: float):
        self.first = first
        self._comm = comm
        self._accuracy = accuracy
        self._shape = (-1, *[1] * (first.tensors.ndim - 1))
        sizes = np.abs(first.tensors[:]).max(axis=tuple(range(1, first.tensors.ndim)), initial=0)
        self._sizes = np.maximum(sizes, 1e-6 * comm.allreduce(sizes.sum()) / self._count(sizes))
        self._basis = np.zeros((0, first.tensors.size))
        self._rows: list[Array] = []

    def _count(self, sizes: Array) -> int:
        return max(self._comm.allreduce(len(sizes)), 1)

    def _in_first_cells(self, term: Term) -> Array:
        """A cell whose share is zero at some point is not listed there."""
        cells = self.first.cells[:, 0]
        tensors = own = term.tensors[:]
        if not np.array_equal(term.cells, self.first.cells):
            known = np.isin(term.cells[:, 0], cells)
            tensors = np.zeros(self.first.tensors.shape)
            tensors[np.searchsorted(cells, term.cells[known, 0])] = own[known]
        whole, kept = total(self._comm, [np.abs(x).sum() for x in (own, tensors)])
        if whole - kept > 1e-12 * whole:
            raise Unpromising("the cells that a form covers change with the parameters")
        return tensors

    def add(self, term: Term) -> None:
        """Take in the tensors at another point."""
        rest = (self._in_first_cells(term) / self._sizes.reshape(self._shape)).ravel()
        row = np.zeros(len(self._basis))
        for _ in range(2):  # the second pass mends the round-off of the first
            part = total(self._comm, self._basis @ rest)
            rest -= part @ self._basis
            row += part
        left = np.sqrt(total(self._comm, rest @ rest))
        if left > self._accuracy * np.linalg.norm(row):
            if len(row) == _MOST_DIMENSIONS:
                raise Unpromising("a form changes in too many ways")
            self._basis = np.vstack([self._basis, rest / left])
            row = np.r_[row, left]
        self._rows.append(row)

    def terms(self, box: Box, degree: int, points: Array) -> tuple[list[Term], float]:
        """Those that stand for this one, and their greatest relative error."""
        first, rank = self.first, len(self._basis)
        values = np.array([np.pad(row, (0, rank - len(row))) for row in self._rows])
        size = np.linalg.norm(values, axis=1).mean()
        if not rank or np.ptp(values, axis=0).max() <= self._accuracy * size:
            return [first], 0.0
        own, misses = polynomials.fitted(box.ends, degree, points, values)
        terms = [
            replace(
                first,
                factors=(*first.factors, (f.Call(polynomial, box.leaves), 1.0)),
                tensors=vector.reshape(first.tensors.shape) * self._sizes.reshape(self._shape),
            )
            for polynomial, vector in zip(own, self._basis, strict=True)
        ]
        return terms, self._comm.bcast(np.linalg.norm(misses, axis=1).max() / size)


@dataclass(frozen=True)
class FittedForms:
    """Terms by the name of each form.

    Attributes:
        terms: Those that hold in the `box`.
        direct: Those at one point of it, which show what the other parameters do.
    """

    box: Box
    terms: dict[str, list[Term]]
    direct: dict[str, list[Term]]


def fit(
    forms: Mapping[str, Any],
    space: Any,
    hidden: Hidden,
    inputs: Inputs,
    xi: Array,
    tolerance: float,
) -> FittedForms:
    """Fit the terms of some forms for the samples `xi`. It moves the parameters. Collective.

    Raises:
        Unpromising: If that would take too many assemblies, or cannot be done.
    """
    if hidden.jumps:
        raise Unpromising("a condition on a parameter could hide between the points of a fit")
    box, accuracy = Box(hidden.parameters, inputs, xi), _FINER * tolerance
    points = box.points(max(_LEAST_POINTS, min(len(xi) // 3, 1000)))
    try:
        separated = {k: SeparatedForm(x, space) for k, x in forms.items() if not x.empty()}
    except NotSeparable as cause:
        raise Unpromising(f"a form does not split into cell terms: {cause}") from None
    spans: dict[str, list[_Span]] = {}
    taken, before = 0, np.inf
    for degree in range(1, len(points)):
        needed = 3 * polynomials.size(len(box.leaves), degree) // 2 + 3
        if needed > len(points):
            break
        for point in points[taken:needed]:
            for name, terms in _terms_at(point, box, separated, hidden).items():
                if name not in spans:
                    spans[name] = [_Span(x, inputs.comm, accuracy / 10) for x in terms]
                for span, term in zip(spans[name], terms, strict=True):
                    span.add(term)
        taken = needed
        fits = {k: [x.terms(box, degree, points[:taken]) for x in spans.get(k, [])] for k in forms}
        error = max((error for own in fits.values() for _, error in own), default=0.0)
        if error <= accuracy:
            found = {k: [x for terms, _ in own for x in terms] for k, own in fits.items()}
            return FittedForms(box, found, {k: [x.first for x in spans.get(k, [])] for k in forms})
        if degree > 4 and error > before:
            break
        before = error if degree % 2 else before  # an even function gains nothing in every other
    raise Unpromising("its forms are not near a polynomial of few variables")


def _terms_at(
    point: Array, box: Box, forms: Mapping[str, SeparatedForm], hidden: Hidden
) -> dict[str, list[Term]]:
    box.assign(point)
    try:
        with hidden.updated():
            found = {name: form.terms() for name, form in forms.items()}
    except (ValueError, RuntimeError) as error:
        raise Unpromising(f"just beyond the samples it has no value ({error})") from None
    sources = [x.source for own in found.values() for term in own for x in f.leaves(term.formula)]
    if any(is_part(x, u) for x in sources for u in hidden.functions if x.ufl_shape == ()):
        raise Unpromising("a parameter and a Function that follows others share a formula")
    return found


class FittedModel(GalerkinModel):
    """Leaves the samples outside the box of its terms to full solves."""

    def __init__(
        self, equations: ReducedEquations, box: Box, inputs: Inputs, xi: Array, tolerance: float
    ):
        super().__init__(equations, inputs, xi, tolerance)
        self._box = box

    def solve(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array, Array]:
        values, gradients, indicators = super().solve(rows, t, output, sense)
        indicators[self._box.excludes(self._xi[rows], t)] = np.inf
        return values, gradients, indicators
