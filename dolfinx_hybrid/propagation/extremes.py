"""The least and greatest value of each output for each sample, on a full or a reduced model."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from .._parallel import chunks, everywhere, largest
from .._typing import Array
from ..interfaces import ONE, Decomposition, Model, Problem
from ..runtime.jobs import Solved
from ..runtime.run import LADDER_FORMAT, Record, Run
from ..search import grid, other_hills
from ..search.lines import MIDDLE
from ..search.local import Goal, LocalOptima, ascend, goals, polish
from ..search.multistart import Search
from ..search.other_hills import OtherHills, Remembering
from .full_order import FullOrderModel
from .screening import SURVEY, Screen
from .unsolved import require_samples_fault

_GRID_FORMAT = 4  # runs with older checkpoints searched every model with no gradient in full
_COSTLY = 2000  # with more intervals, a reduced model first tries to do without searches
_STARTS = 3  # the nominal hills from which a sample's search starts
_SEARCH = 3  # the solves of a sample's search, about
_SEARCHED = 12  # samples that must show that a peak needs no searches
_SAME_POINT = 1e-3
_GRID = 5  # points along each interval, in a sample of a model with no gradient
_NARROW = 0.02  # the first step up a hill that lies between those
_STANDS_OUT = 0.1  # the share of a sample's width by which such a hill rises above the grid
_RIVAL = 0.01  # the share within which the next best points may hide a higher hill


@dataclass(frozen=True)
class Extremes:
    """What a search found, with one row for each sample.

    Attributes:
        values: The lower and the upper ones, of shape (2, samples, outputs).
        error_indicator: See `Model.solve`.
        unconverged: How many searches ended on their iteration limit.
    """

    values: Array
    error_indicator: Array
    unconverged: Array

    @staticmethod
    def joined(parts: "Sequence[Extremes]") -> "Extremes":
        """Those of all the parts' samples."""
        if len(parts) == 1:
            return parts[0]
        return Extremes(
            np.concatenate([part.values for part in parts], axis=1),
            np.concatenate([part.error_indicator for part in parts]),
            np.concatenate([part.unconverged for part in parts]),
        )

    @property
    def unsolved(self) -> Array:
        """The numbers of the samples that were widened."""
        return np.flatnonzero(np.isinf(self.values[0, :, 0]))


