"""The range of each output over the intervals."""

from dataclasses import replace

import numpy as np

from .._checks import one_of, positive
from .._progress import progress
from .._typing import Array
from ..interfaces import ONE, Approximation, Caution, Decomposition, Problem, RandomResponse
from ..parameters.inputs import Inputs
from ..propagation.full_order import FullOrderModel
from ..results.bounds import Bound, Bounds
from ..results.interval import Interval
from ..runtime.lifecycle import analysing
from ..search.local import Goal, goals
from ..search.multistart import Search
from .subdivision import WIDE, divisible, tightened
from .worst_cases import WorstCases

# A proof and a solve may disagree by this share of the output through round-off alone.
_ROUND_OFF = 1e-10
_SOLVER_ERROR = 1e-5
_MOST_PARTS = 2000  # of the box, for each end of each output
_FEW, _USUAL_PARTS, _USUAL_GAP = 4, 10, 0.02  # intervals, which are subdivided a little unasked

Found = tuple[dict[str, Bound], dict[Goal, Array]]


def bounds(problem: Problem, method: str = "auto", *, tolerance: float | None = None) -> Bounds:
    """The range of each output over the intervals, with random inputs at their means. Collective.

    Where the problem is proven monotone, two solves give the exact range. Otherwise a gradient
    search gives values that the model attains, and a proof, where one applies, encloses them.
    For a random vibration, `method="irse"` gives the estimate of the explicit series instead.

    With a few intervals that are single numbers, the box is subdivided until each proven range is
    at most the share `tolerance` wider than the attained one.
    """
    tolerance = None if tolerance is None else positive(tolerance, "tolerance")
    if one_of(method, ("auto", "irse"), "method") == "irse":
        if tolerance:
            raise ValueError("method='irse' proves nothing, so it takes no tolerance.")
        return _by_series(problem)
    with analysing(problem) as run:
        inputs = problem.inputs
        model, decomposition = FullOrderModel(problem, None), problem.study(None)
        extremes = decomposition.extremes() if inputs.interval_count else (inputs.midpoint,) * 2
        if extremes:
            del decomposition  # it holds every cell's matrices, and the solves need the room
            method, (outputs, worst) = "monotone", _at_extremes(model, extremes)
            notes = ["Exact: every output is proven monotone in every interval."]
        else:
            method, (outputs, worst) = "search", _searched(model, decomposition, tolerance)
            notes = ["Attained: the true range holds lower and upper, and lies within any outer."]
            if any(bound.outer is None for bound in outputs.values()):
                notes.append(f"Where outer is none there is no proof: {decomposition.obstacle}.")
        if isinstance(problem, Approximation):
            outputs, notes = _solved_again(problem, outputs, worst)
            notes += problem.describe()
        outputs = {name: _widened(x, problem.solver_error(name)) for name, x in outputs.items()}
    if not run.proofs_hold:
        outputs = {name: replace(bound, outer=None) for name, bound in outputs.items()}
        notes = ["Attained, with no proof: the true range may be wider."]
    elif extremes and not all(bound.exact for bound in outputs.values()):
        notes = [
            "Every output is proven monotone in every interval. Outer adds the solver's error."
        ]
    if tolerance:
        run.heed(_missed(outputs, tolerance, inputs))
    return Bounds(
        outputs=outputs,
        method=method,
        cases=WorstCases(problem, lambda goal, _: (None, worst[goal])),
        **run.facts(notes, inputs.with_intervals),
    )


def _missed(outputs: dict[str, Bound], tolerance: float, inputs: Inputs) -> list[Caution]:
    wide = {k: x.gap for k, x in outputs.items() if x.gap is None or x.gap > tolerance}
    if not wide:
        return []
    name, gap = next(iter(wide.items()))
    cause = f"{_MOST_PARTS} parts of the box were not enough"
    if gap is None:
        cause = "it has no proof"
    elif any(p.cellwise or not p.increasing for p in inputs.with_intervals):
        cause = "only variables and tagged fields with plain intervals can be subdivided"
    return [Caution(f"The proof of {name!r} is not within the tolerance: {cause}.")]


def _widened(bound: Bound, error: float) -> Bound:
    """Take a solver error into the enclosure, unless it is too small to show in the table."""
    if bound.outer is None or error <= _SOLVER_ERROR * max(map(abs, bound)):
        return bound
    return replace(bound, outer=Interval(bound.outer.lower - error, bound.outer.upper + error))


