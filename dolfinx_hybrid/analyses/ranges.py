"""The range of each output for each sample, on a full or on a reduced model."""

from collections.abc import Sequence

import numpy as np

from .._parallel import everywhere, largest
from .._typing import Array
from ..problems.base import Model, Problem, Study
from .ascent import Goal, Peaks, climb, polish
from .full_model import FullModel
from .running import current
from .search import Search, goals
from .vector_files import VectorFiles

_COSTLY = 2000  # with more intervals, a reduced model first tries to do without searches


class Pinned(Study):
    """Stands in for a study where every sample is wanted at one point `t`."""

    def __init__(self, t: Array):
        super().__init__("")
        self._t = t

    def extremes(self) -> tuple[Array, Array]:
        return self._t, self._t


class SampleRanges:
    """Finds each sample's extremes, starting from the worst cases of the nominal model.

    Attributes:
        exact: Whether the patterns are proven to be the worst cases of every sample.
        monotone: Whether that rests on a proof for the samples of the study.
        patterns: The distinct `t` at which every sample is evaluated.
        frozen: The goals for which no sample gains enough by leaving the patterns to search on.
        forgone: The greatest such gain that was seen, as a share of the sample's width.
        unsettled: How many searches ended on their iteration limit.
    """

    def __init__(self, problem: Problem, study: Study, tolerance: float):
        self._inputs = inputs = problem.inputs
        self.outputs = len(problem.names)
        self.goals = goals(len(problem.names))
        self.patterns: list[Array] = []
        self._starts: dict[Goal, list[int]]
        self.unsettled = 0
        self.frozen: set[Goal] = set()
        self.forgone, self._tolerance = 0.0, tolerance
        self._accuracy = tolerance / 20
        self._kinked = [name in problem.kinked for name in problem.names]
        extremes = study.extremes() if inputs.interval_count else (inputs.midpoint,) * 2
        self.exact = extremes is not None
        self._pinned = isinstance(study, Pinned)
        self.monotone = self.exact and inputs.interval_count > 0 and not self._pinned
        if extremes:
            self._starts = {goal: [self._place(extremes[goal.sense > 0])] for goal in self.goals}
            return
        if inputs.interval_count > _COSTLY:
            self.frozen = {goal for goal in self.goals if not self._kinked[goal.output]}
        if not self._recalled():
            self._search(problem)
        self._middle = self._place(inputs.midpoint) if any(self._kinked) else 0

    def _search(self, problem: Problem) -> None:
        search, run, inputs = Search(FullModel(problem, None)), current(), self._inputs
        self._starts = {
            goal: [self._place(peak.t[0]) for peak in search.peaks(goal)[:3]] for goal in self.goals
        }
        # In a sample, another hill than the nominal one may be the highest.
        self.add_patterns(search.scanned)
        if files := self._files():
            ticket = run.save(files, np.transpose(self.patterns)[inputs.counted])
            starts = [[*own, -1, -1][:3] for own in self._starts.values()]
            run.record("search", np.r_[ticket, np.ravel(starts)])

    def _files(self) -> VectorFiles | None:
        return current().vector_files(lambda: self._inputs.places()[self._inputs.counted])

    def _recalled(self) -> bool:
        """Take the nominal search from the checkpoint, if that has it."""
        run, inputs = current(), self._inputs
        known = run.recall("search")
        if known is None or not (blocks := run.load(self._files(), [known[:2]])):
            return False
        parts = np.zeros((int(known[1]), inputs.interval_size))
        parts[:, inputs.counted] = blocks[0].T
        self.patterns = list(inputs.accumulate(parts))
        starts = known[2:].astype(int).reshape(-1, 3)
        self._starts = {
            goal: x[x >= 0].tolist() for goal, x in zip(self.goals, starts, strict=True)
        }
        return True

    def add_patterns(self, points: Sequence[Array]) -> None:
        """Try every sample at these points too."""
        for t in points:
            self._place(t)

    def _place(self, t: Array) -> int:
        for place, known in enumerate(self.patterns):
            if everywhere(self._inputs.comm, np.abs(known - t) < 1e-3):
                return place
        self.patterns.append(t)
        return len(self.patterns) - 1

    @property
    def searches(self) -> bool:
        """Whether any goal needs a search in each sample of a reduced model."""
        return not self.exact and len(self.frozen) < len(self.goals)

    def nominal(self, goal: Goal) -> Array:
        """The nominal model's worst `t` for a goal."""
        return self.patterns[self._starts[goal][0]]

    def served(self, goals: Sequence[Goal]) -> Array:
        """For the worst case of each goal, a mask of the outputs whose worst case it is."""
        outputs = np.arange(len(self._kinked))
        return np.array([self.exact | (outputs == goal.output) for goal in goals])

    def confirmed(self, full: FullModel, row: Array, t: Array, goal: Goal) -> Array:
        """One sample's outputs on the full model: at `t`, and where a search from there ends."""
        points = [t]
        rough = self._kinked[goal.output] and goal.sense < 0
        if not (self.exact or rough or goal in self.frozen):
            points.append(climb(full, self._inputs, row, t, goal, (0.0, self._accuracy)).t)
        return np.vstack([full.evaluate(row, t)[0] for t in points])

    def batch(self, model: Model) -> int:
        """How many samples to search at once, so that they fit in memory."""
        if not model.batched:
            return 1
        size = largest(self._inputs.comm, self._inputs.widest) if self.searches else 0
        return max(1, 2**22 // max(size, 2**8 if isinstance(model, FullModel) else 2**13))

    def identity(self) -> str:
        """What this search does to a sample, in words that ignore the partition."""
        goals = [(goal.output, goal.sense, goal in self.frozen) for goal in self.goals]
        if not self._pinned:
            return str(goals)
        marks = self._inputs.sum(self.patterns[0] * self._inputs.scattered(2))
        return f"{goals} at {marks[0]:.10g}, {marks[1]:.10g}"

    def __call__(self, model: Model, rows: Array) -> Array:
        """Lower and upper values, of shape (2, samples, outputs)."""
        table = self._table(model, rows)
        found = np.full((2, *table.shape[1:]), np.nan)
        for goal in self.goals:
            if self.exact:
                values = table[self._starts[goal][0], :, goal.output]
            elif goal in self.frozen and not isinstance(model, FullModel):
                values = goal.sense * np.max(goal.sense * table[..., goal.output], axis=0)
            else:
                values = goal.sense * self._best(model, rows, goal, table).height
            found[int(goal.sense > 0), :, goal.output] = values
        # An end that was not asked for repeats the other, and ends may cross by round-off.
        return np.array([np.fmin(*found), np.fmax(*found)])

    def worst(self, model: Model, rows: Array, goal: Goal) -> Array:
        """Each sample's worst `t` for a goal."""
        if self.exact:
            return np.tile(self.nominal(goal), (len(rows), 1))
        table = self._table(model, rows)
        if goal in self.frozen and not isinstance(model, FullModel):
            return np.array(self.patterns)[np.argmax(goal.sense * table[..., goal.output], axis=0)]
        return self._best(model, rows, goal, table).t

    def thaw(self, model: Model, rows: Array, goal: Goal) -> bool:
        """Search in every sample from now on, if these show that the patterns do not serve."""
        t = self.worst(model, rows, goal)
        values, slope = model.evaluate(rows, t, goal.output, goal.sense)
        slope *= goal.sense
        gains, widths = map(self._inputs.sum, (slope * ((slope > 0) - t), np.abs(slope)))
        allowed = self._tolerance * np.maximum(np.abs(values[:, goal.output]), 10 * widths)
        # A scalar interval that changes ends in a rare sample would gain much there.
        scalars = slope[:, self._inputs.scalar] * (t[:, self._inputs.scalar] - 0.5)
        if np.all(gains <= allowed) and np.all(scalars.mean(axis=0) >= 4 * scalars.std(axis=0)):
            self.forgone = max(self.forgone, np.max(gains / (widths + 1e-300)))
            return False
        self.frozen.remove(goal)
        return True

    def _table(self, model: Model, rows: Array) -> Array:
        """The outputs at every pattern, or NaN at a proven one that no goal needs."""
        needed = {self._starts[goal][0] for goal in self.goals}
        table = np.full((len(self.patterns), len(rows), len(self._kinked)), np.nan)
        for k in sorted(needed) if self.exact else range(len(table)):
            table[k] = model.evaluate(rows, self.patterns[k][None])[0]
        return table

    def _best(self, model: Model, rows: Array, goal: Goal, table: Array) -> Peaks:
        """Climb from each sample's best pattern, and from the goal's other nominal hills."""
        first = np.argmax(goal.sense * table[..., goal.output], axis=0)
        best = self._climb(model, rows, np.array([self.patterns[i] for i in first]), goal)
        places = self._starts[goal] if len(self._starts[goal]) > 1 else []
        if self._kinked[goal.output] and goal.sense > 0:  # a sample has its peak where it likes
            places = [*places, self._middle]
        for place in places:
            if len(others := np.flatnonzero(first != place)):
                peaks = self._climb(model, rows[others], self.patterns[place], goal)
                wins = peaks.height > best.height[others]
                for key in ("t", "height", "settled"):
                    getattr(best, key)[others[wins]] = getattr(peaks, key)[wins]
        self.unsettled += int(np.sum(~best.settled))
        return best

    def _climb(self, model: Model, rows: Array, start: Array, goal: Goal) -> Peaks:
        peaks = climb(model, self._inputs, rows, start, goal, (0.0, self._accuracy))
        if not model.batched and not self._kinked[goal.output]:
            return polish(model, self._inputs, rows, peaks, goal)
        return peaks
