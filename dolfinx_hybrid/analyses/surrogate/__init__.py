"""A cheap stand-in for a problem, from a regression on some of its solves."""

import warnings
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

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
from ..reliability.limit_state import LimitState
from ..reliability.margins import Margins
from ..reliability.mixture import fitted
from ..reliability.subset import Chains, Margin
from .problem import SurrogateProblem

_POOR = 0.3
_FOLDS = 5
_LEAST = 7  # samples
_ROUND = 10  # runs between two fits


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
        _learn(cheap, run, *_design(cheap.inputs, samples, seed))
        fresh = cheap.features(*_design(cheap.inputs, 4096, seed + 1))
        if failure is not None:
            with warnings.catch_warnings():  # going there is the purpose
                warnings.filterwarnings("ignore", ".*far outside the training range")
                _refine(cheap, run, failure, added, seed)
        with users_code(problem.inputs.comm):
            errors = {
                name: _cross_validated(cheap, k, fresh) for k, name in enumerate(problem.names)
            }
        check_outputs(run, cheap.y.std(axis=0), samples)
        cheap.error = problem.inputs.comm.bcast(errors)
        for name, error in cheap.error.items():
            if error > _POOR:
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


def _learn(cheap: SurrogateProblem, run: Run, xi: Array, t: Array) -> None:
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
    cheap.learn(cheap.features(xi, t), values)


def _cross_validated(cheap: SurrogateProblem, k: int, fresh: Array) -> float:
    """The greater of the folds' error and their jackknife error at fresh points, over the scatter.

    Few runs lie in the tails, so only the second sees how a fit extrapolates.
    """
    model, X, y = cheap.models[cheap.names[k]], cheap.X, cheap.y[:, k]
    errors, predictions = np.empty(len(y)), []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*far outside the training range")
        for test in np.arange(len(y)) % _FOLDS == np.arange(_FOLDS)[:, None]:
            fold = deepcopy(model)
            if hasattr(fold, "hyperparameters_"):  # tuning again would cost five times the fit
                fold.set_params(**fold.hyperparameters_)
            fold.fit(X[~test], y[~test])
            errors[test] = np.ravel(fold.predict(X[test])) - y[test]
            predictions.append(np.ravel(fold.predict(fresh)))
    variance = max(np.mean(errors**2), (_FOLDS - 1) * np.var(predictions, axis=0).mean())
    return float(np.sqrt(variance) / (y.std() + 1e-12 * np.abs(y).max() + 1e-300))


def _refine(cheap: SurrogateProblem, run: Run, failure: Event, added: int, seed: int) -> None:
    """Add runs that are near the limit state, likely, and far from the runs so far."""
    limit, history = _Limit(cheap, failure, seed), []
    while True:
        # Each fit predicts other values for the same samples.
        probabilities, xi, t = limit.examined(run.unrecorded())
        history.append(probabilities)
        change = np.max(np.ptp(history[-3:], axis=0) / (np.max(history[-3:], axis=0) + 1e-300))
        settled = len(history) > 2 and change <= 0.01 and probabilities[0] > 0
        if settled or not added:
            break
        unit = np.ptp(cheap.X, axis=0) + 1e-300
        features, known, chosen = (
            cheap.features(xi, t) / unit,
            np.vstack([cheap.X, cheap.gaps]) / unit,
            [],
        )
        for _ in range(min(_ROUND, added)):
            chosen.append(cdist(features, known).min(axis=1).argmax())
            known = np.vstack([known, features[chosen[-1]]])
        _learn(cheap, run, xi[chosen], t[chosen])
        added -= len(chosen)
    verdict = "settled" if settled else "still moved"
    cheap.notes.append(f"With runs near the limit, the probability {verdict}, by {change:.1%}.")
    if not settled:
        fault = (
            f"still moved by {change:.0%}" if probabilities[0] else "is 0, as it sees no failure"
        )
        text = (
            f"The surrogate has not settled: its failure probability {fault}. Allow more runs by "
            "added=, or check it on the model."
        )
        run.heed([Caution(text)])


class _Limit:
    """A stand-in's limit state, on samples that stay the same while its fit changes."""

    def __init__(self, cheap: SurrogateProblem, failure: Event, seed: int):
        self._state, self._inputs = LimitState(cheap, failure), cheap.inputs
        self._generator = np.random.default_rng(seed)
        self._pools: dict[int, tuple[Array, Array]] = {}
        if not self._state.inputs.random_size:
            raise ValueError("A failure probability needs a random input.")

    def _pool(self, margin: Margin) -> tuple[Array, Array]:
        pilot = Chains(margin, self._generator).run(1000, self._state.inputs.random_size)
        mixture = fitted(pilot.points, np.ones(len(pilot.points)), 60, self._generator)
        xi = mixture.draw(8192, self._generator)
        return xi, np.exp(mixture.log_weights(xi))

    def examined(self, run: Run) -> tuple[Array, Array, Array]:
        """The probability of each bound, and the `xi` and `t` of likely points near the limit."""
        state, margins, found = self._state, Margins(self._state, run, 1e-3), []
        for sense in (-1, 1) if state.inputs.interval_count else (-1,):
            finder = margins.side(sense)
            if sense not in self._pools:
                self._pools[sense] = self._pool(partial(margins.rough, finder))
            xi, weights = self._pools[sense]
            g = margins.rough(finder, xi)
            near = np.argsort(np.abs(g))[:400]
            near = self._generator.choice(
                near, 40, replace=False, p=weights[near] / weights[near].sum()
            )
            model = FullOrderModel(state, xi)
            with model.tolerating(True):
                t = finder.worst(model, near, Goal(0, sense))
            found.append(([np.mean(weights * (g < 0))], xi[near], t))
        probabilities, xi, t = (np.concatenate(parts) for parts in zip(*found, strict=True))
        return probabilities, xi[:, : self._inputs.random_size], t[:, : self._inputs.interval_size]