def _by_series(problem: Problem) -> Bounds:
    with analysing(problem) as run:
        if not isinstance(problem, RandomResponse):
            raise ValueError(
                "method='irse' is for a RandomVibrationProblem. Use the default method."
            )
        ends = problem.explicit_bounds()
    note = "Estimated by a truncated series, which does not enclose the true range."
    return Bounds(
        outputs={k: Bound(float(a), float(b), None, estimated=True) for k, (a, b) in ends.items()},
        method="irse",
        **run.facts([note], problem.inputs.with_intervals),
    )


def _solved_again(
    problem: Approximation, predicted: dict[str, Bound], worst: dict[Goal, Array]
) -> tuple[dict[str, Bound], list[str]]:
    """What the model itself gives at a surrogate's worst cases."""
    outputs, notes = {}, ["Attained on the model, at the worst cases that the surrogate found."]
    for k, (name, bound) in enumerate(predicted.items()):
        ends = {goal: problem.verify(None, worst[goal])[name] for goal in (Goal(k, -1), Goal(k, 1))}
        low, high = sorted(ends, key=ends.__getitem__)
        worst[Goal(k, -1)], worst[Goal(k, 1)] = worst[low], worst[high]
        outputs[name] = Bound(ends[low], ends[high], None, bound.converged)
        notes.append(f"For {name}, the surrogate itself gave {Interval(*bound):.6g}.")
    return outputs, notes


def _at_extremes(model: FullOrderModel, extremes: tuple[Array, Array]) -> Found:
    names = model.problem.names
    # An output that the intervals do not move may differ in its last digits.
    ends = np.sort([model.evaluate(ONE, t[None])[0][0] for t in extremes], axis=0).T.tolist()
    outputs = {name: Bound(a, b, Interval(a, b)) for name, (a, b) in zip(names, ends, strict=True)}
    return outputs, {goal: extremes[goal.sense > 0] for goal in goals(len(names))}


def _searched(
    model: FullOrderModel, decomposition: Decomposition, tolerance: float | None
) -> Found:
    names, search = model.problem.names, Search(model)
    settled, proven = {}, {}
    with progress(2 * len(names), "bounds") as bar:
        for goal in goals(len(names)):
            settled[goal] = bool(search.peaks(goal)[0].settled[0])
            proven[goal] = decomposition.enclose(
                names[goal.output], goal.sense, search.records[goal][1]
            )
            bar.update()
    for goal, limit in proven.items():
        if limit is not None:
            proven[goal] = _subdivided(search, decomposition, goal, limit, tolerance)
    outputs = {}
    for output, name in enumerate(names):
        down, up = Goal(output, -1), Goal(output, 1)
        attained = Interval(0.0 - search.records[down][0], search.records[up][0])
        outer = _outer(
            name,
            attained,
            proven[down],
            proven[up],
            decomposition.noise.get(name, 0.0) + 3 * model.problem.solver_error(name),
        )
        outputs[name] = Bound(attained.lower, attained.upper, outer, settled[down] and settled[up])
    return outputs, {goal: t for goal, (_, t) in search.records.items()}


def _subdivided(
    search: Search, decomposition: Decomposition, goal: Goal, limit: float, tolerance: float | None
) -> float:
    inputs, name = search.problem.inputs, search.names[goal.output]
    count = len(looseness := divisible(inputs, decomposition))
    hopeful = count == inputs.interval_count <= _FEW or max(looseness.values(), default=0) > WIDE
    if not count or not (tolerance or (hopeful and not search.traits(name).branches)):
        return limit
    most = _MOST_PARTS if tolerance and count == inputs.interval_count else _USUAL_PARTS
    ends = [search.records[Goal(goal.output, sense)][0] for sense in (-1, 1)]
    gap = 0.499 * (tolerance or _USUAL_GAP) * sum(ends) + _ROUND_OFF * max(map(abs, ends))
    gap = max(gap, decomposition.noise.get(name, 0.0))
    return goal.sense * tightened(search, decomposition, goal, goal.sense * limit, gap, most)


def _outer(
    name: str, attained: Interval, low: float | None, high: float | None, noise: float
) -> Interval | None:
    if low is None or high is None:
        return None
    size = max(*map(abs, attained), abs(low), abs(high))
    below, above = attained.lower - low, high - attained.upper
    if min(below, above) < -_SOLVER_ERROR * size - noise:
        raise RuntimeError(
            f"The solves of {name!r} reach {attained:.8g}, outside the proven [{low:.8g}, "
            f"{high:.8g}]. They are too inexact: tighten petsc_options, or check the conditioning."
        )
    return Interval(
        low if below > _ROUND_OFF * size else attained.lower,
        high if above > _ROUND_OFF * size else attained.upper,
    )
