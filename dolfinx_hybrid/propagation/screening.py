"""Samples of a model with no gradient, whose one or two intervals seem to act monotonically.

Each sample is solved at the corners, and at one point inside. Those points differ, so together they
survey the box. The most doubtful samples are also solved just beside their worst corners. Any value
beyond a sample's corners shows that all the samples must be searched.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..interfaces import Model, Problem
from ..runtime.jobs import BatchWork, Solved
from ..runtime.run import Run
from ..search import grid
from ..search.local import Goal

SURVEY = {1: 33, 2: 5}  # points along each interval, at which the nominal model must be monotone
_CALLS = 5.8  # for a sample on average, with the survey, of which the checks take what is left
_LEAST_CHECKED = 4
_MOST_AXES = 16  # random numbers whose extreme samples are checked first
_WITNESSES = 3  # for each goal
_STRIDES = {1: [0.6180339887], 2: [0.7548776662, 0.5698402910]}  # of evenly spread sequences


@dataclass(frozen=True)
class Screened:
    """What the samples have shown.

    Attributes:
        table: As `ExtremeFinder.of_table` takes it.
        witnesses: Points at which some sample did better for a goal than at its corners.
    """

    table: Array
    witnesses: list[tuple[Goal, Array]]


class Screen:
    """Screens the samples `xi` of a model for some goals. Collective."""

    def __init__(self, problem: Problem, model: Model, xi: Array, goals: Sequence[Goal]):
        self._problem = problem
        self._model = model
        self._xi = xi
        self._goals = goals
        self._outputs = len(problem.names)
        self._intervals = problem.inputs.interval_count
        self._corners = grid.corners(self._intervals)

    def done(self, run: Run, label: str, batch: int) -> Screened:
        """Do it as a piece of a run's work."""
        ends, count = 2 * self._outputs, len(self._corners)
        first = self._mapped(run, f"{label} at the corners", batch)
        values, inside = self._unpacked(first[:, ends:], count + 1)
        table = np.pad(first[:, :ends], ((0, 0), (0, 2)))
        rows = self._chosen(values, inside)
        second = self._checks(run, f"{label} beside them", batch, rows, first, table)
        table[rows, :ends] = second[:, :ends]
        points = np.concatenate([*map(grid.inward, self._corners)])
        beside, across = self._unpacked(second[:, ends:], len(points) + 1)
        witnesses = self._witnesses(values[:count], values[count:], inside[None])
        places = np.concatenate([np.repeat(points[:, None], len(rows), 1), across[None]])
        return Screened(table, witnesses + self._witnesses(values[:count, rows], beside, places))

    def _width(self, points: int) -> int:
        return (2 + points) * self._outputs + self._intervals

    def _packed(self, known: Array, values: Array, t: Array) -> Array:
        """Rows of the ends among all values, of the new `values`, and of their last point."""
        found = np.full((2, len(t), self._outputs), np.nan)
        for goal in self._goals:
            objectives = goal.sense * np.concatenate([known, values])[..., goal.output]
            found[int(goal.sense > 0), :, goal.output] = goal.sense * objectives.max(axis=0)
        return np.hstack([np.fmin(*found), np.fmax(*found), *values, t])

    def _unpacked(self, columns: Array, points: int) -> tuple[Array, Array]:
        """Those values, of shape (points, samples, outputs), and that point."""
        values, t = np.hsplit(columns, [points * self._outputs])
        return np.array(np.hsplit(values, points)), t

    def _mapped(self, run: Run, label: str, batch: int) -> Array:
        def work(rows: Array) -> Array:
            inside = (0.5 + np.outer(rows + 1, _STRIDES[self._intervals])) % 1
            points = [*self._corners[:, None], inside]
            values = np.array([self._model.evaluate(rows, t)[0] for t in points])
            return self._packed(values[:0], values, inside)

        width, solved = self._width(len(self._corners) + 1), self._solved(self._model)
        try:
            return run.map(label, work, self._xi, width, batch, solved=solved)
        except Exception as error:
            if (table := vars(error).get("finished")) is not None:
                vars(error)["finished"] = np.pad(table[:, : 2 * self._outputs], ((0, 0), (0, 2)))
            raise

    def _solved(self, model: Model) -> Solved:
        return Solved(self._problem, model, 2, searched=True)

    def _checks(
        self, run: Run, label: str, batch: int, rows: Array, first: Array, table: Array
    ) -> Array:
        """The table of the checks of some rows, given the `first` one and its ends."""
        model, ends = _Some(self._model, rows), 2 * self._outputs
        work = self._checking(model, *self._unpacked(first[rows, ends:], len(self._corners) + 1))
        width = self._width(len(self._corners) * self._intervals + 1)
        try:
            return run.map(label, work, self._xi[rows], width, batch, solved=self._solved(model))
        except Exception as error:
            if (own := vars(error).get("finished")) is not None:
                table[rows, :ends] = own[:, :ends]
                vars(error)["finished"] = table
            raise

    def _checking(self, model: Model, known: Array, inside: Array) -> BatchWork:
        worst = self._worst_corners(known)

        def work(rows: Array) -> Array:
            values = []
            for corner, own, wanted in zip(self._corners, known[:, rows], worst, strict=False):
                for t in grid.inward(corner):
                    values.append(own.copy())
                    if wanted[rows].any():
                        values[-1][wanted[rows]] = model.evaluate(rows[wanted[rows]], t[None])[0]
            across = (inside[rows] + 0.5) % 1
            values.append(model.evaluate(rows, across)[0])
            return self._packed(known[:, rows], np.array(values), across)

        return work

    def _worst_corners(self, values: Array) -> Array:
        """For each corner, a mask of the samples that have the extreme of some goal there."""
        count = len(self._corners)
        places = [np.argmax(x.sense * values[:count, :, x.output], axis=0) for x in self._goals]
        return np.any(np.arange(count)[:, None, None] == np.array(places), axis=1)

    def _chosen(self, values: Array, inside: Array) -> Array:
        """The rows to check, ascending: the first by each kind of doubt, the second, and so on."""
        solved = np.flatnonzero(~np.isnan(values[0, :, 0]))
        values = values[:, solved]
        ranks = np.full(len(solved), np.inf)
        doubts = self._doubts(values, inside[solved], self._xi[solved]) if len(solved) else []
        for k, doubt in enumerate(doubts):
            order = np.argsort(-doubt, kind="stable")
            ranks[order] = np.minimum(ranks[order], np.arange(len(order)) + k / (k + 1))
        order = np.argsort(ranks, kind="stable")
        costs = 1 + self._intervals * self._worst_corners(values).sum(axis=0)[order]
        left = (_CALLS - len(values)) * len(self._xi) - SURVEY[self._intervals] ** self._intervals
        return np.sort(solved[order[: max(np.sum(np.cumsum(costs) <= left), _LEAST_CHECKED)]])

    def _doubts(self, values: Array, inside: Array, xi: Array) -> Iterator[Array]:
        """Measures of the samples that are highest where an output is likeliest to turn."""
        outputs = sorted({goal.output for goal in self._goals})
        ends, inner = values[:-1, :, outputs], values[-1][:, outputs]
        weights = np.prod(1 - np.abs(inside - self._corners[:, None]), axis=2)
        bend = np.abs(inner - np.sum(weights[..., None] * ends, axis=0))
        noise = grid.NOISE * np.abs(ends).max(axis=0) + 1e-300
        box = ends.reshape(*[2] * self._intervals, *inner.shape)
        for axis, t in enumerate(inside.T):
            rises = np.abs(np.diff(box, axis=axis)).reshape(-1, *inner.shape).min(axis=0) + noise
            yield _unusual(1 / rises)
            yield _unusual((bend / (t * (1 - t) + 1e-3)[:, None] + noise) / rises)
        for column in xi.T[:_MOST_AXES]:
            yield from (column, -column)
        yield np.linalg.norm(xi, axis=1)
        yield from (_unusual(1 / noise), _unusual(noise))

    def _witnesses(self, corners: Array, values: Array, t: Array) -> list[tuple[Goal, Array]]:
        """The `t` of those values that lie furthest beyond those at their samples' corners."""
        found = []
        for goal in self._goals:
            own, others = (goal.sense * x[..., goal.output] for x in (corners, values))
            noise = grid.NOISE * np.abs(own).max(axis=0) + 1e-300
            gains = np.nan_to_num(others - own.max(axis=0) - noise).ravel()
            places = np.argsort(-gains, kind="stable")[:_WITNESSES]
            found += [(goal, t.reshape(-1, self._intervals)[k]) for k in places if gains[k] > 0]
        return found


def _unusual(sizes: Array) -> Array:
    """For each sample, the greatest over the outputs of a positive size beside its median."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(sizes / np.median(sizes, axis=0)).max(axis=1)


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
