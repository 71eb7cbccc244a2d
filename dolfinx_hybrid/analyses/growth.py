"""The steps by which a reduced model grows: shared by groups, and recalled from a checkpoint."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np

from .._typing import Array
from ..problems.base import ReducedModel
from .checkpoint import keys_of
from .ranges import SampleRanges
from .running import current


class Growth:
    """Estimates a model's errors, and enriches it. Collective.

    A step is known in the checkpoint by all the steps that led to it, so a resumed run takes the
    path of the first. A run with other samples starts from the basis of the last finished one.
    """

    def __init__(self, model: ReducedModel, xi: Array):
        self.model, self._run = model, current()
        self._history = ""
        self._tickets: list[list[float]] = []  # of the files that hold the basis
        self._owed: Callable[[], Any] | None = None  # the last estimate, if it was only recalled
        self._files = self._run.vector_files(model.basis.unknowns.places)
        if self._files:
            start = self._run.step(self.next("start", xi), self._last_finished)
            self._restore(start)

    def _last_finished(self) -> Array:
        found = self._run.recall("finished basis")
        return np.zeros(0) if found is None else found

    def finish(self) -> None:
        """Mark the basis as one that has passed its checks."""
        self.model.corrections.clear()
        if self._tickets:
            self._run.record("finished basis", np.ravel(self._tickets))

    def next(self, step: str, xi: Array | None = None) -> str:
        """The name of the next step, which works on some samples."""
        samples = None if xi is None else keys_of("", xi).sum()
        text = f"{self._history} {self._tickets} {step} {samples}"
        self._history = hashlib.sha256(text.encode()).hexdigest()
        return self._history

    def estimate(
        self, ranges: SampleRanges, xi: Array, rows: Array, numbers: Array, searched: bool
    ) -> tuple[Array, Array]:
        """Values and errors at each sample's worst case for a goal, or at the nominal one."""

        def work() -> Array:
            self._owed = None
            self.model.corrections.clear()
            return self._shared_estimate(ranges, rows, numbers, searched)

        self._owed = work
        step = f"estimate {self._run.checkpoint and ranges.identity()} {numbers.tolist()}"
        found = self._run.step(self.next(f"{step} {searched}", xi[rows]), work)
        values, errors = found.reshape(2, len(rows), -1)
        return values, errors

    def _shared_estimate(
        self, ranges: SampleRanges, rows: Array, numbers: Array, searched: bool
    ) -> Array:
        run, model = self._run, self.model

        def part(own: slice) -> Array:
            goals = [ranges.goals[k] for k in numbers[own]]
            if not goals:
                return np.zeros((2, 0, ranges.outputs))
            points = np.array([ranges.nominal(goal) for goal in goals])
            for k in np.unique(numbers[own]) if searched else []:
                these = numbers[own] == k
                points[these] = ranges.worst(model, rows[own][these], ranges.goals[k])
            return np.array(model.estimate(rows[own], points, ranges.served(goals)))

        if run.groups == 1 or not run.alike:
            return run.exchange("estimate", lambda: part(slice(None)))[0]
        shares = run.exchange(
            "estimate", lambda: (part(slice(run.group, None, run.groups)), model.corrections)
        )
        model.corrections[:] = [item for _, items in shares for item in items]
        found = np.empty((2, len(rows), ranges.outputs))
        for group, (own, _) in enumerate(shares):
            found[:, group :: run.groups] = own
        return found

    def enrich(self, aim: float, first: Callable[[], None] = lambda: None) -> bool:
        """Add the last estimate's corrections, and what `first` has the model remember."""
        step, model = self.next(f"enrich {aim}"), self.model
        known = self._run.recall(step)
        if known is not None and self._restore(known[1:]):
            return bool(known[0])
        if self._owed:
            self._owed()
        first()
        grew, stored = model.enrich(aim), self._stored
        if self._files and self._run.checkpoint:
            if model.size > stored:
                self._tickets.append(self._run.save(self._files, model.basis.vectors(stored)))
            self._run.record(step, np.r_[grew, np.ravel(self._tickets)])
        return grew

    @property
    def _stored(self) -> int:
        return int(sum(columns for _, columns in self._tickets))

    def _restore(self, tickets: Array) -> bool:
        """Load the files of a basis that continues the present one."""
        new: list[list[float]] = [
            [int(a), int(b)] for a, b in tickets.reshape(-1, 2)[len(self._tickets) :]
        ]
        blocks = self._run.load(self._files, new)
        if blocks:
            self.model.basis.put(self._stored, np.hstack(blocks))
            self.model.project()
            self._tickets += new
        return blocks is not None
