"""The range of each output's mean and standard deviation over the intervals."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import qmc

from ..._caller import warn
from ..._checks import one_of, positive, whole_number
from ..._progress import progress
from ..._typing import Array
from ...interfaces import ONE, Objective, Problem
from ...propagation.evaluator import Evaluator
from ...propagation.extremes import takes_grid
from ...propagation.full_order import FullOrderModel
from ...propagation.recorded import Recorded
from ...propagation.sampling_rules import standard_normal
from ...propagation.truncation import check_outputs
from ...results.files import PathLike
from ...results.interval import Interval
from ...results.moments import Moment, Moments
from ...results.pbox import PBox
from ...runtime.ensemble import Ensemble
from ...runtime.lifecycle import analysing, policy, unused
from ...runtime.run import Run
from ...search.local import Goal, Records, ascend, goals
from ...search.multistart import Search
from ..worst_cases import CriticalCases
from .blind_spots import missed_along_lines, missed_at_random, moves_far_out
from .corners import settled_at_corners
from .covariances import deferred
from .objectives import Integrated, Statistics, Unbounded
from .perturbation import FirstOrder, SecondOrder
from .quadrature import node_count, quadrature

_MOST_NODES = 200_000
_AFFORDABLE_NODES = 5000
_POOR = 0.3
_FEW_OUTPUTS = 6  # whose covariances cost less than their own moments
_OPTIONS = {
    "perturbation": (),
    "chaos": ("tolerance",),
    "sampling": ("samples", "points", "seed", "rule", "tolerance"),
    "pod-kriging": ("samples", "points", "seed", "rule", "tolerance"),
}


@dataclass(frozen=True)
class Found:
    """What a method gives: the extremes of a model's statistics, and any p-boxes."""

    model: Statistics
    records: dict[Goal, tuple[float, Array]]
    notes: list[str]
    boxes: dict[str, PBox] = field(default_factory=dict)


def moments(
    problem: Problem,
    method: str = "perturbation",
    order: int = 1,
    *,
    ensemble: Ensemble | None = None,
    checkpoint: PathLike | None = None,
    unsolved: str = "raise",
    covariances: bool | None = None,
    **options: Any,
) -> Moments:
    """The range of each output's mean and standard deviation, and of covariances. Collective.

    An interval is one fixed, unknown value. All ranges are estimated.

    Args:
        problem: Any problem.
        method: "perturbation" expands about the means of the random inputs. "chaos" integrates by
            Gaussian quadrature. Both search the intervals. "sampling" is the plain double loop.
            "pod-kriging" interpolates whole samples between a few interval points.
        order: That of the perturbation, 1 or 2, or the least order of the chaos.
        ensemble: Groups of ranks that share out the samples.
        checkpoint: A file that keeps the finished samples, from which a run resumes.
        unsolved: As in `sample`. One widened sample leaves the moments unbounded.
        covariances: Whether to search for their ranges, at a cost that grows with the square of
            the outputs. By default, with many outputs on one rank, that waits until one is read.
        **options: `tolerance` (1e-5) is the change at which the chaos stops raising its order,
            and the error allowed in a reduced model. The double loop takes `samples` (1024)
            random samples, by `rule` and `seed`, at each of `points` (32) interval points.
            POD-Kriging takes the same, and stops at a leave-one-out error of `tolerance` (3e-3).
    """
    one_of(method, _OPTIONS, "method")
    order = whole_number(order, "order")
    if unknown := [key for key in options if key not in _OPTIONS[method]]:
        raise TypeError(f"The method {method!r} has no option {unknown[0]!r}.")
    if order > {"perturbation": 2, "chaos": order}.get(method, 1):
        raise ValueError(f"The method {method!r} has no order {order}. Use method='chaos'.")
    settings = {
        "method": method,
        "seed": options.get("seed", 0),
        "tolerance": options.get("tolerance"),
    }
    policy(unsolved)
    offered = None if method == "perturbation" else unsolved
    with analysing(problem, ensemble, checkpoint, offered, analysis="moments", **settings) as run:
        inputs = problem.inputs
        searches = method in ("perturbation", "chaos") and inputs.interval_count > 0
        # On several ranks, a later search would hang a program that reads on one rank only.
        later = covariances is None and inputs.comm.size == 1 and len(problem.names) > _FEW_OUTPUTS
        paired = not searches or (covariances is not False and not later)
        try:
            found, left_out = _found(run, method, order, paired, options), []
            outputs, critical = _ranges(found)
        except Unbounded as error:
            found, left_out = None, error.args[0]
            outputs, critical = _unbounded(problem.names), {}
        if found:
            check_outputs(run, np.array([x.std.upper for x in outputs.values()]))
        notes = [*(found.notes if found else []), *problem.describe()]
        notes += [] if offered else unused(method, ensemble, unsolved)
    if found and not paired and later:
        in_full = partial(moments, problem, method, order, covariances=True, **options)
        outputs = deferred(problem, outputs, in_full)
    elif found and not paired:
        outputs = {k: replace(x, covariance={k: x.covariance[k]}) for k, x in outputs.items()}
    return Moments(
        outputs=outputs,
        method=method,
        seed=settings["seed"] if "seed" in _OPTIONS[method] else None,
        cases=CriticalCases(problem, critical) if found else None,
        **run.facts(notes, unsolved=left_out),
    )


