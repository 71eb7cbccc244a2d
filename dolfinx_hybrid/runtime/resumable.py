"""A run that keeps its finished work in a checkpoint, and takes it from there when run again.

The texts that are hashed into keys here, and the labels that go into them, are a part of the
checkpoint's format.
"""

import hashlib
from collections import deque
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass

import numpy as np

from .._caller import warn
from .._parallel import collective
from .._typing import Array
from ..interfaces import ReducedBasis
from ..parameters.inputs import Inputs
from .audit import Audit
from .checkpoint import keys_of
from .jobs import BatchWork, Job, Solved
from .journal import Journal
from .run import Record, Run, Steps
from .vector_files import VectorFiles

FileId = list[int]


@dataclass
class _Retry:
    """Whether the samples that a checkpoint has as unsolved were tried, and if one then solved."""

    tried: bool = False
    solved: bool = False


class ResumableRun(Run):
    """A run with a checkpoint. A key is made of a label and of the scopes around it."""

    resumable = True

    def __init__(self, run: Run, journal: Journal):
        vars(self).update(vars(run))
        self._journal = journal
        self._folder = journal.path.with_name(f"{journal.path.name}.vectors")
        self._audit = Audit(journal.path)
        self._retry = _Retry()
        self._scopes = ""
        self._step: str | None = None  # which takes the place of a label, within a step

    def scope(self, label: str) -> "ResumableRun":
        inner = copy(self)
        inner._scopes += label
        return inner

    def within(self, step: str) -> "ResumableRun":
        """The run for the one piece of work of a step."""
        inner = copy(self)
        inner._step = step
        return inner

    def map(
        self,
        label: str,
        work: BatchWork,
        points: Array,
        width: int,
        batch: int = 1,
        jointly: bool = False,
        solved: Solved | None = None,
    ) -> Array:
        context = (self._step or label) + self._scopes
        if jointly:
            context += f" {keys_of(label, points).sum()}"
        keys = keys_of(context, points)
        job = Job(label, work, batch, solved, np.full((len(points), width), np.nan))
        known = self._journal.recall(keys, job.values)
        unsolved = np.flatnonzero(known & np.isnan(job.values[:, 0]))
        known[unsolved] = False
        if solved:
            self._audit.note(work, solved, job.values, np.flatnonzero(known))
            if solved.model.reduced:  # which will not be the same later
                self.verify()
        if self.unsolved.widens and len(unsolved):
            known[unsolved] = not self._solves_now(job, unsolved[:1])
        if not known.all():
            self.verify()
        for rows in self._rounds(job, np.flatnonzero(~known)):
            if not self.unsolved.widens:
                rows = rows[~np.isnan(job.values[rows, 0])]
            with collective(self.problem.inputs.comm):
                self._journal.record(keys[rows], job.values[rows])
        return job.values

    def _solves_now(self, job: Job, row: Array) -> bool:
        """Try one of the run's unsolved samples, since the user may have mended the cause."""
        if not self._retry.tried:
            with self.uncounted():
                deque(self._rounds(job, row))
            self._retry.tried = True
            self._retry.solved = not np.isnan(job.values[row]).any()
        return self._retry.solved

    def verify(self) -> None:
        self._audit.settle(self)

    def numbers(self, label: str, work: Callable[[], Array]) -> Array:
        known = self.recall(label)
        if known is None:
            known = self.team.exchange("agree", work)[0]
            self.record(label, known)
        return known

    def points(self, label: str, inputs: Inputs, work: Callable[[], Array]) -> Array:
        if len(inputs.scalar) == inputs.interval_count:
            flat = self.numbers(label, lambda: work().ravel())
            return flat.reshape(-1, inputs.interval_size).copy()
        places = inputs.places()[inputs.counted]
        vectors = self.once(label, lambda: (np.zeros(0), work().T[inputs.counted]), lambda: places)[
            1
        ]
        return inputs.from_counted(vectors)

    def once(self, label: str, work: Callable[[], Record], places: Callable[[], Array]) -> Record:
        files = self.files(places())
        known = self.recall(label)
        if known is not None and (blocks := self.load(files, [known[:2].astype(int).tolist()])):
            return known[2:], blocks[0]
        numbers, vectors = work()
        self.record(label, np.r_[self.save(files, vectors), numbers])
        return numbers, vectors

    def steps(self, basis: ReducedBasis, xi: Array) -> Steps:
        return _RecordedSteps(self, basis, xi)

    def _key(self, label: str) -> Array:
        return keys_of(label + self._scopes, np.zeros((1, 0)))

    def recall(self, label: str) -> Array | None:
        """The numbers that the checkpoint has for a label, if any."""
        return self._journal.get(self._key(label))

    def record(self, label: str, numbers: Array) -> None:
        """Keep some numbers."""
        self.verify()
        with collective(self.problem.inputs.comm):
            self._journal.record(self._key(label), numbers.reshape(1, numbers.size))

    def files(self, places: Array) -> VectorFiles:
        """The files for vectors whose rows have these places."""
        return VectorFiles(self._folder, self.problem.inputs.comm, places)

    def save(self, files: VectorFiles, vectors: Array) -> FileId:
        """Write the first group's vectors."""
        first = self.team.group == 0
        return self.team.exchange("save", lambda: files.save(vectors) if first else [])[0]

    def load(self, files: VectorFiles, file_ids: list[FileId]) -> list[Array] | None:
        """The vectors of some files. None, with a warning, unless every group can read all."""
        blocks: list[Array] = []

        def read() -> bool:
            found = [files.load(*file_id) for file_id in file_ids]
            blocks.extend(block for block in found if block is not None)
            return len(blocks) == len(file_ids)

        if all(self.team.exchange("load", read)):
            return blocks
        warn(
            f"Vectors in {self._folder} are missing or damaged, or their element ties "
            "them to another number of ranks. They are computed again."
        )
        return None


