"""Reliability indices of components: from two moments, and from design points (FORM)."""

import numpy as np

from ..._typing import Array
from ...interfaces import ONE, Objective
from ...propagation.extremes import ExtremeFinder, extreme_finder
from ...propagation.full_order import FullOrderModel
from ...propagation.recorded import Recorded
from ...results.interval import Interval
from ...runtime.jobs import Solved, amend
from ...runtime.run import Run
from ...search.local import Goal
from ...search.multistart import Search
from ..moments import expanded
from ..moments.perturbation import FirstOrder
from .limit_state import LimitState

_REMOTE = 8  # standard deviations, for a probability below 1e-15
_CERTAIN = 1e8  # an index that stands for no scatter at all


def second_moment(state: LimitState, run: Run) -> list[Interval]:
    """The range of each margin's mean over its standard deviation."""
    found, search = [], None
    for k, item in enumerate(expanded(state, run).values()):
        ratios = [m / s if s else np.copysign(np.inf, m) for m in item.mean for s in item.std]
        if item.std.width and item.mean.width:  # their extremes need not lie together
            search = search or Search(Recorded(_Ratios(state), run.scope("ratios")))
            for goal in Goal(k, -1), Goal(k, 1):
                search.peaks(goal)
            ratios = [sense * search.records[Goal(k, sense)][0] for sense in (-1, 1)]
            ratios = [x if abs(x) < _CERTAIN else np.copysign(np.inf, x) for x in ratios]
        found.append(Interval(min(ratios), max(ratios)))
    return found


class _Ratios(Objective):
    """The first-order means over the standard deviations, as functions of the intervals."""

    def __init__(self, state: LimitState):
        self.problem, self.names, self._moments = state, state.names, FirstOrder(state)
        self.effort = self._moments.effort

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        count = len(self.names)
        values, slope = self._moments.evaluate(rows, t, output)
        mean = values[:, :count]
        std = np.sqrt(values[:, count : 2 * count] + (mean / _CERTAIN / 10) ** 2 + 1e-100)
        if output is not None:
            widening = self._moments.evaluate(rows, t, count + output)[1]
            slope = (slope - widening * mean[0, output] / (2 * std[0, output] ** 2)) / std[
                0, output
            ]
        return mean / std, slope


def design_point(
    state: LimitState, worst: "Worst", start: Array, run: Run, steps: int = 200
) -> tuple[Array, Array]:
    """The point of the limit state nearest the origin, and the margin's gradient there.

    It is the Hasofer-Lind-Rackwitz-Fiessler iteration, with a line search on a merit function.
    """

    def linearised(x: Array) -> tuple[float, Array]:
        model = FullOrderModel(state, x[None])

        def work(_: Array) -> Array:
            return np.hstack(
                [part.ravel() for part in model.random_gradients(0, worst(model), [0])]
            )[None]

        solved = Solved(state, model, searched=worst.searches)
        try:
            (found,) = run.map("linearised", work, x[None], 1 + len(x), solved=solved)
        except (ValueError, RuntimeError) as error:
            if (distance := np.linalg.norm(x)) > _REMOTE:
                words = f"FORM went {distance:.0f} standard deviations out, and the model failed: "
                amend(error, words, " So remote a failure is negligible. Use method='auto'.")
            raise
        return found[0], found[1:]

    x, (g, slope) = start, linearised(start)
    if np.linalg.norm(slope) <= 1e-8 * abs(g):  # as at the centre of a symmetric margin
        x = start + 0.1 * np.random.default_rng(0).standard_normal(len(start))
        g, slope = linearised(x)
    for _ in range(steps):
        if not (size := np.linalg.norm(slope)) > 1e-12 * abs(g):
            break
        step = slope * (slope @ x - g) / size**2 - x
        if np.linalg.norm(step) < 1e-4:
            return x + step, slope
        penalty = 2 * max(np.linalg.norm(x), np.linalg.norm(x + step)) / size
        step *= min(1, 3 / np.linalg.norm(step))
        for _ in range(8):
            trial, (value, trial_slope) = x + step, linearised(x + step)
            if trial @ trial / 2 + penalty * abs(value) < x @ x / 2 + penalty * abs(g):
                break
            step /= 2
        x, g, slope = trial, value, trial_slope
    raise RuntimeError(
        f"FORM did not converge to a design point of {state.failure}. Use method='auto'."
    )


class Worst:
    """Gives the `t` at which to take a sample: a fixed one, or its own worst case for a goal."""

    def __init__(self, where: Array | tuple[ExtremeFinder, Goal]):
        self._where = where
        self._latest: Array | None = None
        self.searches = isinstance(where, tuple) and not where[0].exact

    def __call__(self, model: FullOrderModel) -> Array:
        if isinstance(self._where, tuple):
            self._latest = self._where[0].worst(model, ONE, self._where[1])[0]
            return self._latest
        return self._where

    def latest(self, state: LimitState, xi: Array) -> Array:
        """The last that it gave. If a checkpoint has spared it all, that of this sample."""
        return self(FullOrderModel(state, xi[None])) if self._latest is None else self._latest


def form(state: LimitState, run: Run, per_sample: bool) -> list[tuple[float, Array, Array]]:
    """A component's least and greatest index, each with the unit normal to safety, and its `t`."""
    origin, inputs = np.zeros(state.inputs.random_size), state.inputs
    if per_sample or not inputs.interval_count:
        finder = extreme_finder(state, state.study(None), 1e-7, run)
        places = [Worst((finder, Goal(0, sense))) for sense in (-1, 1)]
    else:
        search = Search(Recorded(_Index(state, run.unrecorded()), run))
        places = [Worst(search.peaks(Goal(0, sense))[0].t[0]) for sense in (-1, 1)]
    found = []
    for k, worst in enumerate(places[: 2 if inputs.interval_count else 1]):
        x, slope = design_point(state, worst, origin, run.scope(f"{per_sample} {k}"))
        normal = slope / np.linalg.norm(slope)
        found.append((float(-normal @ x), normal, worst.latest(state, x)))
    return [found[0], found[-1]]


class _Index(Objective):
    """The index as a function of the intervals. Its gradient is the margin's, over its slope."""

    names = ("index",)

    def __init__(self, state: LimitState, run: Run):
        self._run = run
        self.problem = self._state = state
        self._x = np.zeros(state.inputs.random_size)

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        self._x, slope = design_point(self._state, Worst(t[0]), self._x, self._run)
        size = np.linalg.norm(slope)
        gradient = FullOrderModel(self._state, self._x[None]).evaluate(ONE, t, output)[1]
        return np.full((1, 1), -slope @ self._x / size), gradient / size