def expanded(problem: Problem, run: Run) -> dict[str, Moment]:
    """The first-order means and standard deviations of a problem, as a part of another's run."""
    found = _perturbation(problem, run, 1, paired=False)
    return _ranges(found)[0]


def _found(run: Run, method: str, order: int, paired: bool, options: dict[str, Any]) -> Found:
    if method == "perturbation":
        return _perturbation(run.problem, run, order, paired)
    if method == "chaos":
        return _chaos(run, order, paired, **options)
    return (_double_loop if method == "sampling" else _pod_kriging)(run, **options)


def _searched(
    rough: Objective, fine: Objective, paired: bool, notes: list[str], cheapest: Objective | None
) -> dict[Goal, tuple[float, Array]]:
    """Search a cheap model from many starts, and finish each extreme on the accurate one.

    A survey of the `cheapest` model, if there is one, may make that needless.
    """
    inputs, own = fine.problem.inputs, 2 * len(fine.problem.names)  # the means and the variances
    wanted = goals(len(fine.names) if paired else own)
    records = Records(fine)
    if not inputs.interval_count:
        records.evaluate(ONE, inputs.midpoint[None])
        return records.records
    if cheapest:
        found = settled_at_corners(records if cheapest is fine else cheapest, records, wanted)
        if not (wanted := [goal for goal in wanted if goal not in found]):
            return records.records
    search, settled = Search(records if rough is fine else rough, watched=own), True
    with progress(len(wanted), "moments") as bar:
        for goal in wanted:
            peak = search.peaks(goal)[0] if goal.output < own else search.improve(goal)
            settled &= bool(peak.settled[0])
            bar.update()
    if not settled:
        notes.append("A search ended on its iteration limit.")
    for goal in wanted if rough is not fine else ():
        if goal.output < own:
            ascend(records, inputs, ONE, search.records[goal][1], goal, (1e-5, 1e-7), 0.25)
        else:
            records.evaluate(ONE, search.records[goal][1][None])
    return records.records


def _perturbation(problem: Problem, run: Run, order: int, paired: bool) -> Found:
    problem.study(None)  # refuses intervals that make a stiffness negative
    size, count = problem.inputs.random_size, len(problem.names)
    numbers = 16.0 * count * size**order + 4.0 * size**2 * (order > 1)
    run.require_memory(numbers, f"An expansion in {size} random numbers", "Use method='sampling'.")
    model = FirstOrder(problem) if order == 1 else SecondOrder(problem)
    fine = Recorded(model, run.scope(f"order {order}"))
    first = fine if order == 1 else Recorded(FirstOrder(problem), run.scope("order 1"))
    rough, cheapest = first if size > 3 else fine, first if takes_grid(problem, run) else None
    notes = [f"Estimated: these are the moments of an expansion of order {order} about the means."]
    records = _searched(rough, fine, paired, notes, cheapest)
    for k, name in enumerate(problem.names if size else ()):
        (misfit,) = run.numbers(f"misfit {order} {k}", partial(_misfit, model, records, k))
        if np.isnan(misfit):
            notes.append(
                f"The expansion of {name!r} is poor: it cannot see the changes further out. Use "
                "method='chaos', or for a flag or a clipped value 'sampling' or reliability."
            )
            warn(notes[-1])
        elif misfit > _POOR:
            notes.append(
                f"The expansion of {name!r} is poor: check solves differ from it by {misfit:.2g} "
                "standard deviations. Use method='chaos' or 'sampling'."
            )
            warn(notes[-1])
    return Found(model, records, notes)


