"""What drives the scatter of each output, and the width of its p-box."""

from typing import Any

import numpy as np

from .._checks import whole_number
from .._typing import Array
from ..interfaces import ONE, Caution, Model, Problem
from ..parameters.base import Parameter
from ..propagation.evaluator import Evaluator
from ..propagation.extremes import ExtremeFinder, extreme_finder
from ..propagation.full_order import FullOrderModel
from ..propagation.sampling_rules import holds_all, in_blocks, rows_at_once, standard_normal
from ..propagation.truncation import check_outputs
from ..results.files import PathLike
from ..results.sensitivity import Sensitivities, Sensitivity
from ..runtime.ensemble import Ensemble
from ..runtime.lifecycle import analysing, policy, revisiting
from ..search.local import Goal

_WIDTH_SAMPLES = 32


def sensitivity(
    problem: Problem,
    samples: int = 4096,
    seed: int = 0,
    rule: str = "sobol",
    tolerance: float = 1e-3,
    *,
    ensemble: Ensemble | None = None,
    checkpoint: PathLike | None = None,
    unsolved: str = "raise",
) -> Sensitivities:
    """Sobol indices of the random parameters, and the pinching of the intervals. Collective.

    A field or a vector counts as one parameter, and correlated fields as one named "a & b". The
    arguments are as in `sample`; each random parameter costs `samples` more evaluations. An index
    has no bounds if samples are unsolved, so with `unsolved="widen"` it is that of the others, and
    its error is infinite.
    """
    samples, seed = whole_number(samples, "samples", 2), whole_number(seed, "seed", 0)
    settings: dict[str, Any] = {"seed": seed, "rule": rule, "tolerance": tolerance}
    settings["analysis"] = "sensitivity"
    with analysing(problem, ensemble, checkpoint, policy(unsolved), **settings) as run:
        inputs = problem.inputs
        if not inputs.parameters:
            raise ValueError("The problem has no uncertain parameter to be sensitive to.")
        evaluator = Evaluator(problem, run, tolerance)
        groups = inputs.independent_groups()
        random = [" & ".join(p.name for p in group) for group in groups]
        values = _mixed(evaluator, groups, samples, seed, rule)
        solved = np.isfinite(values).all(axis=(0, 2))
        run.unsolved.require_any(solved)
        first, total, error = _sobol(values[:, solved])
        error += 0 if solved.all() else np.inf
        pinching, finder, lacking = _pinching(evaluator, seed, rule)
        check_outputs(run, values[:2, solved].std(axis=(0, 1)), samples)
        left_out = np.union1d(np.flatnonzero(~solved), lacking)
        if len(left_out):
            run.heed([Caution("The shares are those of the samples that could be solved.")])

    def named(names: list[str], shares: Array) -> dict[str, float]:
        return dict(zip(names, shares.tolist(), strict=True))

    outputs = {
        name: Sensitivity(
            name,
            named(random, first[:, k]),
            named(random, total[:, k]),
            named(random, error[:, k]),
            named([p.name for p in inputs.with_intervals], pinching[:, k]),
        )
        for k, name in enumerate(problem.names)
    }
    note = "Estimated. Sobol indices and pinching put the intervals at their middles."
    return Sensitivities(
        outputs=outputs,
        method=evaluator.method,
        cases=_Maps(problem, finder),
        samples=samples,
        seed=seed,
        **run.facts([note, evaluator.note, *problem.describe()], unsolved=left_out),
    )


def _mixed(
    evaluator: Evaluator, groups: list[list[Parameter]], samples: int, seed: int, rule: str
) -> Array:
    """The outputs of two sets of samples, and of the first with each group from the second."""
    inputs, count = evaluator.problem.inputs, len(evaluator.problem.names)
    size, sets = inputs.random_size, len(groups) + 2
    rows = rows_at_once(sets * size, samples)
    held = samples if holds_all(rule) else rows
    numbers = 4.0 * sets * (held * size + samples * count)
    evaluator.run.require_memory(numbers, f"{samples} samples", "Use fewer samples.")
    found = []
    # Side by side in one sequence: two stretches of a sequence would be correlated.
    for block in in_blocks(samples, 2 * size, seed, rule, rows):
        if not groups:
            return np.zeros((2, samples, count))
        A, B = np.split(block, 2, axis=1)
        xi = np.array([A, B, *[A] * len(groups)])
        for own, group in zip(xi[2:], groups, strict=True):
            for columns in map(inputs.random_columns, group):
                own[:, columns] = B[:, columns]
        found.append(evaluator.at(xi.reshape(-1, size), inputs.midpoint).reshape(sets, -1, count))
    return np.concatenate(found, axis=1)


