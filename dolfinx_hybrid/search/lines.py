"""Look for other hills in many samples at once, along lines through a box of a few intervals.

A piece of a line is halved until the cubic through its ends' values and slopes foretells its
middle. So a gentle output takes three points, and an oscillating one as many as it needs.
"""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..interfaces import Model
from .local import Goal

MIDDLE = 0.4996  # a formula may be singular at a round number
_MISFIT = 0.02  # the share of a line's range by which a cubic may miss
_HALVINGS = 7  # enough for some 30 waves, and an end to the halving at a jump
_TRUSTED = 3  # halvings after which a piece is taken to be no steeper than at its ends


@dataclass(frozen=True)
class Hills:
    """Pieces of lines that may hold a top.

    Attributes:
        t: The higher end of each, and `other` the lower.
        objective: That at `t`.
        hope: The greatest that an ascent from there may reach.
    """

    samples: Array
    t: Array
    other: Array
    objective: Array
    hope: Array

    @staticmethod
    def joined(parts: "list[Hills]") -> "Hills":
        """Those of all the parts."""
        return Hills(*map(np.concatenate, zip(*(vars(x).values() for x in parts), strict=True)))

    def part(self, which: Array) -> "Hills":
        """Some of them."""
        return Hills(*(x[which] for x in vars(self).values()))


@dataclass(frozen=True)
class _Pieces:
    """Pieces of lines. The first axis of all but `line` tells their two ends apart."""

    line: Array
    t: Array
    objective: Array
    gradient: Array

    @property
    def slopes(self) -> Array:
        """Those at the ends, by the share of the piece."""
        return np.sum(self.gradient * (self.t[1] - self.t[0]), axis=2)

    def part(self, which: Array) -> "_Pieces":
        return _Pieces(self.line[which], *(x[:, which] for x in self._ends))

    @property
    def _ends(self) -> tuple[Array, Array, Array]:
        return self.t, self.objective, self.gradient

    def halves(self, *middle: Array) -> "_Pieces":
        """All the first halves, and then the second ones."""
        ends = (
            np.array([np.concatenate([x[0], new]), np.concatenate([new, x[1]])])
            for x, new in zip(self._ends, middle, strict=True)
        )
        return _Pieces(np.tile(self.line, 2), *ends)

    def misfit(self, objective: Array, gradient: Array) -> Array:
        """By how much the cubics miss these in the middle. A slope counts over a quarter piece."""
        slopes, rise = self.slopes, self.objective[1] - self.objective[0]
        value = self.objective.mean(axis=0) + (slopes[0] - slopes[1]) / 8
        slope = 1.5 * rise - slopes.sum(axis=0) / 4
        actual = np.sum(gradient * (self.t[1] - self.t[0]), axis=1)
        return np.maximum(np.abs(objective - value), np.abs(actual - slope) / 4)

    def hills(self) -> Hills:
        """The higher end of each piece, by line. Where it turns, the top may lie above that."""
        slopes, rise = self.slopes, self.objective[1] - self.objective[0]
        higher = (rise > 0).astype(int), np.arange(len(rise))
        inward = np.maximum(slopes[higher] * np.where(rise > 0, -1, 1), 0)
        top, other = self.objective[higher], self.t[::-1][higher]
        return Hills(self.line, self.t[higher], other, top, top + inward)


def scan(
    model: Model, rows: Array, goal: Goal, ends: Array, tolerance: float
) -> tuple[Hills, Array, Array]:
    """Follow one line in each of the samples `rows`. Collective.

    Args:
        ends: The `t` at which the lines start, and those at which they end.
        tolerance: The share of the output that does not matter.

    Returns:
        The lines' hills, the range of the output along each, and whether each is *plain*: three
        points were enough, and every interval acts the same way at all of them.
    """

    def evaluate(lines: Array, t: Array) -> tuple[Array, Array]:
        values, gradient = model.evaluate(rows[lines], t, goal.output)
        return goal.sense * values[:, goal.output], goal.sense * gradient

    lines = np.arange(len(rows))
    pieces = _Pieces(
        lines, ends, *map(np.array, zip(*(evaluate(lines, t) for t in ends), strict=True))
    )
    low, high = np.sort(pieces.objective, axis=0)
    noise = tolerance * np.abs(pieces.objective).max(axis=0)
    hills = []
    plain = np.ones(len(rows), dtype=bool)
    for depth in range(_HALVINGS):
        first, last = pieces.t.min(axis=0), pieces.t.max(axis=0)
        middle = np.where(last - first == 1, MIDDLE, (first + last) / 2)
        objective, gradient = evaluate(pieces.line, middle)
        np.minimum.at(low, pieces.line, objective)
        np.maximum.at(high, pieces.line, objective)
        rough = pieces.misfit(objective, gradient) > (_MISFIT * (high - low) + noise)[pieces.line]
        slopes = np.array([*pieces.gradient, gradient])
        turns = np.minimum(slopes.max(axis=0), -slopes.min(axis=0)).max(axis=1)
        plain[pieces.line[rough | (turns > noise[pieces.line])]] = False
        pieces = pieces.halves(middle, objective, gradient)
        rough = np.tile(rough, 2)
        if depth >= _TRUSTED:  # a kink in a valley is not worth finding
            ceiling = pieces.objective.max(axis=0) + np.abs(pieces.slopes).max(axis=0)
            rough &= ceiling >= high[pieces.line]
        hills.append(pieces.part(~rough).hills())
        pieces = pieces.part(rough)
        if not len(pieces.line):
            break
    return Hills.joined([*hills, pieces.hills()]), high - low, plain
