"""A cheap stand-in for a problem, from a regression on some of its solves."""

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ..._checks import whole_number
from ..._guards import users_code
from ..._typing import Array
from ...interfaces import Caution, Problem
from ...parameters.inputs import Inputs
from ...propagation.evaluator import Evaluator
from ...propagation.extremes import extreme_finder
from ...propagation.full_order import FullOrderModel
from ...propagation.sampling_rules import standard_normal
from ...propagation.truncation import check_outputs
from ...results.files import PathLike
from ...runtime.ensemble import Ensemble
from ...runtime.jobs import Solved
from ...runtime.lifecycle import analysing, policy
from ...runtime.run import Run
from ...search.local import Goal
from ..reliability.events import Event
from .learning import Learner
from .problem import SurrogateProblem

_POOR = 0.3
_LEAST = 7  # samples


def surrogate(
    problem: Problem,
    model: Any,
    samples: int,
    seed: int = 0,
    *,
    failure: Event | None = None,
    added: int = 100,
    ensemble: Ensemble | None = None,
    checkpoint: PathLike | None = None,
    unsolved: str = "raise",
) -> SurrogateProblem:
    """Fit a regressor to solves at Sobol points, and return it as a problem. Collective.

    Args:
        problem: Any problem.
        model: Any regressor with `fit(X, y)` and `predict(X)`. Each output gets a copy.
        samples: The number of solves.
        seed: That of the points.
        failure: An event near whose limit to add solves, until its probability settles.
        added: The most solves to add.
        ensemble: Groups of ranks that share out the samples.
        checkpoint: A file that keeps the finished samples, from which a run resumes.
        unsolved: With "widen", the surrogate fails wherever the nearest run could not be solved.
            An analysis of it then needs the same option.
    """
    if not (hasattr(model, "fit") and hasattr(model, "predict")) or isinstance(model, type):
        raise TypeError(f"model must be a regressor such as dh.XSVR(), not {model!r}.")
    samples, seed = whole_number(samples, "samples", _LEAST), whole_number(seed, "seed", 0)
    unsolved = policy(unsolved)
    with analysing(problem, ensemble, checkpoint, unsolved, analysis="surrogate", seed=seed) as run:
        if not problem.inputs.parameters:
            raise ValueError("The problem has no uncertain parameter to regress on.")
        cheap = SurrogateProblem(problem, model, _worst_cases(run))
        runs = samples + (0 if failure is None else whole_number(added, "added"))
        numbers = 8.0 * runs * (cheap.X.shape[1] + len(problem.names))
        numbers += getattr(model, "kernel_matrices", 0) * samples**2 * (1 + len(problem.names) / 4)
        run.require_memory(numbers, f"A regression on {runs} samples", "Use fewer.")
        xi, t = _design(cheap.inputs, samples, seed)
        cheap.learn(cheap.features(xi, t), y := _solved(cheap, run, xi, t))
        fresh = cheap.features(*_design(cheap.inputs, 4096, seed + 1))
        if failure is not None:
            Learner(cheap, failure, run, partial(_solved, cheap, run), (xi, t, y), seed).refine(
                added
            )
        with users_code(problem.inputs.comm):
            errors = {
                name: _cross_validated(cheap, k, fresh) for k, name in enumerate(problem.names)
            }
        check_outputs(run, cheap.y.std(axis=0), samples)
        cheap.error = problem.inputs.comm.bcast(errors)
        for name, error in cheap.error.items():
            if error > _POOR and failure is None:  # else only the limit matters
                text = (
                    f"The surrogate of {name!r} is poor: its cross-validated error is {error:.0%} "
                    "of its scatter. Use more samples or another model."
                )
                run.heed([Caution(text)])
                break
    cheap.reset()
    cheap.notes += filter(None, [run.unsolved.note(len(cheap.unsolved))])
    cheap.cautions = list(run.cautions)
    return cheap


def _design(inputs: Inputs, count: int, seed: int) -> tuple[Array, Array]:
    """The `xi` and `t` of Sobol points. Extremes lie at the ends of intervals, so some do too."""
    points = standard_normal(count, inputs.random_size + inputs.interval_size, seed, "sobol")
    xi, u = np.hsplit(points, [inputs.random_size])
    return xi, np.clip(1.1 * special.ndtr(u) - 0.05, 0, 1)


def _worst_cases(run: Run) -> tuple[Array, Array]:
    """The two worst cases between which fields with an interval in each cell are to move."""
    problem = run.problem
    inputs = problem.inputs
    fields = [p for p in inputs.with_intervals if p.cellwise]
    if not fields:
        return inputs.midpoint, inputs.midpoint
    finder = extreme_finder(problem, problem.study(None), 1e-4, run)
    low, high = (finder.nominal(Goal(0, sense)) for sense in (-1, 1))
    cells = np.ones(inputs.interval_size)
    cells[inputs.scalar] = 0
    for goal in finder.goals:
        gaps = inputs.sum(np.abs(finder.nominal(goal) - [low, high]) * cells)
        if gaps.min() > 0.02 * inputs.interval_count:
            raise ValueError(
                f"{fields[0].title} has too many intervals for a regression, and the outputs "
                "do not share the worst cases that could stand for them. Make a surrogate of one "
                "output at a time, or use IntervalField.by_tag."
            )
    return low, high


def _solved(cheap: SurrogateProblem, run: Run, xi: Array, t: Array) -> Array:
    problem = cheap.original
    admitted = Evaluator(problem, run, 1.0).admitted(xi)  # finds faulty ones before any is solved
    model = FullOrderModel(problem, admitted)

    def work(rows: Array) -> Array:
        return model.evaluate(rows, np.array([cheap.inputs.spread(own) for own in t[rows]]))[0]

    batch = len(xi) if model.batched else 1
    with run.stage("sampling"):
        values = run.map(
            "design",
            work,
            np.c_[admitted, t],
            len(problem.names),
            batch,
            solved=Solved(problem, model),
        )
    values[np.any(admitted != xi, axis=1)] = np.nan
    if len(cheap.y) + np.isfinite(values[:, 0]).sum() < _LEAST:
        raise ValueError(f"Too few samples could be solved for a regression. {run.unsolved.cause}")
    return values


def _cross_validated(cheap: SurrogateProblem, k: int, fresh: Array) -> float:
    """The greater of the folds' error and their jackknife error at fresh points, over the scatter.

    Few runs lie in the tails, so only the second sees how a fit extrapolates.
    """
    deviations, y = cheap.deviations[cheap.names[k]], cheap.y[:, k]
    variance = max(np.mean(deviations.errors**2), np.mean(deviations.by_committee(fresh) ** 2))
    return float(np.sqrt(variance) / (y.std() + 1e-12 * np.abs(y).max() + 1e-300))
