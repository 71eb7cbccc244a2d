"""The range of the chance that a random vibration stays below a barrier."""

from typing import Any

import numpy as np

from .._checks import one_of, positive
from .._parallel import everywhere
from .._typing import Array
from ..interfaces import ONE, Objective, Problem, RandomResponse
from ..results.passage import Crossings, FirstPassage
from ..runtime.lifecycle import analysing
from ..search.local import Goal, ascend
from ..search.multistart import Search


def first_passage(
    problem: Problem,
    name: str,
    barrier: float | tuple[float, float],
    duration: float,
    *,
    two_sided: bool = False,
    crossings: str = "poisson",
    method: str = "auto",
) -> FirstPassage:
    """The range of the reliability, with random parameters at their means. Collective.

    Args:
        problem: A `RandomVibrationProblem`.
        name: One of the names in its `outputs`.
        barrier: The level to stay below, or with `two_sided` the magnitude. A pair of a lower and
            an upper level is to be stayed between.
        duration: The time for which to stay.
        crossings: "poisson" takes them as independent. "vanmarcke" corrects for their clumping.
        method: "auto" gives values that a gradient search attains. "irse" gives first-order
            estimates by the explicit series.
    """
    clumped = one_of(crossings, ("poisson", "vanmarcke"), "crossings") == "vanmarcke"
    rule = Crossings(positive(duration, "duration"), bool(two_sided), clumped)
    rule, distance = rule.between(barrier)
    if not np.isfinite(distance):
        raise ValueError(f"barrier must be a finite number, not {barrier!r}.")
    one_of(method, ("auto", "irse"), "method")
    with analysing(problem) as run:
        if not isinstance(problem, RandomResponse):
            raise TypeError(
                "first_passage takes a RandomVibrationProblem. For a transient peak, use "
                "reliability."
            )
        inputs = problem.inputs
        problem.study(None)
        model, deviations = _Risk(problem, name, rule, float(distance)), None
        importance = _importance(model)
        if method == "irse":
            nominal, deviations = model.states[0], _deviations(problem, name)
            moves = np.sign(deviations @ rule.slopes(nominal, distance)) @ deviations
            model.states += [nominal - moves, nominal + moves]
            notes = ["Estimated to first order: this does not enclose the true range."]
        else:
            notes = [
                "Attained by a search, and not proven. The crossing formula is itself an estimate."
            ]
            if inputs.interval_count and not _search(model):
                notes.append("A search ended on its iteration limit.")
    if inputs.random_size:
        notes.append("Random parameters are at their means.")
    return FirstPassage(
        method="irse" if method == "irse" else "search",
        **run.facts(notes, inputs.with_intervals),
        name=name,
        barrier=float(distance) if distance is barrier else tuple(map(float, barrier)),  # type: ignore[arg-type]
        crossings=rule,
        importance=importance,
        states=np.array(model.states),
        deviations=deviations,
    )


def _importance(model: "_Risk") -> dict[str, Any]:
    """Solve at the middle. With L = exp(−count), |∂L|/L is the count times its relative slope."""
    inputs, rule = model.problem.inputs, model.rule
    slope = model.evaluate(ONE, inputs.midpoint[None], 0)[1][0]
    count = np.exp(rule.log_count(model.states[0], model.barrier))
    shares = 50 * count * np.abs(slope) * (rule.clearance(model.states[0], model.barrier) > 0)
    return {p.name: _summed(inputs, p, shares) for p in inputs.with_intervals}


def _deviations(problem: Any, name: str) -> Array:
    """How far half of each interval moves the nominal state, one row each."""
    problem.explicit_states()  # refuses what the series cannot do
    inputs = problem.inputs
    gradients = (problem.state_gradient(name, w, inputs.with_intervals) for w in np.eye(4))
    slopes = np.vstack([inputs.pullback(None, inputs.midpoint[None], g) for g in gradients])
    rows = [inputs.sum(slopes * (inputs.numbering == i)) / 2 for i in range(inputs.interval_count)]
    return np.vstack(rows or [np.zeros(4)])


def _summed(inputs: Any, p: Any, shares: Array) -> Any:
    if p.cellwise:
        return float(inputs.comm.allreduce(shares[inputs.columns(p)][: p.cells.owned].sum()))
    own = shares[inputs.columns(p)]
    return own if len(own) > 1 else float(own[0])


def _search(model: "_Risk") -> bool:
    """Find the worst cases at the barrier, and go on from them at a low and a high fractile."""
    search = Search(model, 1e-6)
    peaks = {goal: search.peaks(goal)[0] for goal in (Goal(0, -1), Goal(0, 1))}
    for p in (0.05, 0.99):
        model.barrier = model.rule.fractile(model.states[0], p)
        for goal, peak in peaks.items():
            ascend(model, model.problem.inputs, ONE, peak.t, goal, (1e-4, 0.0))
    return all(peak.settled[0] for peak in peaks.values())


class _Risk(Objective):
    """The logarithm of the expected crossings, which unlike the reliability never levels off."""

    names = ("risk",)

    def __init__(self, problem: Any, name: str, rule: Crossings, barrier: float):
        self.problem = self._problem = problem
        self._name, self.rule, self.barrier = name, rule, barrier
        self.states: list[Array] = []
        self._t = np.full(problem.inputs.interval_size + 1, np.nan)

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        problem, inputs = self._problem, self.problem.inputs
        if not everywhere(inputs.comm, np.array_equal(t[0], self._t)):
            inputs.set(None, t[0])
            problem.solve()
            self._t, self.states = t[0].copy(), [*self.states, problem.state(self._name)]
        state = self.states[-1]
        risk = self.rule.log_count(state, self.barrier)
        weights = self.rule.slopes(state, self.barrier)
        if (beta := self.rule.clearance(state, self.barrier)) <= 0:  # certain failure: seek safety
            side = np.sign(state[0] - self.rule.centre) if self.rule.two_sided else 1
            risk = 1e3 - beta
            weights = np.array([side / np.sqrt(state[1]), beta / (2 * state[1]), 0, 0])
        if output is None:
            return np.full((1, 1), risk), np.empty((1, 0))
        gradient = problem.state_gradient(self._name, weights, inputs.with_intervals)
        return np.full((1, 1), risk), inputs.pullback(None, t, gradient)
