"""The search for every output's extremes over the intervals, with random inputs held still."""

import itertools
from collections import deque

import numpy as np
from scipy import optimize

from .._parallel import everywhere
from .._typing import Array
from ..interfaces import ONE, Branches, Objective
from .local import Goal, LocalOptima, Records, ascend, polish, promised
from .nonsmooth import active_branches, flatten

_SURVEY = 8  # points spread over the box, whatever its dimension
_SCAN = 17  # points along an interval in which the output turns
_MOST_SCANS = 4
_KEPT = 24  # gradients, since ascents from several starts soon meet on one path
_FEW = 200  # up to so many intervals, a model is worth ascending from several starts


class Search(Records):
    """Ascends from several starts, and remembers the best point that any solve met. Collective.

    Args:
        accuracy: The share of a range's width to forgo, if not the default.
        watched: How many outputs, if not all, are watched for turns along scalar intervals.

    Attributes:
        scanned: Points near other hills: along intervals in which an output was seen to turn,
            and the worst cases of a maximum's active branches.
    """

    def __init__(self, model: Objective, accuracy: float | None = None, watched: int | None = None):
        super().__init__(model)
        self._inputs = model.problem.inputs
        self._multimodal = any(model.traits(name).multimodal for name in model.names)
        self.scanned: list[Array] = []
        self._kept: deque[tuple[tuple[int, int], Array, Array, Array]] = deque(maxlen=_KEPT)
        inputs, count = self._inputs, len(model.names)
        self._few = few = inputs.interval_count <= _FEW
        self._accuracy = (accuracy or (1e-10 if few else 1e-5), 1e-14)
        # The very middle may be a stationary point, or have repeated frequencies.
        self._middle = 0.5 + 0.02 * (inputs.scattered(1) - 0.5)
        self._near = np.ones(inputs.interval_size)
        self._near[inputs.scalar] = 0.125
        self._steepest = np.zeros((count, 2, len(inputs.scalar)))
        self._widths = np.zeros(count)  # of each range, to first order
        self._survey = (
            self._surveyed(watched or count)
            if few or len(inputs.scalar) or self._multimodal
            else []
        )

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        """Only without `output` is the problem sure to be left solved at `t`."""
        if output is None:
            return super().evaluate(rows, t)
        if not self._few and everywhere(self._inputs.comm, t == self._middle):
            sense = 0  # scattered cells put it on no kink, so both extremes share its gradient
        for key, point, values, gradient in self._kept:
            if key == (output, sense) and everywhere(self._inputs.comm, point == t):
                return values.copy(), gradient.copy()
        values, gradient = super().evaluate(rows, t, output, sense)
        self._kept.appendleft(((output, sense), t.copy(), values.copy(), gradient.copy()))
        scalars = gradient[0, self._inputs.scalar]  # keep the steepest rise and fall in each
        self._steepest[output] = np.maximum(self._steepest[output], [scalars, -scalars])
        width = self._inputs.sum(np.abs(gradient))[0]
        self._widths[output] = max(self._widths[output], width)
        return values, gradient

    def _surveyed(self, watched: int) -> list[tuple[Array, Array]]:
        """Solve at two corners and a Latin hypercube, and for a black box at all of few corners."""
        inputs, count = self._inputs, self._inputs.interval_count
        size = _SURVEY if self._few else _SURVEY // 4
        ranks = inputs.scattered(size).argsort(axis=0)
        points = np.vstack([np.outer([0, 1], np.ones(inputs.interval_size)), (ranks + 0.5) / size])
        survey = []
        for t in points[:, None]:
            survey.append((t, self.evaluate(ONE, t)[0][0]))
            for output in range(watched if len(inputs.scalar) else 0):
                self.evaluate(ONE, t, output)
        if self._multimodal:  # from the softest to the stiffest model, past every resonance
            for t in self._sweeps():
                survey.append((t, self.evaluate(ONE, t)[0][0]))
                self.scanned.append(t[0])
        if self.effort and 2**count <= 2 * self.effort:
            corners = np.array(list(itertools.product((0.0, 1.0), repeat=count)))[
                :, inputs.numbering
            ]
            survey += [(t, self.evaluate(ONE, t)[0][0]) for t in corners[:, None]]
            self.scanned += list(corners) if count <= 3 else []
        return survey

    def _sweeps(self) -> Array:
        """Points along the diagonal, and along each parameter's intervals with the rest held."""
        inputs = self._inputs
        lines = np.full((1 + min(len(inputs.with_intervals), 4), 17, inputs.interval_size), 0.5)
        lines[0] = steps = np.linspace(0, 1, 17)[:, None]
        for line, p in zip(lines[1:], inputs.with_intervals, strict=False):
            line[:, inputs.columns(p)] = steps
        return np.concatenate(lines[: 1 if len(lines) == 2 else None])[:, None]

    def _explore(self, goal: Goal) -> Array:
        """The best point that DIRECT, a global search that needs no gradients, comes upon."""
        count, numbering = self._inputs.interval_count, self._inputs.numbering
        points = []

        def depth(x: Array) -> float:
            t = x[None, numbering]
            points.append((-goal.sense * self.evaluate(ONE, t)[0][0, goal.output], t))
            return points[-1][0]

        budget = self.effort * min(count, 8)
        optimize.direct(depth, [(0, 1)] * count, maxfun=budget, locally_biased=False, eps=1e-6)
        return min(points, key=lambda point: point[0])[1]

    def improve(self, goal: Goal) -> LocalOptima:
        """Ascend only from the best point that the other searches met."""
        return self._ascend(self.records[goal][1][None], goal)

    def peaks(self, goal: Goal) -> list[LocalOptima]:
        """The distinct local extremes that were found, the best first."""
        found = [self._ascend(self._middle, goal)]
        ranked = sorted(self._survey, key=lambda point: -goal.sense * point[1][goal.output])
        found += [self._ascend(t, goal, self._near) for t, _ in ranked[: 2 if self._few else 1]]
        if self.effort and self._inputs.interval_count <= 30:
            found.append(self._ascend(self._explore(goal), goal, 0.01))
        rise, fall = self._steepest[goal.output]
        turning = np.minimum(rise, fall)
        for place in np.argsort(-turning, kind="stable")[:_MOST_SCANS]:
            # One of hundreds of members may turn a little as the others move; a scan is no help.
            if turning[place] > 0.02 * self._widths[goal.output]:
                found += self._scan(self._inputs.scalar[place], goal)
        found += self._off_plateaus(max(found, key=lambda optimum: optimum.objective[0]), goal)
        branches = self.traits(self.names[goal.output]).branches
        if branches and goal.along(branches) > 0:
            found += self._other_crests(branches, goal)
        top = max(optimum.objective[0] for optimum in found)
        tied = top - 1e-12 * abs(top)  # of equal ones, the first stays first on any partition
        found.sort(key=lambda optimum: -min(optimum.objective[0], tied))
        if self.records[goal][0] > found[0].objective[0] + found[0].slack[0] + top - tied:
            found.insert(0, self._ascend(self.records[goal][1][None], goal, self._near))
        if branches and goal.along(branches) < 0:
            found[0] = flatten(self, branches, goal, 1e-6 if self._few else 2e-3)
        else:
            found[0] = polish(self, self._inputs, ONE, found[0], goal)
        distinct: list[LocalOptima] = []
        for optimum in found:
            moves = (np.abs(optimum.t - other.t)[0, self._inputs.scalar] for other in distinct)
            if all(move.max(initial=0) > 0.1 for move in moves):
                distinct.append(optimum)
        return distinct

    def _ascend(self, start: Array, goal: Goal, reach: Array | float = 1.0) -> LocalOptima:
        return ascend(self, self._inputs, ONE, start, goal, self._accuracy, reach)

    def _other_crests(self, branches: Branches, goal: Goal) -> list[LocalOptima]:
        """Ascend from the worst cases of the leading branches, in the middle and at the best."""
        found = []
        middle = goal.sense * self.evaluate(ONE, self._middle)[0][0, goal.output]
        for t in (self._middle, self.records[goal][1][None]):
            for corner in active_branches(self, branches, t):
                if self._few or not self._hopeless(corner, goal, middle):
                    found.append(self._ascend(corner, goal))
                    corner = found[-1].t
                self.scanned.append(corner[0])
        return found

    def _hopeless(self, t: Array, goal: Goal, middle: float) -> bool:
        """Whether a point is below the middle, and its gradient promises less than the record."""
        values, gradient = self.evaluate(ONE, t, goal.output, goal.sense)
        objective = goal.sense * values[0, goal.output]
        promise = promised(self._inputs, goal.sense * gradient, t)[0]
        return objective < middle and objective + promise < self.records[goal][0]

    def _off_plateaus(self, best: LocalOptima, goal: Goal) -> list[LocalOptima]:
        """Try the ends of the intervals that have no effect so far, as below a threshold."""
        found = []
        for end in (0.0, 1.0):
            t = np.where(best.level, end, best.t)
            if everywhere(self._inputs.comm, t == best.t):
                continue
            change = goal.sense * self.evaluate(ONE, t)[0][0, goal.output] - best.objective[0]
            if abs(change) > best.slack[0] + 1e-9 * abs(best.objective[0]):
                found.append(self._ascend(t, goal))
                self.scanned.append(found[-1].t[0])
        return found

    def _scan(self, column: int, goal: Goal) -> list[LocalOptima]:
        """Walk along one scalar interval from the best point, and ascend its highest hills."""
        line = np.tile(self.records[goal][1], (_SCAN, 1))
        line[:, column] = np.linspace(0, 1, _SCAN)
        self.scanned += list(line[::2])
        objectives = goal.sense * np.array(
            [self.evaluate(ONE, t[None])[0][0, goal.output] for t in line]
        )
        padded = np.r_[-np.inf, objectives, -np.inf]
        hills = np.flatnonzero((objectives > padded[:-2]) & (objectives >= padded[2:]))
        highest = hills[np.argsort(-objectives[hills], kind="stable")[:3]]
        reach = np.where(self._near < 1, 0.5 / _SCAN, 1.0)
        return [self._ascend(line[[i]], goal, reach) for i in highest]
