"""Solve a few of a checkpoint's samples again, before anything is built on them."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from .._typing import Array
from .checkpoint import foreign
from .jobs import BatchWork, Solved
from .probes import unlike
from .run import Run

_MOST = 12  # samples in one audit


@dataclass(frozen=True, eq=False)
class _Case:
    """A recalled sample. `remoteness` is in standard deviations of those recalled with it."""

    work: BatchWork
    solved: Solved
    row: int
    stored: Array
    spread: Array
    remoteness: float

    def again(self) -> Array | None:
        """Its present outputs, or None if it cannot be solved."""
        found, failed = self.solved.attempt(self.work, np.array([self.row]), True)
        return None if failed else found[0, : len(self.stored)]

    @property
    def allowed(self) -> Array:
        """What another partition may change: a little, and more of a search or a new basis."""
        solved = self.solved
        width = np.tile(np.ptp(self.stored.reshape(solved.ends, -1), axis=0), solved.ends)
        size, variation = np.abs(self.stored), self.spread + width
        noise = (1e-3 if solved.searched or solved.model.reduced else 1e-5) * size
        if solved.problem.opaque:  # an offset, as of a temperature, must not hide the scatter
            noise = np.where(variation > 0, np.clip(0.03 * variation, 1e-8 * size, noise), noise)
        return noise + 1e-3 * self.spread + 0.02 * width * solved.searched


class Audit:
    """Keeps the most extreme of the samples that were recalled, and the first and the last."""

    def __init__(self, path: Path):
        self._path = path
        self._records: dict[Hashable, float] = {}
        self._pending: dict[Hashable, _Case] = {}
        self._begun = False

    def note(self, work: BatchWork, solved: Solved, values: Array, rows: Array) -> None:
        """Consider some `rows` of a table of values."""
        if not len(rows):
            return
        values = values[:, : solved.ends * len(solved.problem.names)]
        columns = [column[rows] for column in values.T]
        spread = np.array([column.std() for column in columns])
        cases: dict[int, _Case] = {}

        def keep(key: Hashable, row: int, remoteness: float) -> None:
            if row not in cases:
                cases[row] = _Case(work, solved, row, values[row].copy(), spread, remoteness)
            self._pending[key] = cases[row]

        for k, own in enumerate(columns):
            for sense, place in ((-1, own.argmin()), (1, own.argmax())):
                key = solved.problem.names, solved.ends, solved.model.reduced, k, sense
                if sense * own[place] > self._records.get(key, -np.inf):
                    self._records[key] = sense * own[place]
                    keep(key, rows[place], abs(own[place] - own.mean()) / (spread[k] or 1.0))
        if not self._begun:
            keep("last" if "first" in self._pending else "first", rows[len(rows) // 2], np.inf)

    def settle(self, run: Run) -> None:
        """Refuse the checkpoint unless those that are new since the last time repeat."""
        cases = sorted(dict.fromkeys(self._pending.values()), key=lambda x: -x.remoteness)[:_MOST]
        self._pending.clear()
        if not cases:
            return
        self._begun = True
        team = run.team
        with run.uncounted(), run.stage("checks"):
            faults = team.exchange("audit", partial(_faults, cases[team.group :: team.groups]))
        if fault := next((x for own in faults for x in own), None):
            raise foreign(self._path, f"model or parameter set differs: solved again, {fault}")


def _faults(cases: list[_Case]) -> list[str]:
    for case in cases:
        problem, found = case.solved.problem, case.again()
        if found is None:  # Newton's method may fail to leap from one extreme to another
            if problem.opaque:
                return ["a stored sample fails"]
        elif part := unlike(problem, found, case.stored, case.allowed):
            return [f"a stored sample differs in {part}"]
    return []