class _RecordedSteps(Steps):
    """A step is known by all the steps that led to it, so a resumed run takes the first's path.

    A run with other samples starts from the basis of the last finished one.
    """

    _run: ResumableRun

    def __init__(self, run: ResumableRun, basis: ReducedBasis, xi: Array):
        super().__init__(run)
        self._basis = basis
        self._history = ""
        self._file_ids: list[FileId] = []  # of the files that hold the basis
        self._files = run.files(basis.places())
        finished = run.recall("finished basis")
        self._restore(self.once("start", xi, lambda: np.zeros(0) if finished is None else finished))

    def _advance(self, label: str, xi: Array | None = None) -> str:
        samples = None if xi is None else keys_of("", xi).sum()
        text = f"{self._history} {self._file_ids} {label} {samples}"
        self._history = hashlib.sha256(text.encode()).hexdigest()
        return self._history

    def once(self, label: str, xi: Array, work: Callable[[], Array]) -> Array:
        step = self._advance(label, xi)
        numbers = self._run.recall(step)
        if numbers is None:
            numbers = work()
            self._run.record(step, numbers)
        return numbers

    def next(self, label: str, xi: Array | None = None) -> Run:
        return self._run.within(self._advance(label, xi))

    def grow(self, label: str, work: Callable[[], bool]) -> bool:
        step = self._advance(label)
        known = self._run.recall(step)
        if known is not None and self._restore(known[1:]):
            return bool(known[0])
        grew = work()
        if self._basis.size > self._stored:
            self._file_ids.append(self._run.save(self._files, self._basis.vectors(self._stored)))
        self._run.record(step, np.r_[grew, np.ravel(self._file_ids)])
        return grew

    def finish(self) -> None:
        if self._file_ids:
            self._run.record("finished basis", np.ravel(self._file_ids))

    @property
    def _stored(self) -> int:
        return sum(columns for _, columns in self._file_ids)

    def _restore(self, file_ids: Array) -> bool:
        """Load the files of a basis that continues the present one."""
        new = file_ids.reshape(-1, 2)[len(self._file_ids) :].astype(int).tolist()
        blocks = self._run.load(self._files, new)
        if blocks:
            self._basis.put(self._stored, np.hstack(blocks))
            self._file_ids += new
        return blocks is not None
