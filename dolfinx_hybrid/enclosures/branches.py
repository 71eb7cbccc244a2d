"""Proven limits of norms, such as a von Mises stress, and of maxima, from those of readings.

A norm is no less than its part along any direction. It is no more than the norm of the limits of
its parts along orthogonal ones, of which the first points along the vector itself.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._parallel import chunks, everywhere, gathered, offset
from .._typing import Array
from ..forms.interval_arithmetic import IntervalArray
from ..forms.terms import Limits
from ..parameters.cells import Cells
from .pieces import NoProof, Reading, combination
from .proof import Proof
from .readings import Branches
from .weighting import Weighting

_MOST_WORK = 6e8  # in the units of `Proof.cost`: some ten seconds
_MOST_PEAKS = 6  # weightings for the greatest value of a maximum
_SHARPENED = 48  # branches, by each of those
_BANDS = 0.0, 0.05, 0.1, 0.2  # below a peak, as shares of it: the branches whose mean is taken

Weigh = Callable[[Array], list[Weighting]]


def require_norms(branches: Branches, cells: Cells, box: Limits) -> None:
    """Refuse a factor that may be negative. Collective."""
    for factor in branches.factors:
        lowest = np.zeros(cells.owned)
        for piece in factor.offsets:
            lowest[piece.cells[:, 0]] += (piece.weights(box) * piece.tensors[:, 0, 0]).lower
        if not everywhere(cells.comm, lowest >= 0):
            raise NoProof("the output is a norm times a factor that may be negative")


class BranchProof:
    """The limits of such an output, about the point of a proof. Collective.

    Branches are numbered over all ranks. Those that nothing moves are left out.

    Args:
        weigh: Gives weightings that peak at some of this rank's cells.
    """

    def __init__(self, branches: Branches, proof: Proof, cells: Cells, weigh: Weigh):
        self._branches, self._proof, self._weigh, self._comm = branches, proof, weigh, cells.comm
        self._is_norm = bool(branches.factors)
        vectors, moves = [], np.zeros((len(branches.components), cells.owned), dtype=bool)
        for own, marks in zip(branches.components, moves, strict=True):
            vectors.append([x.by_cell(proof.u, proof.point, cells.owned) for x in own])
            for piece in (y for x in own for y in [*x.slopes, *(z for z in x.offsets if z.key)]):
                marks[piece.cells[:, 0]] = True
        x: Array = np.array(vectors).transpose(0, 2, 1)
        self._points, self._cells = np.nonzero(moves)
        self._first = offset(self._comm, len(self._cells))
        self._vectors = gathered(self._comm, x[moves])
        self._values = self._value(self._vectors)
        still = self._value(x[~moves])
        own = still.max(initial=-np.inf) if branches.greatest else still.sum()
        self._still = (max if branches.greatest else sum)(self._comm.allgather(float(own)))

    def _value(self, vectors: Array) -> Array:
        return np.linalg.norm(vectors, axis=1) if self._is_norm else vectors[:, 0]

    def _frames(self, numbers: Array) -> Array:
        """Orthonormal directions for some branches, as columns, the first along the vector."""
        x, size = self._vectors[numbers], self._vectors.shape[1]
        if not self._is_norm:
            return np.ones((len(x), 1, 1))
        rest = np.broadcast_to(np.eye(size), (len(x), size, size))
        frames, upper = np.linalg.qr(np.concatenate([x[..., None], rest], axis=2))
        return frames * np.where(upper[:, :1, :1] < 0, -1, 1)

    def _own(self, numbers: Array) -> Array:
        return (numbers >= self._first) & (numbers < self._first + len(self._cells))

    def _around(self, numbers: Array) -> list[Weighting]:
        return self._weigh(np.unique(self._cells[numbers[self._own(numbers)] - self._first]))

    def _reading(self, numbers: Array, factors: Array) -> Reading:
        """Outputs with factors for each of some branches, ascending, and each component."""
        own = self._own(numbers)
        rows, factors = numbers[own] - self._first, factors[own]
        parts = [
            (
                reading,
                self._cells[rows[self._points[rows] == p]],
                factors[self._points[rows] == p, i],
            )
            for p, readings in enumerate(self._branches.components)
            for i, reading in enumerate(readings)
        ]
        return combination(parts, factors.shape[2])

    def along(
        self, numbers: Array, shares: Array, weightings: Sequence[Weighting]
    ) -> IntervalArray:
        """The limits of a sum of some branches' parts along their present vectors."""
        factors = self._frames(numbers)[..., :1] * shares[:, None, None]
        return self._proof.limits(self._reading(numbers, factors), weightings)[1]

    def _parts(self, numbers: Array, weightings: Sequence[Weighting], steps: int) -> Array:
        """Both limits of each branch's part along each of its directions."""
        size, found = self._vectors.shape[1], []
        for part in chunks(len(numbers), size * self._proof.size, 2**22):
            frames = self._frames(numbers[part])
            factors = np.einsum("bij,bc->bicj", frames, np.eye(len(frames)))
            reading = self._reading(numbers[part], factors.reshape(len(frames), size, -1))
            span = self._proof.limits(reading, weightings, steps)[1]
            found.append(np.reshape([span.lower, span.upper], (2, -1, size)))
        return np.concatenate(found, axis=1)

    def lower(self) -> float:
        """A limit from below."""
        if not len(self._values):
            return float(self._still)
        if not self._branches.greatest:
            every = np.arange(len(self._values))
            found = self.along(every, np.ones(len(every)), self._around(every)).lower[0]
            return float(self._still + max(found, 0))
        found = max(
            self.along(band, np.full(len(band), 1 / len(band)), self._around(band)).lower[0]
            for band in self._bands()
        )
        return float(max(found, self._still, 0 if self._is_norm else -np.inf))

    def _bands(self) -> Iterator[Array]:
        peak = self._values.max()
        bands = [np.flatnonzero(self._values >= peak - (x + 1e-7) * abs(peak)) for x in _BANDS]
        yield from {len(band): band for band in bands}.values()

    def upper(self) -> float:
        """A limit from above."""
        if not len(self._values):
            return float(self._still)
        if self._branches.greatest:
            return float(max(self._still, self._greatest()))
        every = np.arange(len(self._values))
        weightings = self._around(every)
        low, high = self._parts(every, weightings, 12)
        # What the other parts add to the first is greatest where that is least.
        across = np.linalg.norm(np.maximum(-low, high)[:, 1:], axis=1)
        added = np.sum(np.hypot(low[:, 0], across) - low[:, 0])
        together = self.along(every, np.ones(len(every)), weightings).upper[0] + added
        return float(self._still + min(together, self._tops(low, high).sum()))

    def _tops(self, low: Array, high: Array) -> Array:
        return self._value(np.maximum(-low, high) if self._is_norm else high)

    def _greatest(self) -> float:
        if self._vectors.size * self._proof.cost > _MOST_WORK:
            raise NoProof(
                "a maximum over so many cells would take long to prove: multiply its expression by "
                "one in a smaller region, and by zero elsewhere"
            )
        peaks = [int(np.argmax(self._values))]
        every = np.arange(len(self._values))
        low, high = self._parts(every, self._around(np.array(peaks)), 0)
        for _ in range(_MOST_PEAKS - 1):
            tops = self._tops(low, high)
            if (worst := int(tops.argmax())) in peaks:
                break
            peaks.append(worst)
            if not (weightings := self._around(np.array([worst]))):
                break
            chosen = np.sort(np.argsort(-tops)[:_SHARPENED])
            own = self._parts(chosen, weightings, 0)
            low[chosen], high[chosen] = (
                np.maximum(low[chosen], own[0]),
                np.minimum(high[chosen], own[1]),
            )
        return float(self._tops(low, high).max())
