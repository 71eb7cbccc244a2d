"""The greedy algorithm: estimate a reduced model's errors, and add what would mend them."""

from collections.abc import Callable, Iterator
from functools import cache

from mpi4py import MPI

import numpy as np

from .._parallel import everywhere
from .._typing import Array
from ..interfaces import Correction, ErrorEstimate, ReducedModel
from ..runtime.run import Run
from .extremes import ExtremeFinder
from .ladder import Outlook

_BATCH = 16  # samples in one round of training
_TRAINING_ROUNDS = 25
_ONE_ROUND = 20  # by about so much it lowers an error

Corrections = Callable[[], list[Correction]]  # a resumed run computes them only if it needs them


class Greedy:
    """Grows the basis of a model. Collective."""

    def __init__(self, model: ReducedModel, run: Run, xi: Array):
        self.model = model
        self.run = run
        self.steps = run.steps(model.basis, xi)

    def train(
        self,
        finder: ExtremeFinder,
        xi: Array,
        aim: float,
        generator: np.random.Generator,
        outlook: Outlook | None,
    ) -> None:
        """Enrich until a batch that the model has not seen is well within the aim.

        Raises:
            Unpromising: As soon as the `outlook` shows that this will not pay.
        """
        remote = np.argsort(-np.linalg.norm(xi, axis=1))[: max(len(xi) // 10, 6 * _BATCH)]
        batches = np.resize(generator.permutation(remote), (_TRAINING_ROUNDS, _BATCH))
        turns = np.resize(generator.permutation(len(finder.goals)), batches.shape)
        searched = False
        passed = 0
        trend: list[tuple[int, float]] = []
        for rows, numbers in zip(batches, turns, strict=True):
            values, errors, corrections = self.estimate(
                finder, xi, rows, np.ravel(numbers), searched
            )
            excess = relative(values, errors, typical(values, self.model)).max() / (0.5 * aim)
            if excess > 1:
                passed = 0
                trend.append((self.model.basis.size, excess))
                if outlook:
                    outlook.require_promise(trend)
                if not self.enrich(aim, corrections):
                    return
                if outlook and outlook.sparing and excess < _ONE_ROUND and not finder.searches:
                    return  # the checks of all samples will show whether that was enough
            elif not finder.exact and (passed := passed + _BATCH) < len(finder.goals):
                continue
            elif searched or not finder.searches:
                return
            else:  # the samples' own worst cases cost more to find, so they come last
                searched = True
                trend = []
                passed = 0
            del corrections  # on a large model, two rounds' would not fit in memory

    def estimate(
        self, finder: ExtremeFinder, xi: Array, rows: Array, numbers: Array, searched: bool
    ) -> tuple[Array, Array, Corrections]:
        """Values and errors of each sample, at the worst case of the goal of that number.

        That is the sample's own if `searched`, and else the nominal model's.
        """

        comm = self.run.problem.inputs.comm

        def share(own: slice) -> ErrorEstimate | None:
            goals = [finder.goals[k] for k in numbers[own]]
            if not goals:
                return None
            points = np.array([finder.nominal(goal) for goal in goals])
            for k in np.unique(numbers[own]) if searched else []:
                these = numbers[own] == k
                points[these] = finder.worst(self.model, rows[own][these], finder.goals[k])
            return _estimate_once(self.model, rows[own], points, finder.served(goals), comm)

        @cache
        def shares() -> list[tuple[slice, ErrorEstimate]]:
            return [(own, part) for own, part in self.run.team.split("estimate", share) if part]

        def agreed() -> Array:
            found = np.empty((2, len(rows), finder.outputs))
            for own, part in shares():
                found[:, own] = part.values, part.errors
            return self.run.team.exchange("agree", lambda: found)[0]

        label = f"estimate {finder.label()} {numbers.tolist()} {searched}"
        values, errors = self.steps.once(label, xi[rows], agreed).reshape(2, len(rows), -1)
        return values, errors, lambda: [x for _, part in shares() for x in _taken(part.corrections)]

    def enrich(
        self, aim: float, corrections: Corrections, snapshots: Callable[[], list[Array]] = list
    ) -> bool:
        """Add to the basis. False if nothing matters at this aim."""

        def work() -> bool:
            mending = corrections()
            return self.model.enrich(snapshots(), mending, aim)

        return self.steps.grow(f"enrich {aim}", work)


def _estimate_once(
    model: ReducedModel, rows: Array, points: Array, wanted: Array, comm: MPI.Comm
) -> ErrorEstimate:
    """One sample is often the extreme of many outputs. One that is solved in full has no error."""
    first = np.arange(len(rows))
    for i, j in zip(*np.nonzero(np.tril(rows[:, None] == rows, -1)), strict=True):
        if first[i] == i and first[j] == j and everywhere(comm, points[i] == points[j]):
            first[i] = j
    distinct, copies = np.unique(first, return_inverse=True)
    needed = np.array([wanted[first == i].any(axis=0) for i in distinct])
    found = model.estimate(rows[distinct], points[distinct], needed)
    solved = np.isfinite(found.values)
    values, errors = (np.where(solved, x, 0)[copies] for x in (found.values, found.errors))
    return ErrorEstimate(values, errors, found.corrections)


def _taken(items: list[Correction]) -> Iterator[Correction]:
    """Empty a list, so that the memory of its items is freed as soon as they are used."""
    while items:
        yield items.pop(0)


def typical(values: Array, model: ReducedModel) -> Array:
    """The size of each output, which has the last axis."""
    rows = values.reshape(-1, values.shape[-1])
    solved = rows[np.isfinite(rows).all(axis=1)]
    size = np.sqrt(np.sum(solved**2, axis=0) / max(len(solved), 1))
    return np.maximum(size, 10 * model.floor)


def relative(values: Array, errors: Array, sizes: Array) -> Array:
    """Errors over the values, or over a tenth of the typical size where an output nears zero."""
    scale = np.maximum(np.abs(values), 0.1 * sizes)
    return np.divide(np.abs(errors), scale, out=np.where(errors == 0, 0.0, np.inf), where=scale > 0)
