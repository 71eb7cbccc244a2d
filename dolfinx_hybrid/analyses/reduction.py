"""Train a reduced model, run all samples on it, and check it against the full one."""

from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from .._typing import Array
from ..problems.base import Model, NotReducible, ReducedModel
from .ascent import Goal
from .checkpoint import keys_of
from .full_model import FullModel
from .growth import Growth
from .ranges import SampleRanges
from .running import current

_BATCH = 16  # samples in one round of training
_TRAINING_ROUNDS = 25
_ATTEMPTS = 4


@dataclass(frozen=True)
class Checked:
    """Lower and upper values of all samples, each output's error, a note, and the model used."""

    values: Array
    errors: Array
    note: str
    model: Model


def all_ranges(model: Model, ranges: SampleRanges, xi: Array, title: str) -> Array:
    """Lower and upper values of every sample, of shape (2, samples, outputs)."""

    def work(rows: Array) -> Array:
        ranges.unsettled = 0
        values = np.hstack(list(ranges(model, rows)))
        doubt = model.doubt[rows] if isinstance(model, ReducedModel) else np.zeros(len(rows))
        return np.c_[values, doubt, ranges.unsettled * (rows == rows[0])]

    run, context = current(), title
    if run.checkpoint:
        context += ranges.identity()
        if isinstance(model, ReducedModel):  # another basis gives other values
            context += f"{model.size} {keys_of(title, xi).sum()}"
    with run.stage("sampling"):
        found = run.mapped(work, xi, 2 * ranges.outputs + 2, ranges.batch(model), context, title)
    ranges.unsettled = int(found[:, -1].sum())
    if isinstance(model, ReducedModel):
        model.doubt = found[:, -2].copy()
    return np.array(np.split(found[:, :-2], 2, axis=1))


def checked_ranges(
    growth: Growth, full: FullModel, ranges: SampleRanges, xi: Array, tolerance: float
) -> Checked:
    """Enrich the model until its errors, estimated and measured, are within the tolerance.

    Raises:
        NotReducible: If they stay above it.
    """
    model, generator, aim = growth.model, np.random.default_rng(0), tolerance
    for _ in range(_ATTEMPTS):
        with current().stage("basis"):
            _train(growth, ranges, xi, aim, generator)
            model.prepare(ranges.patterns)
        values = all_ranges(model, ranges, xi, "reduced solves")
        unsettled, typical = ranges.unsettled, _typical(values, model)
        rows, goals = _suspects(values, model, ranges, generator)
        frozen = [(k, goal) for k, goal in enumerate(ranges.goals) if goal in ranges.frozen]
        if sum(ranges.thaw(model, rows[goals == k], goal) for k, goal in frozen):
            return checked_ranges(growth, full, ranges, xi, tolerance)
        estimated = _relative(*growth.estimate(ranges, xi, rows, goals, searched=True), typical)
        chosen = _chosen(values, ranges, rows, goals, estimated, generator)
        checks = _Checks(
            model, full, ranges, values, chosen if estimated.max() <= tolerance else []
        )
        missed = checks.errors(growth.next("checks", xi))
        errors = np.vstack([estimated, missed]).max(axis=0)
        ranges.unsettled = unsettled
        if errors.max() <= tolerance:
            growth.finish()
            return Checked(values, errors, _note(model, ranges, rows, len(chosen)), model)
        aim /= 3
        if not growth.enrich(aim, partial(checks.remember, missed.max(axis=1) > tolerance)):
            break
    raise NotReducible(
        f"with {model.size} vectors its error was {errors.max():.2g}, above the tolerance"
    )


def _note(model: ReducedModel, ranges: SampleRanges, rows: Array, solved: int) -> str:
    note = (
        f"Reduced model of {model.size} vectors. Its error is estimated: the largest from the "
        f"residuals of {len(set(rows))} samples and full solves of {solved}, the extreme ones "
        "among them."
    )
    if ranges.frozen:
        note += (
            " Samples keep the nominal worst cases: in those that were checked, a search "
            f"promised at most {ranges.forgone:.1g} of the width more."
        )
    return note