def _misfit(model: FirstOrder, records: dict[Goal, tuple[float, Array]], k: int) -> Array:
    """The worse at the two extremes of an output's variance, or NaN if it cannot be judged."""
    least, greatest = (records[Goal(model.count + k, sense)] for sense in (-1, 1))
    if _is_blind(model.problem, k, *greatest):
        return np.full(1, np.nan)
    return np.full(1, max(model.misfit(t, k) for _, t in (least, greatest)))


def _is_blind(problem: Problem, k: int, variance: float, t: Array) -> bool:
    """Whether an output seems certain near the means, and is not so further out."""

    def outputs(xi: Array) -> Array:
        return FullOrderModel(problem, xi).evaluate(np.arange(len(xi)), t[None])[0][:, [k]]

    return variance == 0 and bool(moves_far_out(outputs, problem.inputs.random_size)[0])


def _chaos(run: Run, order: int, paired: bool, tolerance: float = 1e-5) -> Found:
    inputs = run.problem.inputs
    size = inputs.random_size
    if node_count(size, order) > _MOST_NODES:
        raise ValueError(
            f"A quadrature of order {order} over {size} random numbers is too large: it has about "
            f"{node_count(size, order):.3g} nodes. Lower the order, or use method='sampling' or "
            "'perturbation'."
        )
    run.require_memory(
        4.0 * size * node_count(size, order),
        f"A quadrature over {size} random numbers",
        "Use method='sampling' or 'perturbation'.",
    )
    inputs.standardised()  # refuses a distribution with no variance
    evaluator = Evaluator(run.problem, run, tolerance)

    def rule(order: int, checked: bool = True) -> Integrated:
        return Integrated(evaluator, *quadrature(inputs, order), checked)

    def change(a: Integrated, b: Statistics, t: Array, final: bool) -> float:
        new, old = (x.evaluate(ONE, t[None])[0][0, : 2 * a.count].reshape(2, -1) for x in (a, b))
        std, size = np.sqrt(np.abs([new[1], old[1]])), np.abs(new[0])
        scale = [np.maximum(size, std[0]), np.maximum(std[0], 1e-4 * size)]
        found = np.max(np.abs([new[0] - old[0], std[0] - std[1]]) / np.add(scale, 1e-300))
        if (found > tolerance and not final) or not inputs.random_size:
            return float(found)
        outputs = partial(evaluator.at, t=t, checked=False)
        if final and order == 1:  # the order before it has no scatter to compare
            own = np.array([new[0], std[0]])
            return missed_at_random(outputs, inputs, own, a.trends(t), np.array(scale))
        missed = missed_along_lines(outputs, inputs, order, a.trends(t), np.array(scale))
        # Unchecked, a reduced model is less exact so far out.
        return max(float(found), missed * (missed > 100 * tolerance))

    # The rule must hold at the ends of the intervals too, where the scatter may be greater.
    places = [0.5, 0, 1][: 3 if inputs.interval_count else 1]
    trials = list(np.outer(places, np.ones(inputs.interval_size)))
    thrifty = takes_grid(run.problem, run)
    last, model = rule(order - 1), rule(order)
    while True:
        final = node_count(size, order + 1) > _AFFORDABLE_NODES or order >= 16
        error = _greatest(
            partial(change, model, last, final=final),
            trials,
            tolerance if thrifty and not final else np.inf,
        )
        if final or error <= tolerance:
            break
        order += 1
        last, model = model, rule(order)
    others = "random samples" if final and order == 1 else "other orders"
    notes = [
        f"Estimated by quadrature of order {order}, which differs from {others} by {error:.1g} of "
        "a moment."
    ]
    if error > 0.01:
        warn(f"{notes[0]} It has not converged: use method='sampling'.")
    rough = rule(min(order, 2 if size <= 3 else 1), checked=False)
    records = _searched(rough, model, paired, notes, rule(1, checked=False) if thrifty else None)
    return Found(model, records, [*notes, evaluator.note])


def _greatest(change: Callable[[Array], float], trials: list[Array], enough: float) -> float:
    """The greatest change at some points. One that exceeds `enough` ends it, and goes first."""
    found = 0.0
    for k, t in enumerate(trials):
        found = max(found, change(t))
        if found > enough:
            trials.insert(0, trials.pop(k))
            break
    return found


