"""Run all samples on a reduced model, and check it against the full one."""

from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from .._typing import Array
from ..interfaces import Model, NotReducible, ReducedModel
from ..runtime.run import Run
from ..search.local import Goal
from .extremes import ExtremeFinder, Extremes
from .greedy import Greedy, relative, typical

_ATTEMPTS = 4

Case = tuple[int, Goal]  # a sample, at its worst case for a goal


@dataclass(frozen=True)
class Checked:
    """The extremes of all samples, each output's error, a note, and the model that was used."""

    extremes: Extremes
    errors: Array
    note: str
    model: Model

    @property
    def values(self) -> Array:
        """See `Extremes`."""
        return self.extremes.values


def validated(
    greedy: Greedy, full: Model, finder: ExtremeFinder, xi: Array, tolerance: float
) -> Checked:
    """Enrich the model until its errors, estimated and measured, are within the tolerance.

    Raises:
        NotReducible: If they stay above it.
    """
    model = greedy.model
    generator = np.random.default_rng(0)
    aim = tolerance
    for _ in range(_ATTEMPTS):
        with greedy.run.stage("basis"):
            greedy.train(finder, xi, aim, generator)
            model.prepare(finder.candidates)
        extremes = finder.over(model, xi, greedy.run, "reduced solves")

        rows, goals = _suspects(extremes, model, finder, generator)
        forgone = {
            goal: finder.forgone(model, rows[goals == k], goal)
            for k, goal in enumerate(finder.goals)
            if goal in finder.unsearched
        }
        if needing_search := {goal for goal, share in forgone.items() if share is None}:
            finder.unsearched -= needing_search
            return validated(greedy, full, finder, xi, tolerance)

        values, residuals, corrections = greedy.estimate(finder, xi, rows, goals, searched=True)
        estimated = relative(values, residuals, typical(extremes.values, model))
        cases = _cases(len(xi), finder, rows, goals, estimated, generator)
        checks = _Checks(model, full, finder, cases if estimated.max() <= tolerance else [])
        measured = checks.errors(extremes.values, greedy.steps.next("checks", xi))
        errors = np.vstack([estimated, measured]).max(axis=0)
        if errors.max() <= tolerance:
            greedy.steps.finish()
            return Checked(extremes, errors, _note(model, rows, cases, forgone), model)

        aim /= 3
        snapshots = partial(checks.snapshots, measured.max(axis=1) > tolerance)
        if not greedy.enrich(aim, corrections, snapshots):
            break
    raise NotReducible(
        f"with {model.basis.size} vectors its error was {errors.max():.2g}, above the tolerance"
    )


def _note(
    model: ReducedModel, rows: Array, cases: list[Case], forgone: dict[Goal, float | None]
) -> str:
    note = (
        f"Reduced model of {model.basis.size} vectors. Its error is estimated: the largest from "
        f"the residuals of {len(set(rows))} samples and full solves of {len(cases)}, the extreme "
        "ones among them."
    )
    if forgone:
        note += (
            " Samples keep the nominal worst cases: in those that were checked, a search "
            f"promised at most {max(x or 0 for x in forgone.values()):.1g} of the width more."
        )
    return note


@dataclass(frozen=True)
class _Checks:
    """Full solves of some cases."""

    model: ReducedModel
    full: Model
    finder: ExtremeFinder
    cases: list[Case]

    def _solved(self, row: int, goal: Goal) -> Array:
        one = np.array([row])
        return self.finder.confirmed(self.full, one, self.finder.worst(self.model, one, goal), goal)

    def errors(self, values: Array, run: Run) -> Array:
        """The relative error of each output in each case."""
        sizes = typical(values, self.model)

        def work(numbers: Array) -> Array:
            row, goal = self.cases[numbers[0]]
            exact = self._solved(row, goal)
            misses = self.finder.served([goal]) * (values[int(goal.sense > 0), row] - exact)
            return relative(exact, misses, sizes).max(axis=0)

        points = np.array([[row, goal.output, goal.sense] for row, goal in self.cases], float)
        return run.map("checks", work, points.reshape(-1, 3), len(sizes))

    def snapshots(self, failed: Array) -> list[Array]:
        """Solve the failed cases again for the basis: another group or run may have done them."""
        found = []
        for row, goal in compress(self.cases, failed):
            self._solved(row, goal)
            found.append(self.model.snapshots())
        return found


def _suspects(
    extremes: Extremes, model: ReducedModel, finder: ExtremeFinder, generator: np.random.Generator
) -> tuple[Array, Array]:
    """The samples most likely to be wrong, and the number of the goal to try each at."""
    tails = [
        np.argmax(goal.sense * extremes.values[int(goal.sense > 0), :, goal.output])
        for goal in finder.goals
    ]
    ranked = np.argsort(-extremes.error_indicator, kind="stable")
    count = min(model.affordable, len(ranked))
    leading, rest = np.split(ranked, [count - count // 4])
    others = np.r_[leading, generator.permutation(rest)][:count]
    return np.r_[tails, others], np.r_[np.arange(len(tails)), np.arange(count) % len(tails)]


def _cases(
    samples: int,
    finder: ExtremeFinder,
    rows: Array,
    goals: Array,
    estimated: Array,
    generator: np.random.Generator,
) -> list[Case]:
    """The worst estimate, both tails of its output, and a random sample."""
    worst, output = map(int, np.unravel_index(estimated.argmax(), estimated.shape))
    cases = [(int(rows[worst]), Goal(output, finder.goals[goals[worst]].sense))]
    cases += [(int(rows[k]), goal) for k, goal in enumerate(finder.goals) if goal.output == output]
    for k in generator.permutation(len(finder.goals))[: 1 if finder.exact else 8]:
        cases.append((int(generator.integers(samples)), finder.goals[k]))
    return list(dict.fromkeys(cases))