@dataclass(frozen=True)
class _Checks:
    """Full solves of the `chosen` samples, each at its worst case for a goal."""

    model: ReducedModel
    full: FullModel
    ranges: SampleRanges
    values: Array
    chosen: list[tuple[int, Goal]]

    def _solved(self, row: int, goal: Goal) -> Array:
        one = np.array([row])
        return self.ranges.confirmed(self.full, one, self.ranges.worst(self.model, one, goal), goal)

    def errors(self, step: str) -> Array:
        """The relative error of each output in each check."""
        typical = _typical(self.values, self.model)

        def work(numbers: Array) -> Array:
            row, goal = self.chosen[numbers[0]]
            exact, reduced = self._solved(row, goal), self.values[int(goal.sense > 0), row]
            return _relative(exact, self.ranges.served([goal]) * (reduced - exact), typical).max(0)

        cases = np.array([[row, goal.output, goal.sense] for row, goal in self.chosen], float)
        return current().mapped(work, cases.reshape(-1, 3), len(typical), 1, step, "checks")

    def remember(self, failed: Array) -> None:
        """Solve the failed ones again for the basis: another group or run may have done them."""
        for row, goal in compress(self.chosen, failed):
            self._solved(row, goal)
            self.model.remember()


def _typical(values: Array, model: ReducedModel) -> Array:
    size = np.sqrt(np.mean(values.reshape(-1, values.shape[-1]) ** 2, axis=0))
    return np.maximum(size, 10 * model.floor)


def _relative(values: Array, errors: Array, typical: Array) -> Array:
    """Errors over the values, or over a tenth of the typical value where an output nears zero."""
    scale = np.maximum(np.abs(values), 0.1 * typical)
    return np.divide(np.abs(errors), scale, out=np.where(errors == 0, 0.0, np.inf), where=scale > 0)


def _train(
    growth: Growth, ranges: SampleRanges, xi: Array, aim: float, generator: np.random.Generator
) -> None:
    """Enrich until a batch that the model has not seen is well within the aim."""
    remote = np.argsort(-np.linalg.norm(xi, axis=1))[: max(len(xi) // 10, 6 * _BATCH)]
    order = np.resize(generator.permutation(remote), (_TRAINING_ROUNDS, _BATCH))
    turns = np.resize(generator.permutation(len(ranges.goals)), order.shape)
    searched, passed = False, 0
    for rows, numbers in zip(order, turns, strict=True):
        values, errors = growth.estimate(ranges, xi, rows, np.ravel(numbers), searched)
        if _relative(values, errors, _typical(values, growth.model)).max() > 0.5 * aim:
            passed = 0
            if not growth.enrich(aim):
                return
        elif not ranges.exact and (passed := passed + _BATCH) < len(ranges.goals):
            continue
        elif searched or not ranges.searches:
            return
        else:  # the samples' own worst cases cost more to find, so they come last
            searched, passed = True, 0


def _suspects(
    values: Array, model: ReducedModel, ranges: SampleRanges, generator: np.random.Generator
) -> tuple[Array, Array]:
    """The samples most likely to be wrong, and the number of the goal to try each at."""
    tails = [
        np.argmax(goal.sense * values[int(goal.sense > 0), :, goal.output]) for goal in ranges.goals
    ]
    count = min(model.affordable, values.shape[1])
    doubtful = np.argsort(-model.doubt, kind="stable")
    others = np.r_[
        doubtful[: count - count // 4], generator.permutation(doubtful[count - count // 4 :])
    ]
    rows = np.r_[tails, others[:count]]
    return rows, np.r_[np.arange(len(tails)), np.arange(count) % len(tails)]


def _chosen(
    values: Array,
    ranges: SampleRanges,
    rows: Array,
    goals: Array,
    estimated: Array,
    generator: np.random.Generator,
) -> list[tuple[int, Goal]]:
    """The worst estimate, both tails of its output, and a random sample."""
    worst, output = map(int, np.unravel_index(estimated.argmax(), estimated.shape))
    checks = [(int(rows[worst]), Goal(output, ranges.goals[goals[worst]].sense))]
    checks += [(int(rows[k]), goal) for k, goal in enumerate(ranges.goals) if goal.output == output]
    for k in generator.permutation(len(ranges.goals))[: 1 if ranges.exact else 8]:
        checks.append((int(generator.integers(values.shape[1])), ranges.goals[k]))
    return list(dict.fromkeys(checks))