def _sampled(run: Run, samples: int, seed: int, rule: str, tolerance: float) -> Integrated:
    inputs = run.problem.inputs
    samples = whole_number(samples, "samples", 2)
    numbers = samples * (4.0 * inputs.random_size + 40 * len(run.problem.names))
    run.require_memory(numbers, f"{samples} samples", "Use fewer.")
    inputs.standardised()  # refuses a distribution with no variance
    xi = standard_normal(samples if inputs.random_size else 1, inputs.random_size, seed, rule)
    return Integrated(
        Evaluator(run.problem, run, tolerance), xi, np.full(len(xi), 1 / len(xi)), checked=True
    )


def _pod_kriging(
    run: Run,
    samples: int = 4096,
    points: int | None = None,
    seed: int = 0,
    rule: str = "sobol",
    tolerance: float = 3e-3,
) -> Found:
    from .pod_kriging import adaptive_design  # scikit-learn is slow to import

    model = _sampled(run, samples, seed, rule, positive(tolerance, "tolerance") / 100)
    if points is not None:
        numbers = 3.0 * whole_number(points, "points") * (samples * model.count + points + 3100)
        run.require_memory(numbers, f"{samples} samples at {points} interval points", "Use fewer.")
    records, boxes, note = adaptive_design(model, points, tolerance, seed)
    return Found(model, records.records, [note, model.evaluator.note], boxes)


def _double_loop(
    run: Run,
    samples: int = 1024,
    points: int = 32,
    seed: int = 0,
    rule: str = "sobol",
    tolerance: float = 1e-4,
) -> Found:
    inputs = run.problem.inputs
    count = inputs.interval_count
    model = _sampled(run, samples, seed, rule, positive(tolerance, "tolerance"))
    numbers = 4.0 * whole_number(points, "points") * max(inputs.interval_size, 1)
    run.require_memory(numbers, f"{points} interval points", "Use fewer.")
    design = np.outer([0, 1], np.ones(inputs.interval_size))
    if count <= 6:
        design = np.array(list(itertools.product((0.0, 1.0), repeat=count)))[:, inputs.numbering]
    if count > 1000:  # Halton points have no merit in so many dimensions
        design = np.vstack([design, inputs.scattered(points)])
    elif count:
        design = np.vstack(
            [design, qmc.Halton(count, rng=seed).random(points)[:, inputs.numbering]]
        )
    records = Records(model)
    with progress(len(design), "double loop") as bar:
        for t in design:
            records.evaluate(ONE, t[None])
            bar.update()
    note = (
        f"Estimated from {samples} samples at each of {len(design)} interval points, with no "
        "search: the true ranges may be much wider."
    )
    return Found(model, records.records, [note, model.evaluator.note])


def _unbounded(names: tuple[str, ...]) -> dict[str, Moment]:
    anything, size = Interval(-np.inf, np.inf), Interval(0, np.inf)
    return {
        name: Moment(anything, size, {}, {}, dict.fromkeys(names, anything) | {name: size})
        for name in names
    }


def _ranges(found: Found) -> tuple[dict[str, Moment], dict[str, dict[tuple[str, str], Array]]]:
    """Each output's ranges, and the `t` that attain their ends."""
    model, records, boxes = found.model, found.records, found.boxes
    problem, count = model.problem, model.count

    def span(output: int) -> Array:
        return np.array([0.0 - records[Goal(output, -1)][0], records[Goal(output, 1)][0]])

    outputs, critical = {}, {}
    for k, name in enumerate(problem.names):
        own = {
            (statistic, side): records[Goal(output, sense)][1]
            for statistic, output in (("mean", k), ("std", count + k))
            for side, sense in (("lower", -1), ("upper", 1))
        }
        critical[name] = own
        places = [
            {side: problem.inputs.named(own[statistic, side]) for side in ("lower", "upper")}
            for statistic in ("mean", "std")
        ]
        others = {
            problem.names[i + j - k]: Interval(*span(count + n))
            for n, (i, j) in enumerate(model.pairs)
            if k in (i, j)
        }
        std = Interval(*np.sqrt(np.maximum(span(count + k), 0)))
        outputs[name] = Moment(
            Interval(*span(k)), std, places[0], places[1], others, boxes.get(name)
        )
    return outputs, critical
