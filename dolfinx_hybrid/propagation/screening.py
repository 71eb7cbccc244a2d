"""Samples of a model with no gradient, whose one or two intervals seem to act monotonically.

Each sample is solved at the corners, and at one point inside. Those points differ, so together they
survey the box. Doubtful samples are also solved just beside some corners, along the edges. A value
beyond the ends of its edge, or beyond all the corners, shows that every sample must be searched.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..interfaces import Model, Problem
from ..runtime.jobs import Solved
from ..runtime.run import Run
from ..search import grid
from ..search.local import Goal

SURVEY = {1: 33, 2: 5}  # points along each interval, at which the nominal model must be monotone
_CALLS = 5.8  # for a sample on average, with the survey. The checks take what is left.
_LEAST_CHECKED = 4  # samples, beside those with the flattest edges
_MOST_AXES = 16  # random numbers whose extreme samples are checked
_RANKED = 10_000  # samples by each doubt. To sort millions would cost more than a formula does.
_MEMBERS = 16  # points inside, where each makes a new distribution of an `Imprecise`
_WITNESSES = 2  # for each goal
_STRIDES = {1: [0.6180339887], 2: [0.7548776662, 0.5698402910]}  # of evenly spread sequences


@dataclass(frozen=True)
class Screened:
    """What the samples have shown.

    Attributes:
        table: As `ExtremeFinder.of_table` takes it.
        turned: Whether any is not monotone.
        witnesses: Points inside, at which one did better for a goal than at its corners.
    """

    table: Array
    turned: bool
    witnesses: list[Array]


@dataclass(frozen=True)
class _Seen:
    """Some samples' outputs, which come last in each array.

    Attributes:
        ends: The lower and the upper ones so far, side by side.
        fixed: Those at points that all the samples share, which come first.
        own: Those at each sample's own point `t`.
    """

    ends: Array
    fixed: Array
    own: Array
    t: Array

    def part(self, rows: Array) -> "_Seen":
        return _Seen(self.ends[rows], self.fixed[:, rows], self.own[rows], self.t[rows])

    def packed(self) -> Array:
        return np.hstack([self.ends, *self.fixed, self.own, self.t])

    @staticmethod
    def of(table: Array, outputs: int, intervals: int) -> "_Seen":
        ends, fixed, own, t = np.hsplit(table, [2 * outputs, -outputs - intervals, -intervals])
        return _Seen(ends, np.array(np.hsplit(fixed, fixed.shape[1] // outputs)), own, t)


class Screen:
    """Screens the samples `xi` of a model for some goals. Collective.

    A *step* leads from a corner a little way along one edge.
    """

    def __init__(self, problem: Problem, model: Model, xi: Array, goals: Sequence[Goal]):
        self._problem = problem
        self._model = model
        self._xi = xi
        self._goals = goals
        self._watched = sorted({goal.output for goal in goals})
        self._outputs = len(problem.names)
        self._intervals = count = problem.inputs.interval_count
        plain = all(p.increasing for p in problem.inputs.with_intervals)
        self._period = len(xi) if plain else _MEMBERS
        self._corners = grid.corners(count)
        self._steps = np.concatenate([grid.inward(corner) for corner in self._corners])
        self._near = np.repeat(np.arange(2**count), count)  # the corners of each step's edge
        self._far = self._near ^ np.tile(2 ** np.arange(count)[::-1], 2**count)

    def done(self, run: Run, label: str, batch: int) -> Screened:
        """Do it as a piece of a run's work."""
        first = self._at_corners(run, f"{label} at the corners", batch)
        wanted = self._wanted(first)
        rows = np.flatnonzero(wanted.any(axis=0))
        second = self._checked(run, f"{label} beside them", batch, first, wanted)
        first.ends[rows] = second.ends
        corners = first.fixed[:, rows]
        witnesses = self._witnesses(first.fixed, first) or self._witnesses(corners, second)
        turned = bool(witnesses) or self._turns(corners, second.fixed)
        return Screened(_table(first.ends), turned, witnesses)

    def _seen(self, known: Array, fixed: Array, own: Array, t: Array) -> _Seen:
        """As in `ExtremeFinder`, an end that no goal wants repeats the other."""
        values = np.concatenate([known, fixed, own[None]])
        found = np.full((2, *own.shape), np.nan)
        for goal in self._goals:
            greatest = np.max(goal.sense * values[..., goal.output], axis=0)
            found[int(goal.sense > 0), :, goal.output] = goal.sense * greatest
        return _Seen(np.hstack([np.fmin(*found), np.fmax(*found)]), fixed, own, t)

    def _at_corners(self, run: Run, label: str, batch: int) -> _Seen:
        model = self._model

        def work(rows: Array) -> Array:
            t = (0.5 + np.outer(rows % self._period + 1, _STRIDES[self._intervals])) % 1
            fixed = np.array([model.evaluate(rows, x[None])[0] for x in self._corners])
            return self._seen(fixed[:0], fixed, model.evaluate(rows, t)[0], t).packed()

        width, solved = self._width(self._corners), Solved(self._problem, model, 2, True)
        ends = np.full((len(self._xi), 2 * self._outputs), np.nan)
        with _finishing(ends, np.arange(len(ends))):
            table = run.map(label, work, self._xi, width, batch, solved=solved)
        return _Seen.of(table, self._outputs, self._intervals)

    def _checked(self, run: Run, label: str, batch: int, first: _Seen, wanted: Array) -> _Seen:
        """Take the `wanted` steps. One that is not taken has the values of its corner."""
        chosen = np.flatnonzero(wanted.any(axis=0))
        model = _Some(self._model, chosen)

        def work(rows: Array) -> Array:
            known, masks = first.part(chosen[rows]), wanted[:, chosen[rows]]
            values = np.concatenate([known.fixed[self._near], known.own[None]])
            across = np.where(masks[-1, :, None], (known.t + 0.5) % 1, known.t)
            for own, mask, t in zip(values, masks, [*self._steps, across], strict=True):
                if mask.any():
                    points = np.broadcast_to(t, across.shape)[mask]
                    own[mask] = model.evaluate(rows[mask], points)[0]
            before = np.concatenate([known.fixed, known.own[None]])
            return self._seen(before, values[:-1], values[-1], across).packed()

        points = np.c_[self._xi[chosen], wanted.T[chosen]]
        solved = Solved(self._problem, model, 2, True)
        with _finishing(first.ends, chosen):
            table = run.map(label, work, points, self._width(self._steps), batch, solved=solved)
        return _Seen.of(table, self._outputs, self._intervals)

    def _width(self, fixed: Array) -> int:
        return (3 + len(fixed)) * self._outputs + self._intervals

    def _wanted(self, first: _Seen) -> Array:
        """A mask of the samples for each step, and at last for a second point inside."""
        wanted = np.zeros((len(self._steps) + 1, len(self._xi)), dtype=bool)
        solved = np.flatnonzero(~np.isnan(first.ends[:, 0]))
        if not len(solved):
            return wanted
        seen = first.part(solved)
        # An edge that is all but flat turns, if it bends at all.
        for step, flatness in enumerate(self._flatness(seen.fixed)):
            wanted[step, solved[flatness.argmax(axis=0)]] = True
        worst = [np.argmax(x.sense * seen.fixed[..., x.output], axis=0) for x in self._goals]
        further = np.any(self._near[:, None, None] == np.array(worst), axis=1)
        further = np.vstack([further, np.ones(len(solved), dtype=bool)])
        order = _in_turn(self._doubts(seen, self._xi[solved]), len(solved))
        left = (_CALLS - len(self._corners) - 1) * len(self._xi) - wanted.sum()
        left -= SURVEY[self._intervals] ** self._intervals
        order = order[: max(np.sum(np.cumsum(further.sum(axis=0)[order]) <= left), _LEAST_CHECKED)]
        wanted[:, solved[order]] |= further[:, order]
        return wanted

    def _rises(self, corners: Array) -> Array:
        """How much each watched output changes along the edge of each step, but for round-off."""
        own = corners[..., self._watched]
        return np.abs(own[self._far] - own[self._near]) + _noise(own)

    def _flatness(self, corners: Array) -> Array:
        rises = self._rises(corners)
        return (rises.max(axis=0) if self._intervals > 1 else 1) / rises

    def _doubts(self, seen: _Seen, xi: Array) -> Iterator[Array]:
        """Measures of the samples that are highest where an output is likeliest to turn."""
        weights = np.prod(1 - np.abs(seen.t - self._corners[:, None]), axis=2)
        bends = np.abs(seen.own - np.sum(weights[..., None] * seen.fixed, axis=0))[:, self._watched]
        rises = self._rises(seen.fixed)
        least = rises.reshape(-1, self._intervals, *bends.shape).min(axis=0)
        for rise, t in zip(least, seen.t.T, strict=True):
            yield _unusual(bends / (t * (1 - t) + grid.INWARD)[:, None] / rise)
        for column in xi.T[:_MOST_AXES]:
            yield from (column, -column)
        yield from (_unusual(1 / rise) for rise in least)
        yield np.linalg.norm(xi, axis=1)
        yield _unusual(rises.max(axis=0))

    def _turns(self, corners: Array, steps: Array) -> bool:
        """Whether any step leads beyond both ends of its edge."""
        corners, steps = corners[..., self._watched], steps[..., self._watched]
        ends = corners[self._near], corners[self._far]
        beyond = np.maximum(steps - np.maximum(*ends), np.minimum(*ends) - steps)
        return bool(np.any(beyond > _noise(corners)))

    def _witnesses(self, corners: Array, seen: _Seen) -> list[Array]:
        """The samples' own points whose values lie furthest beyond those at their corners."""
        found = []
        for goal in self._goals:
            ends, own = (goal.sense * x[..., goal.output] for x in (corners, seen.own))
            gains = np.nan_to_num(own - ends.max(axis=0) - _noise(ends))
            found += [seen.t[k] for k in _highest(gains, _WITNESSES) if gains[k] > 0]
        return found


