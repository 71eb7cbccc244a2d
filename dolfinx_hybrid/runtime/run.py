"""The run through which an algorithm does its costly work. All methods are collective.

A plain run just does the work. An ensemble shares it out, and a checkpoint recalls it. A *label*
tells one piece of work from the others in its scope.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._caller import TOLD, warn
from .._memory import require_memory
from .._parallel import CHUNK, chunks, largest, portable
from .._progress import progress
from .._typing import Array
from ..interfaces import Caution, Problem, ReducedBasis
from ..parameters.base import Parameter
from ..parameters.inputs import Inputs
from .clock import Clock
from .jobs import BatchWork, Failures, Job, Solved, Unsolved

T = TypeVar("T")
Record = tuple[Array, Array]  # numbers that all ranks share, and this rank's rows of vectors

CHECKPOINT_FORMAT = 4
LADDER_FORMAT = 4  # runs with older checkpoints knew no corrections, and gave no basis up early
_LEAST_REDUCED = 16
_ROUND_SECONDS = 0.5  # the groups then seldom wait for each other, and a kill loses little


class Team:
    """The groups of ranks that each hold the problem. By default there is one."""

    groups = 1
    groups_on_node = 1
    group = 0

    def exchange(self, label: str, work: Callable[[], T]) -> list[T]:
        """Do the work in every group, and give all their results."""
        return [work()]

    def split(self, label: str, work: Callable[[slice], T]) -> list[tuple[slice, T]]:
        """Share out work that gives distributed arrays. Give each share with its result."""
        return [(slice(None), work(slice(None)))]


class Run:
    """One analysis of a problem.

    Attributes:
        solves: How many solves of the problem it has taken.
        resumable: Whether it keeps finished work.
        format: That of its checkpoint, which decides the routes that it may take.
        unsolved: What becomes of samples that cannot be solved.
        truncation: See `Result`.
    """

    resumable = False
    format = CHECKPOINT_FORMAT

    def __init__(self, problem: Problem, team: Team | None = None, clock: Clock | None = None):
        self.problem = problem
        self.team = team or Team()
        self.clock = clock or Clock()
        self.timings = self.clock.timings
        self.stage = self.clock.stage
        self.cautions: dict[Caution, None] = {}
        self.unsolved = Unsolved()
        self.truncation: dict[str, float] = {}
        self._uncounted = [problem.solves]
        self._started = time.monotonic()

    @property
    def solves(self) -> int:
        return self.problem.solves - sum(self._uncounted)

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """Leave the block's solves, which only check, out of `solves`."""
        before = self.solves
        yield
        self._uncounted.append(self.solves - before)

    def require_memory(self, numbers: float, what: str, advice: str) -> None:
        """Refuse work that takes so many doubles on each rank, if they do not fit."""
        require_memory(self.problem.inputs.comm, numbers, what, advice, self.team.groups_on_node)

    def heed(self, cautions: Iterable[Caution]) -> None:
        """Keep some cautions for the result, and give their warnings once."""
        for caution in cautions:
            if caution not in self.cautions:
                self.cautions[caution] = None
                if caution.warns:
                    warn(caution.text)

    @property
    def proofs_hold(self) -> bool:
        """Whether no caution voids them."""
        return not any(caution.voids_proofs for caution in self.cautions)

    def facts(
        self,
        notes: Iterable[str | None],
        varied: Sequence[Parameter] | None = None,
        unsolved: Iterable[int] = (),
    ) -> dict[str, Any]:
        """The fields that every result has. By default, all the parameters were varied."""
        parameters = self.problem.inputs.parameters if varied is None else varied
        known = [(p.name, p.summary()) for p in parameters]
        cautions = (caution.text for caution in self.cautions)
        unsolved = [int(number) for number in unsolved]
        notes = [
            *notes,
            self.unsolved.note(len(unsolved)),
            *cautions,
            f"Varied: {', '.join(name for name, _ in known) or 'nothing'}.",
        ]
        notes = list(dict.fromkeys(filter(None, notes)))
        told = [
            text
            for when, text in TOLD
            if text in notes or (when >= self._started and text.startswith(tuple(map(str, notes))))
        ]
        # Default names hold a counter, which differs if a rank has made parameters by itself.
        known, notes, told, truncation = self.team.exchange(
            "facts", partial(self.problem.inputs.comm.bcast, (known, notes, told, self.truncation))
        )[0]
        return {
            "solves": self.solves,
            "timings": self.timings,
            "parameters": tuple(name for name, _ in known),
            "inputs": dict(known),
            "warnings": tuple(dict.fromkeys(told)),
            "unsolved": unsolved,
            "truncation": truncation,
            "notes": tuple(notes),
        }

    def scope(self, label: str) -> "Run":
        """The same run, for work that must not be taken for any outside this scope."""
        return self

    def unrecorded(self) -> "Run":
        """The same run, for work that is never to be recalled."""
        plain = Run(self.problem, self.team, self.clock)
        plain.unsolved = self.unsolved
        return plain

    def verify(self) -> None:
        """Make sure that the samples which were recalled so far are this problem's."""

    def numbers(self, label: str, work: Callable[[], Array]) -> Array:
        """The result of work that gives a flat array, the same on all ranks."""
        return work()

    def points(self, label: str, inputs: Inputs, work: Callable[[], Array]) -> Array:
        """The result of work that gives rows with the columns of `t`."""
        return work()

    def once(self, label: str, work: Callable[[], Record], places: Callable[[], Array]) -> Record:
        """The result of the work. `places` tells the rows of its vectors apart on any partition."""
        return work()

    def steps(self, basis: ReducedBasis, xi: Array) -> "Steps":
        """The steps by which a basis is to grow for some samples."""
        return Steps(self)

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
        """`width` numbers for each point, from `work` on batches of them.

        With `jointly`, a point's numbers depend on which other points there are. The row of a
        sample that cannot be `solved` is NaN. If that stops the run, the error's `finished` has
        the table so far.
        """
        job = Job(label, work, batch, solved, np.full((len(points), width), np.nan))
        for _ in self._rounds(job, np.arange(len(points))):
            pass
        return job.values

    def _rounds(self, job: Job, left: Array) -> Iterator[Array]:
        """Fill in some rows of a job, and yield their numbers as the groups finish them."""
        groups, width = self.team.groups, job.values.shape[1]

        def share(rows: Array) -> tuple[Array, Failures, float]:
            start = time.perf_counter()
            found, failed = job.done(rows[self.team.group :: groups], self.unsolved.widens)
            seconds = self.problem.inputs.comm.bcast(time.perf_counter() - start)
            send = portable if groups > 1 else lambda error: error
            return found, {row: send(failed[row]) for row in sorted(failed)[:1]}, seconds

        one_by_one = job.batch > 1 and job.solved and not job.solved.model.vectorized
        paced = groups > 1 or self.resumable or one_by_one
        # A reduced model has much to set up for each batch.
        least = _LEAST_REDUCED if job.solved and job.solved.model.reduced else 1
        size = min(least, job.batch) if paced else job.batch
        with progress(len(left), job.label) as bar, job.keeping_finished():
            while len(left):
                rows, left = np.split(left, [size * groups])
                shares = self.team.exchange(job.label, partial(share, rows))
                failed: Failures = {}
                for group, (found, own, _) in enumerate(shares):
                    job.values[rows[group::groups]] = found
                    failed |= own
                yield rows
                if failed:
                    self.unsolved.meet(failed[min(failed)])
                if paced:
                    slowest = max(seconds for *_, seconds in shares)
                    size = int(size * np.clip(_ROUND_SECONDS / (slowest + 1e-6), 1, 8))
                    size = min(size, 1 + CHUNK // (groups * width + 1))
                bar.update(len(rows))

    def sum(self, work: BatchWork, rows: Array) -> Array:
        """The sum of `work` over batches of rows. It gives arrays with the columns of `t`."""
        inputs = self.problem.inputs
        widest = largest(inputs.comm, inputs.widest)

        def share(own: slice) -> Array | int:
            return sum(work(rows[own][part]) for part in chunks(len(rows[own]), widest))

        return np.array(sum(part for _, part in self.team.split("sum", share)))


class Steps:
    """The steps of a greedy algorithm, each of which depends on all before it."""

    def __init__(self, run: Run):
        self._run = run

    def once(self, label: str, xi: Array, work: Callable[[], Array]) -> Array:
        """The numbers of a step that works on some samples."""
        return work()

    def next(self, label: str, xi: Array | None = None) -> Run:
        """The run for a step of many parts."""
        return self._run

    def grow(self, label: str, work: Callable[[], bool]) -> bool:
        """Do work that tells whether it added to the basis."""
        return work()

    def finish(self) -> None:
        """Mark the basis as one that has passed its checks."""
