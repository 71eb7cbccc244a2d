"""Run all samples on a reduced model, and check it against the full one."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from .._typing import Array
from ..interfaces import Model, NotReducible, ReducedModel, Unpromising
from ..runtime.run import LADDER_FORMAT, Run
from ..search.local import Goal
from .extremes import ExtremeFinder, Extremes
from .greedy import Greedy, relative, typical
from .ladder import Backed, Outlook

_ATTEMPTS = 4
_TRIALS = 8  # samples that show whether corrections converge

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
    greedy: Greedy,
    full: Model,
    finder: ExtremeFinder,
    xi: Array,
    tolerance: float,
    outlook: Callable[[], Outlook | None],
) -> Checked:
    """Enrich the model until its errors, estimated and measured, are within the tolerance.

    Raises:
        NotReducible: If they stay above it, or if the `outlook` is poor.
    """
    model = greedy.model
    generator = np.random.default_rng(0)
    aim, run = tolerance, greedy.run
    for _ in range(_ATTEMPTS):
        with greedy.run.stage("basis"):
            greedy.train(finder, xi, aim, generator, prospects := outlook())
            model.prepare(finder.candidates, tolerance / aim)
        backed = Backed(model, full)
        extremes = finder.over(backed, xi, run, "reduced solves")
        rows, goals = _suspects(extremes, model.affordable, finder, generator)
        forgone = _forgone(backed, finder, rows, goals)
        if forgone is None:
            return validated(greedy, full, finder, xi, tolerance, outlook)

        sizes = typical(extremes.values, model)
        values, residuals, corrections = greedy.estimate(finder, xi, rows, goals, searched=True)
        estimated = relative(values, residuals, sizes)
        cases = _cases(extremes, finder, rows, goals, estimated, generator)
        cases = cases[:2] if prospects and prospects.sparing else cases
        checks = _Checks(backed, full, finder, cases if estimated.max() <= tolerance else [])
        measured = checks.errors(extremes.values, sizes, greedy.steps.next("checks", xi))
        errors = np.vstack([estimated, measured]).max(axis=0)
        if errors.max() <= tolerance:
            greedy.steps.finish()
            note = (
                f"Reduced model of {model.basis.size} vectors. Its error is estimated: the largest "
                f"from the residuals of {len(set(rows))} samples and full solves of {len(cases)}, "
                "the extreme ones among them."
            )
            return Checked(extremes, errors, note + _remarks(extremes, forgone), backed)

        aim /= 3
        snapshots = partial(checks.snapshots, model, measured.max(axis=1) > tolerance)
        if not greedy.enrich(aim, corrections, snapshots):
            if run.format < LADDER_FORMAT:
                break
            run = run.scope("finer")  # the tables may be at fault, and not the basis
    raise NotReducible(
        f"with {model.basis.size} vectors its error was {errors.max():.2g}, above the tolerance"
    )


def corrected(
    model: ReducedModel, full: Model, finder: ExtremeFinder, xi: Array, tolerance: float, run: Run
) -> Checked:
    """Run all samples on a model that corrects each, and check it by full solves.

    Raises:
        NotReducible: If too many do not converge, or if a check fails.
    """
    _try_some(model, finder, xi, run)
    backed, generator = Backed(model, full, correcting=True), np.random.default_rng(0)
    extremes = finder.over(backed, xi, run, "corrected solves")
    rows, goals = _suspects(extremes, min(model.affordable, 16), finder, generator)
    forgone = _forgone(backed, finder, rows, goals)
    if forgone is None:
        return corrected(model, full, finder, xi, tolerance, run)
    estimated = np.outer(extremes.error_indicator[rows].clip(0), np.ones(finder.outputs))
    cases = _cases(extremes, finder, rows, goals, estimated, generator)
    scope = run.scope(f"corrected {finder.label()} {zlib.crc32(xi.tobytes())}")
    sizes = typical(extremes.values, model)
    measured = _Checks(backed, full, finder, cases).errors(extremes.values, sizes, scope)
    errors = np.vstack([estimated, measured]).max(axis=0)
    if errors.max() > tolerance:
        raise NotReducible(
            f"with corrections its error was {errors.max():.2g}, above the tolerance"
        )
    note = (
        "Each sample is a reduced solve with corrections by the nominal solver. Its error is "
        f"estimated: the largest from those corrections and from full solves of {len(cases)}, the "
        "extreme ones among them."
    )
    return Checked(extremes, errors, note + _remarks(extremes, forgone), backed)


def _try_some(model: ReducedModel, finder: ExtremeFinder, xi: Array, run: Run) -> None:
    """Give up before all samples are corrected in vain."""
    t = finder.nominal(finder.goals[0])[None]

    def fails(rows: Array) -> Array:
        return (model.solve(rows, t)[2] == np.inf)[:, None]

    with run.stage("basis"):
        failed = run.scope(finder.label()).map("trials", fails, xi[:_TRIALS], 1, _TRIALS)
    if failed.mean() > 0.2:
        raise Unpromising("corrections converge too slowly")


def _forgone(model: Model, finder: ExtremeFinder, rows: Array, goals: Array) -> list[float] | None:
    """What searches would add to the unsearched goals. None if some now turn out to need them."""
    shares = {
        goal: finder.forgone(model, rows[goals == k], goal)
        for k, goal in enumerate(finder.goals)
        if goal in finder.unsearched
    }
    if needing_search := {goal for goal, share in shares.items() if share is None}:
        finder.unsearched -= needing_search
        return None
    return [share or 0.0 for share in shares.values()]


def _remarks(extremes: Extremes, forgone: list[float]) -> str:
    note = ""
    if count := np.sum(extremes.error_indicator == np.inf):
        note += f" {count} of the samples were beyond it, and were solved in full."
    if forgone:
        note += (
            " Samples keep the nominal worst cases: in those that were checked, a search "
            f"promised at most {max(forgone):.1g} of the width more."
        )
    return note


@dataclass(frozen=True)
class _Checks:
    """Full solves of some cases."""

    model: Model
    full: Model
    finder: ExtremeFinder
    cases: list[Case]

    def _solved(self, row: int, goal: Goal) -> Array:
        one = np.array([row])
        return self.finder.confirmed(self.full, one, self.finder.worst(self.model, one, goal), goal)

    def errors(self, values: Array, sizes: Array, run: Run) -> Array:
        """The relative error of each output in each case, given their typical sizes."""

        def work(numbers: Array) -> Array:
            row, goal = self.cases[numbers[0]]
            exact = self._solved(row, goal)
            misses = self.finder.served([goal]) * (values[int(goal.sense > 0), row] - exact)
            return relative(exact, misses, sizes).max(axis=0)

        points = np.array([[row, goal.output, goal.sense] for row, goal in self.cases], float)
        return run.map("checks", work, points.reshape(-1, 3), len(sizes))

    def snapshots(self, model: ReducedModel, failed: Array) -> list[Array]:
        """Solve the failed cases again for the basis: another group or run may have done them."""
        found = []
        for row, goal in compress(self.cases, failed):
            self._solved(row, goal)
            found.append(model.snapshots())
        return found


def _answered(extremes: Extremes) -> Array:
    """The samples whose values are the reduced model's own."""
    own = (extremes.error_indicator < np.inf) & np.isfinite(extremes.values[0, :, 0])
    if not own.any():
        raise Unpromising("its iterations converged for no sample")
    return np.flatnonzero(own)


def _suspects(
    extremes: Extremes, affordable: int, finder: ExtremeFinder, generator: np.random.Generator
) -> tuple[Array, Array]:
    """The samples most likely to be wrong, and the number of the goal to try each at."""
    own = _answered(extremes)
    tails = [
        own[np.argmax(goal.sense * extremes.values[int(goal.sense > 0), own, goal.output])]
        for goal in finder.goals
    ]
    ranked = own[np.argsort(-extremes.error_indicator[own], kind="stable")]
    count = min(affordable, len(ranked))
    leading, rest = np.split(ranked, [count - count // 4])
    others = np.r_[leading, generator.permutation(rest)][:count]
    return np.r_[tails, others], np.r_[np.arange(len(tails)), np.arange(count) % len(tails)]


def _cases(
    extremes: Extremes,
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
    own = _answered(extremes)
    for k in generator.permutation(len(finder.goals))[: 1 if finder.exact else 8]:
        cases.append((int(own[generator.integers(len(own))]), finder.goals[k]))
    return list(dict.fromkeys(cases))
