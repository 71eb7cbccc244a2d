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

from .._caller import warn
from .._parallel import chunks, largest
from .._progress import progress
from .._typing import Array
from ..interfaces import Caution, Problem, ReducedBasis
from ..parameters.base import Parameter
from .clock import Clock

T = TypeVar("T")
BatchWork = Callable[[Array], Array]  # from the numbers of some points, a row for each
Record = tuple[Array, Array]  # numbers that all ranks share, and this rank's rows of vectors

_ROUND_SECONDS = 0.5  # the groups then seldom wait for each other, and a kill loses little


class Team:
    """The groups of ranks that each hold the problem. By default there is one."""

    groups = 1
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
    """

    resumable = False

    def __init__(self, problem: Problem, team: Team | None = None, clock: Clock | None = None):
        self.problem = problem
        self.team = team or Team()
        self.clock = clock or Clock()
        self.timings = self.clock.timings
        self.stage = self.clock.stage
        self.cautions: dict[Caution, None] = {}
        self._uncounted = [problem.solves]

    @property
    def solves(self) -> int:
        return self.problem.solves - sum(self._uncounted)

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """Leave the block's solves, which only check, out of `solves`."""
        before = self.solves
        yield
        self._uncounted.append(self.solves - before)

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
        self, notes: Iterable[str | None], varied: Sequence[Parameter] | None = None
    ) -> dict[str, Any]:
        """The fields that every result has. By default, all the parameters were varied."""
        names = tuple(
            p.name for p in (self.problem.inputs.parameters if varied is None else varied)
        )
        cautions = (caution.text for caution in self.cautions)
        notes = [*notes, *cautions, f"Varied: {', '.join(names) or 'nothing'}."]
        return {
            "solves": self.solves,
            "timings": self.timings,
            "parameters": names,
            "notes": tuple(dict.fromkeys(filter(None, notes))),
        }

    def scope(self, label: str) -> "Run":
        """The same run, for work that must not be taken for any outside this scope."""
        return self

    def unrecorded(self) -> "Run":
        """The same run, for work that is never to be recalled."""
        return Run(self.problem, self.team, self.clock)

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
    ) -> Array:
        """`width` numbers for each point, from `work` on batches of them.

        With `jointly`, a point's numbers depend on which other points there are.
        """
        values = np.empty((len(points), width))
        for rows, found in self._rounds(label, work, np.arange(len(points)), width, batch):
            values[rows] = found
        return values

    def _rounds(
        self, label: str, work: BatchWork, left: Array, width: int, batch: int
    ) -> Iterator[tuple[Array, Array]]:
        """Yield rows with their numbers, as the groups finish them."""
        groups = self.team.groups

        def share(rows: Array) -> tuple[Array, float]:
            start = time.perf_counter()
            mine = rows[self.team.group :: groups]
            parts = [work(mine[k : k + batch]) for k in range(0, len(mine), batch)]
            seconds = self.problem.inputs.comm.bcast(time.perf_counter() - start)
            return np.vstack([np.zeros((0, width)), *parts]), seconds

        paced = groups > 1 or self.resumable
        size = 1 if paced else batch
        with progress(len(left), label) as bar:
            while len(left):
                rows, left = np.split(left, [size * groups])
                parts, seconds = zip(*self.team.exchange(label, partial(share, rows)), strict=True)
                found = np.empty((len(rows), width))
                for group, part in enumerate(parts):
                    found[group::groups] = part
                yield rows, found
                if paced:
                    size = int(size * np.clip(_ROUND_SECONDS / (max(seconds) + 1e-6), 1, 8))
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