def _noise(corners: Array) -> Array:
    return grid.NOISE * np.abs(corners).max(axis=0) + 1e-150


def _table(ends: Array) -> Array:
    return np.pad(ends, ((0, 0), (0, 2)))


@contextmanager
def _finishing(ends: Array, rows: Array) -> Iterator[None]:
    """Let the error of work on some rows carry the table of all."""
    try:
        yield
    except Exception as error:
        if (own := vars(error).get("finished")) is not None:
            ends[rows] = own[:, : ends.shape[1]]
            vars(error)["finished"] = _table(ends)
        raise


def _unusual(sizes: Array) -> Array:
    """For each sample, the greatest over the outputs of a size beside its median."""
    return np.max(sizes / (np.median(sizes, axis=0) + 1e-150), axis=1)


def _in_turn(measures: Iterator[Array], count: int) -> Array:
    """An order of the samples: the highest by each measure, the second highest, and so on."""
    ranks = np.full(count, np.inf)
    for k, measure in enumerate(measures):
        order = _highest(measure, _RANKED)
        ranks[order] = np.minimum(ranks[order], np.arange(len(order)) + k / (k + 1))
    return np.argsort(ranks, kind="stable")


def _highest(values: Array, count: int) -> Array:
    """The places of at most so many, the highest first."""
    places = np.argpartition(-values, min(count, len(values)) - 1)[:count]
    return places[np.argsort(-values[places], kind="stable")]


class _Some(Model):
    """Some ascending rows of a model, numbered from zero."""

    def __init__(self, model: Model, rows: Array):
        self._model = model
        self._rows = rows
        self.batched = model.batched
        self.vectorized = model.vectorized

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        return self._model.evaluate(self._rows[rows], t, output, sense)

    @contextmanager
    def tolerating(self, thoroughly: bool) -> Iterator[dict[int, Exception]]:
        own: dict[int, Exception] = {}
        with self._model.tolerating(thoroughly) as failed:
            yield own
        own |= {int(self._rows.searchsorted(row)): error for row, error in failed.items()}