def _sobol(values: Array) -> Array:
    """First and total indices and their error, after Saltelli and Jansen."""
    if len(values) == 2:
        return np.zeros((3, 0, values.shape[2]))
    variance, largest = values[:2].var(axis=(0, 1)), np.abs(values).max(axis=(0, 1))
    variance[variance <= (1e-12 * largest) ** 2] = np.inf  # nothing drives a certain output
    a, b, *others = values - values[:2].mean(axis=(0, 1))
    terms = np.array([b * (others - a), (others - a) ** 2 / 2]) / variance
    error = terms.std(axis=2).max(axis=0) / np.sqrt(len(a))
    return np.array([*terms.mean(axis=2), error])


def _pinching(
    evaluator: Evaluator, seed: int, rule: str
) -> tuple[Array, ExtremeFinder | None, Array]:
    """The shares, the finder of the worst cases, and the numbers of any unsolved samples."""
    problem, inputs = evaluator.problem, evaluator.problem.inputs
    if not inputs.interval_count:
        return np.zeros((0, len(problem.names))), None, np.zeros(0)
    xi = standard_normal(
        _WIDTH_SAMPLES if inputs.random_size else 1, inputs.random_size, seed, rule
    )
    finder = extreme_finder(problem, evaluator.study(xi), evaluator.tolerance / 10, evaluator.run)
    whole = evaluator.check(xi, finder)
    found = [whole.values]
    for p in inputs.with_intervals:
        model, label = (
            _Pinched(whole.model, inputs.columns(p)),
            f"pinching {inputs.parameters.index(p)}",
        )
        found.append(finder.over(model, evaluator.admitted(xi), evaluator.run, label).values)
    solved = np.isfinite(found).all(axis=(0, 1, 3))
    evaluator.run.unsolved.require_any(solved)
    values = np.array(found)[:, :, solved]
    width, *pinched = np.ptp(values, axis=1).mean(axis=1)
    wide = width > 1e-10 * np.abs(values[0]).max(axis=(0, 1))
    shares = np.clip((width - np.array(pinched)) / np.where(wide, width, np.inf), 0, 1)
    return shares, finder, np.flatnonzero(~solved)


class _Pinched(Model):
    """A model with some intervals held at their middles."""

    def __init__(self, model: Model, columns: slice):
        self._model = model
        self._columns = columns
        self.batched = model.batched
        self.reduced = model.reduced
        self.vectorized = model.vectorized

    def tolerating(self, thoroughly: bool) -> Any:
        return self._model.tolerating(thoroughly)

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        t = t.copy()
        t[:, self._columns] = 0.5
        values, gradient = self._model.evaluate(rows, t, output, sense)
        gradient = gradient.copy()
        gradient[:, self._columns] = 0
        return values, gradient


class _Maps:
    """Writes each cell's share of the width, from the gradients at both worst cases."""

    def __init__(self, problem: Problem, finder: ExtremeFinder | None):
        self._problem, self._finder = problem, finder

    def write(self, path: PathLike) -> None:
        from .. import paraview  # a problem without a mesh needs no DOLFINx

        problem, inputs, maps = self._problem, self._problem.inputs, []
        fields = [p for p in inputs.with_intervals if p.cellwise]
        if not fields or self._finder is None:
            raise ValueError("There is no map, since no field has an interval in each cell.")
        with revisiting(problem):
            model = FullOrderModel(problem, None)
            for k, name in enumerate(problem.names):
                ends = [self._finder.nominal(Goal(k, sense))[None] for sense in (-1, 1)]
                slope = np.abs([model.evaluate(ONE, t, k)[1] for t in ends]).sum(axis=0)
                shares = (slope / (inputs.sum(slope)[0] or 1.0))[0]
                for p in fields:
                    density = shares[inputs.columns(p)] / p.cells.measures
                    maps.append(
                        p.cells.function(density, f"value of measuring {p.name} for {name}")
                    )
        paraview.write(path, maps)