class ExtremeFinder:
    """Finds the extremes of samples that all have their worst cases at the same two `ends`.

    Attributes:
        goals: The extremes that are wanted.
        candidates: The distinct `t` at which every sample is evaluated.
        sense: −1 or 1 if only that end is read, and else 0.
        exact: Whether the candidates are known to be the worst cases of every sample.
        monotone: Whether that rests on a proof for the samples that were studied.
        unsearched: The goals for which a reduced model keeps to the candidates, unproven.
    """

    exact = True
    sense = 0

    def __init__(self, problem: Problem, ends: Sequence[Array]):
        self._problem = problem
        self._inputs = problem.inputs
        self.outputs = len(problem.names)
        self.goals = goals(self.outputs)
        self.monotone = bool(ends) and self._inputs.interval_count > 0
        self.candidates: list[Array] = []
        self.unsearched: frozenset[Goal] = frozenset()
        self._starts = {goal: [self.add(ends[goal.sense > 0])] for goal in self.goals if ends}

    def add(self, t: Array) -> int:
        """Try every sample at this point too. Give its place among the candidates."""
        for place, known in enumerate(self.candidates):
            if everywhere(self._inputs.comm, np.abs(known - t) < _SAME_POINT):
                return place
        self.candidates.append(t.copy())  # a search moves its points in place
        return len(self.candidates) - 1

    def only(self, goal: Goal) -> Self:
        """The finder of one extreme. The other end repeats it."""
        one = copy(self)
        one.goals = [goal]
        one.sense = goal.sense
        one.unsearched = self.unsearched & {goal}
        return one

    @property
    def searches(self) -> bool:
        """Whether any goal needs a search in each sample of a reduced model."""
        return not self.exact and len(self.unsearched) < len(self.goals)

    def demand(self) -> tuple[float, float]:
        """About how many solves a sample takes, and at how many points all samples are solved."""
        if self.searches:
            return len(self.candidates) + _SEARCH * len(self.goals), np.inf
        points = {own[0] for own in self._starts.values()} if self.exact else self.candidates
        return len(points), len(points)

    def nominal(self, goal: Goal) -> Array:
        """The nominal model's worst `t` for a goal."""
        return self.candidates[self._starts[goal][0]]

    def served(self, goals: Sequence[Goal]) -> Array:
        """For the worst case of each goal, a mask of the outputs whose worst case it is."""
        return np.array([self.exact | (np.arange(self.outputs) == goal.output) for goal in goals])

    @property
    def note(self) -> str:
        """How a sample's range was found, unless it is exact."""
        return "Each sample's range is attained by a search, and not proven to be all of it."

    def label(self) -> str:
        """What this finder does to a sample, in words that ignore the partition."""
        return str([(goal.output, goal.sense, goal in self.unsearched) for goal in self.goals])

    def over(self, model: Model, xi: Array, run: Run, label: str) -> Extremes:
        """The extremes of all the samples, as a piece of the run's work."""

        def work(rows: Array) -> Array:
            found = self._extremes(model, rows)
            return np.column_stack([*found.values, found.error_indicator, found.unconverged])

        run = run.scope(self.label()).scope(model.key)
        solved = Solved(self._problem, model, 2, not self.exact)
        width, batch = 2 * self.outputs + 2, self._batch(model)
        with run.stage("sampling"):
            table = run.map(label, work, xi, width, batch, bool(model.key), solved)
        return self.of_table(table)

    def of_table(self, table: Array) -> Extremes:
        """The extremes in the table of that work. A row of NaN may have any value."""
        values = np.array(np.hsplit(table[:, :-2], 2))
        unsolved = np.isnan(table[:, 0])
        table[unsolved, -2:] = 0
        return self.widened(Extremes(values, *table[:, -2:].T), unsolved)

    def widened(self, extremes: Extremes, unsolved: Array) -> Extremes:
        """Give some samples the range (−∞, ∞), or its one end that is wanted."""
        senses = [self.sense] if self.sense else [-1, 1]
        extremes.values[:, unsolved] = np.inf * np.reshape([min(senses), max(senses)], (2, 1, 1))
        return extremes

    def _batch(self, model: Model) -> int:
        """How many samples to search at once, so that they fit in memory."""
        if not model.batched:
            return 1
        size = largest(self._inputs.comm, self._inputs.widest) if self.searches else 0
        return int(np.clip(2**22 // max(size, 1), 1, model.most_at_once))

    def _extremes(self, model: Model, rows: Array) -> Extremes:
        watched = _Watched(model, rows)
        model = self._prepared(watched, rows)
        table = self._table(model, rows)
        found = np.full((2, len(rows), self.outputs), np.nan)
        unconverged = np.zeros(len(rows))
        for goal in self.goals:
            values, converged = self._extreme(model, rows, goal, table)
            found[int(goal.sense > 0), :, goal.output] = values
            unconverged += np.logical_not(converged)
        # An end that was not asked for repeats the other, and ends may cross by round-off.
        ends = np.array([np.fmin(*found), np.fmax(*found)])
        return Extremes(ends, watched.error_indicator, unconverged)

    def _prepared(self, model: Model, rows: Array) -> Model:
        """The model on which these samples are to be evaluated."""
        return model

    def _table(self, model: Model, rows: Array) -> Array:
        """The outputs at every candidate, or NaN at a proven one that no goal needs."""
        needed = {self._starts[goal][0] for goal in self.goals}
        table = np.full((len(self.candidates), len(rows), self.outputs), np.nan)
        for k in sorted(needed) if self.exact else range(len(table)):
            table[k] = model.evaluate(rows, self.candidates[k][None])[0]
        return table

    def _extreme(
        self, model: Model, rows: Array, goal: Goal, table: Array
    ) -> tuple[Array, Array | bool]:
        """Each sample's value for a goal, and whether its search converged."""
        return table[self._starts[goal][0], :, goal.output], True

    def worst(self, model: Model, rows: Array, goal: Goal) -> Array:
        """Each sample's worst `t` for a goal."""
        return np.tile(self.nominal(goal), (len(rows), 1))

    def confirmed(self, full: Model, row: Array, t: Array, goal: Goal) -> Array:
        """One sample's outputs on the full model: at `t`, and where any search from there ends."""
        return full.evaluate(row, t)[0]

    def forgone(self, model: Model, rows: Array, goal: Goal) -> float | None:
        """The share of the width that a search would add in these samples. None if too much."""
        return 0.0


class Pinned(ExtremeFinder):
    """Takes every sample at one point `t`."""

    def __init__(self, problem: Problem, t: Array):
        super().__init__(problem, [t, t])
        self.monotone = False

    def label(self) -> str:
        return f"{super().label()} at {self._inputs.label(self.candidates[0])}"


class Searching(ExtremeFinder):
    """Searches in each sample, from the worst cases of the nominal model."""

    exact = False

    def __init__(self, problem: Problem, tolerance: float, run: Run):
        super().__init__(problem, [])
        inputs = self._inputs
        self._tolerance = tolerance
        self._accuracy = 0.0, tolerance / 20
        self._scans = run.format >= _GRID_FORMAT and other_hills.suits(inputs)
        self._branches = [problem.traits(name).branches for name in problem.names]
        if inputs.interval_count > _COSTLY:
            peaks_too = run.format >= LADDER_FORMAT
            self.unsearched = frozenset(
                g for g in self.goals if peaks_too or not self._branches[g.output]
            )
        search = partial(self._nominal_search, run.unsolved.widens)
        starts, vectors = run.once("search", search, lambda: inputs.places()[inputs.counted])
        self.candidates = list(inputs.from_counted(vectors))
        for goal, own in zip(self.goals, starts.reshape(-1, _STARTS).astype(int), strict=True):
            self._starts[goal] = own[own >= 0].tolist()
        self._middle = self.add(inputs.midpoint) if any(self._branches) else 0

    def _nominal_search(self, widens: bool) -> Record:
        """The places of each goal's hills among the candidates, padded by −1, and those."""
        starts = np.full((len(self.goals), _STARTS), -1)
        model = FullOrderModel(self._problem, None)
        try:
            search = Search(model)
            for own, goal in zip(starts, self.goals, strict=True):
                places = [self.add(optimum.t[0]) for optimum in search.peaks(goal)[:_STARTS]]
                own[: len(places)] = places
            # In a sample, another hill than the nominal one may be highest.
            others = self._distinct(search.scanned)
        except (ValueError, RuntimeError) as error:
            require_samples_fault(self._inputs.comm, error)
            if not widens:
                vars(error)["sample"] = None
                raise
            # Samples must try the point that failed, and cannot know the nominal worst cases.
            middle = self._inputs.midpoint
            others = [model.latest, 0 * middle, 2 * middle]
            starts[:] = np.r_[self.add(middle), np.full(_STARTS - 1, -1)]
        for t in others:
            self.add(t)
        return starts.ravel(), np.transpose(self.candidates)[self._inputs.counted]

    def _distinct(self, points: list[Array]) -> list[Array]:
        """A peak's searches end at many points that differ only in cells of no effect."""
        inputs = self._inputs
        if inputs.interval_count <= _COSTLY or not any(self._branches) or not inputs.random_size:
            return points
        model = FullOrderModel(self._problem, inputs.probe()[0][None])
        seen = [model.evaluate(ONE, t[None])[0] for t in self.candidates]
        kept = []
        for t in points:
            values = model.evaluate(ONE, t[None])[0]
            if not any(np.allclose(values, x, self._tolerance / 4, 0) for x in seen):
                seen.append(values)
                kept.append(t)
        return kept

    def _prepared(self, model: Model, rows: Array) -> Model:
        """Take all the gradients that a monotone sample needs at a point, while it is solved."""
        if not self._scans:
            return model
        model = Remembering(model, rows)
        outputs = sorted({goal.output for goal in self.goals})
        if self._problem.differentiable:
            wanted = [goal for goal in self._starts if goal.output in outputs]
            for goal in sorted(wanted, key=lambda goal: self._starts[goal][0]):
                if np.isin(t := self.nominal(goal), (0, 1)).all():
                    model.evaluate(rows, t[None], goal.output, goal.sense)
        for output in outputs:
            model.evaluate(rows, np.full((1, self._inputs.interval_size), MIDDLE), output)
        return model

    def _extreme(
        self, model: Model, rows: Array, goal: Goal, table: Array
    ) -> tuple[Array, Array | bool]:
        if model.reduced and goal in self.unsearched:
            return goal.sense * np.max(goal.sense * table[..., goal.output], axis=0), True
        best = self._highest(model, rows, goal, table)
        return goal.sense * best.objective, best.settled

    def worst(self, model: Model, rows: Array, goal: Goal) -> Array:
        table = self._table(model, rows)
        if model.reduced and goal in self.unsearched:
            places = np.argmax(goal.sense * table[..., goal.output], axis=0)
            return np.array(self.candidates)[places]
        return self._highest(model, rows, goal, table).t

    def confirmed(self, full: Model, row: Array, t: Array, goal: Goal) -> Array:
        points = [t]
        if not (goal.along(self._branches[goal.output]) < 0 or goal in self.unsearched):
            points.append(ascend(full, self._inputs, row, t, goal, self._accuracy).t)
        return np.vstack([full.evaluate(row, point)[0] for point in points])

    def forgone(self, model: Model, rows: Array, goal: Goal) -> float | None:
        if self._branches[goal.output]:
            return self._forgone_of_peak(model, rows, goal)
        inputs = self._inputs
        t = self.worst(model, rows, goal)
        values, gradient = model.evaluate(rows, t, goal.output, goal.sense)
        gradient *= goal.sense
        gains = inputs.sum(gradient * ((gradient > 0) - t))
        widths = inputs.sum(np.abs(gradient))
        allowed = self._tolerance * np.maximum(np.abs(values[:, goal.output]), 10 * widths)
        # A scalar interval that changes ends in a rare sample would gain much there.
        scalars = gradient[:, inputs.scalar] * (t[:, inputs.scalar] - 0.5)
        if np.all(gains <= allowed) and np.all(scalars.mean(axis=0) >= 4 * scalars.std(axis=0)):
            return np.max(gains / (widths + 1e-300))
        return None

    def _forgone_of_peak(self, model: Model, rows: Array, goal: Goal) -> float | None:
        """A gradient does not see the other branches, so some samples are searched in earnest."""
        share = 0.0
        for part in chunks(min(len(rows), _SEARCHED), 1, 2):
            table = self._table(model, rows[part])
            values = goal.sense * table[..., goal.output]
            gains = self._best(model, rows[part], goal, table).objective - values.max(axis=0)
            widths = np.ptp(values, axis=0)
            if np.any(
                gains > self._tolerance * np.maximum(np.abs(values).max(axis=0), 10 * widths)
            ):
                return None
            share = max(share, np.max(gains / (widths + 1e-300)))
        return share

    def _highest(self, model: Model, rows: Array, goal: Goal, table: Array) -> LocalOptima:
        """With a few intervals, go on to any hill that a sample has and the nominal model lacks."""

        def ascent(own: Array, start: Array, reach: Array) -> LocalOptima:
            return ascend(model, self._inputs, own, start, goal, self._accuracy, reach)

        best = self._best(model, rows, goal, table)
        if self._scans:
            OtherHills(model, rows, goal, best, ascent, self._tolerance).search()
        return best

    def _best(self, model: Model, rows: Array, goal: Goal, table: Array) -> LocalOptima:
        """Ascend from each sample's best candidate, and from the goal's other nominal hills."""
        first = np.argmax(goal.sense * table[..., goal.output], axis=0)
        best = self._ascend(model, rows, np.array([self.candidates[i] for i in first]), goal)
        places = self._starts[goal] if len(self._starts[goal]) > 1 else []
        if goal.along(self._branches[goal.output]) > 0:  # a sample has its peak where it likes
            places = [*places, self._middle]
        for place in places:
            if len(others := np.flatnonzero(first != place)):
                found = self._ascend(model, rows[others], self.candidates[place], goal)
                best.take_better(others, found)
        return best

    def _ascend(self, model: Model, rows: Array, start: Array, goal: Goal) -> LocalOptima:
        found = ascend(model, self._inputs, rows, start, goal, self._accuracy)
        if model.batched or self._branches[goal.output]:
            return found
        return polish(model, self._inputs, rows, found, goal)


class Gridded(Searching):
    """Searches from each hill of a grid, in a user's function of one or two intervals.

    If the nominal model is monotone, the samples are only screened, until one is seen to turn.
    """

    def __init__(self, problem: Problem, tolerance: float, run: Run):
        count = problem.inputs.interval_count
        self._corners = grid.corners(count)
        self._at_corners = run.numbers("survey", partial(self._surveyed, problem))
        super().__init__(problem, tolerance, run)
        self._accuracy = 0.0, tolerance / 200  # short first steps promise little
        self._grid = grid.Grid(count, _GRID)
        self._nodes = [self.add(t) for t in self._grid.points]
        self._turned: set[str] = set()  # the labels of such work, for all goals' finders

    def _surveyed(self, problem: Problem) -> Array:
        """The nominal outputs at the corners, or nothing if any of them turns."""
        count = problem.inputs.interval_count
        survey = grid.Grid(count, SURVEY[count])
        try:
            rows = np.zeros(len(survey.points), dtype=int)
            values = FullOrderModel(problem, None).evaluate(rows, survey.points)[0]
        except (ValueError, RuntimeError) as error:  # the search knows what to make of that
            require_samples_fault(problem.inputs.comm, error)
            return np.zeros(0)
        return values[survey.corners].ravel() if survey.monotone(values).all() else np.zeros(0)

    def _nominal_search(self, widens: bool) -> Record:
        if not len(self._at_corners):
            return super()._nominal_search(widens)
        values = self._at_corners.reshape(len(self._corners), -1)
        starts = np.full((len(self.goals), _STARTS), -1)
        starts[:, 0] = [np.argmax(goal.sense * values[:, goal.output]) for goal in self.goals]
        return starts.ravel(), self._corners.T[self._inputs.counted]

    @property
    def _screens(self) -> bool:
        """Whether nothing has been seen to turn, and no other point was added."""
        plain = len(self.candidates) == len(self._nodes) and not self._turned
        return plain and len(self._at_corners) > 0

    @property
    def note(self) -> str:
        if not self._screens:
            return super().note
        return (
            "Each sample's range is attained at the ends of the intervals, and not proven to be "
            "all of it: no check found a value beyond those."
        )

    def over(self, model: Model, xi: Array, run: Run, label: str) -> Extremes:
        if model.reduced or not self._screens:
            return super().over(model, xi, run, label)
        with run.stage("sampling"):
            screen = Screen(self._problem, model, xi, self.goals)
            screened = screen.done(run.scope(self.label()), label, self._batch(model))
        first = self.of_table(screened.table)
        if not screened.turned:
            return first
        self._turned.add(label)
        for t in screened.witnesses:
            self.add(t)
        found = super().over(model, xi, run, label)
        senses = np.reshape([self.sense or -1, self.sense or 1], (2, 1, 1))
        found.values[:] = senses * np.maximum(senses * found.values, senses * first.values)
        return found

    def worst(self, model: Model, rows: Array, goal: Goal) -> Array:
        if not self._screens:
            return super().worst(model, rows, goal)
        values = [model.evaluate(rows, t[None])[0][:, goal.output] for t in self._corners]
        best = self._corners[np.argmax(goal.sense * np.array(values), axis=0)]
        return self._ascend(model, rows, best, goal).t

    def _best(self, model: Model, rows: Array, goal: Goal, table: Array) -> LocalOptima:
        """Ascend from each point that may lie on a sample's highest hill."""
        objectives = goal.sense * table[..., goal.output]
        nodes, width = objectives[self._nodes], np.ptp(objectives, axis=0)
        smooth = self._grid.weights(np.array(self.candidates)) @ nodes
        narrow = objectives - smooth > _STANDS_OUT * width
        starting = narrow.copy()
        starting[self._nodes] |= self._grid.hills(nodes)
        starting[self._starts[goal]] |= len(self._starts[goal]) > 1
        leading = np.argsort(-objectives, axis=0, kind="stable")[:3], np.arange(len(rows))
        starting[leading] |= objectives[leading] >= objectives.max(axis=0) - _RIVAL * width
        places, samples = np.nonzero(starting)
        reach = np.where(narrow[places, samples], _NARROW, self._grid.spacing / 3)
        start = np.array(self.candidates)[places]
        found = ascend(
            model, self._inputs, rows[samples], start, goal, self._accuracy, reach[:, None]
        )
        order = np.lexsort((-found.objective, samples))
        best = order[samples[order].searchsorted(np.arange(len(rows)))]
        parts = found.t, found.objective, found.slack, found.settled, found.stationary
        return LocalOptima(*(x[best] for x in parts))


def extreme_finder(
    problem: Problem, known: Decomposition, tolerance: float, run: Run
) -> ExtremeFinder:
    """Take the worst cases that are proven, or else search the nominal model for them."""
    inputs = problem.inputs
    ends = known.extremes() if inputs.interval_count else [inputs.midpoint] * 2
    if ends:
        return ExtremeFinder(problem, ends)
    # A user's function may turn in any sample, and a gradient does not show another hill.
    gridded = _may_take_grid(problem, run) and (problem.opaque or not problem.differentiable)
    return (Gridded if gridded else Searching)(problem, tolerance, run)


def takes_grid(problem: Problem, run: Run) -> bool:
    """Whether a survey on a grid stands for a search, in a model with no gradient."""
    return not problem.differentiable and _may_take_grid(problem, run)


def _may_take_grid(problem: Problem, run: Run) -> bool:
    """With one sample, it would save little."""
    return run.format >= _GRID_FORMAT and problem.inputs.random_size > 0 and grid.suits(problem)


class _Watched(Model):
    """Passes evaluations of some ascending rows on, and keeps their greatest error indicators."""

    def __init__(self, model: Model, rows: Array):
        self._model = model
        self._rows = rows
        self.batched = model.batched
        self.reduced = model.reduced
        self.error_indicator = np.full(len(rows), -np.inf)

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        values, gradient, indicator = self._model.solve(rows, t, output, sense)
        np.maximum.at(self.error_indicator, self._rows.searchsorted(rows), indicator)
        return values, gradient
