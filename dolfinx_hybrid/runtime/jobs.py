"""Work on many samples, some of which may not be solvable."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..interfaces import Model, Problem

BatchWork = Callable[[Array], Array]  # from the numbers of some points, a row for each
Failures = dict[int, BaseException]  # by row


@dataclass(frozen=True)
class Solved:
    """Says that a work's first columns are a problem's outputs, from a model.

    Attributes:
        ends: How many times the outputs stand there: twice for a lower and an upper end.
        searched: Whether they come from searches, which may end elsewhere on another partition.
    """

    problem: Problem
    model: Model
    ends: int = 1
    searched: bool = False

    def attempt(self, work: BatchWork, rows: Array, thoroughly: bool) -> tuple[Array, Failures]:
        """The work's rows, with NaN for each sample that fails, and the errors of those."""
        with self.model.tolerating(thoroughly) as failed:
            found = work(rows)
        if failed:
            found[np.isin(rows, list(failed))] = np.nan
        return found, dict(failed)


@dataclass(frozen=True)
class Job:
    """The arguments of `Run.map`, and the table that it fills."""

    label: str
    work: BatchWork
    batch: int
    solved: Solved | None
    values: Array

    def done(self, rows: Array, thoroughly: bool) -> tuple[Array, Failures]:
        """As `Solved.attempt`. Unless `thoroughly`, it stops after a batch with a failure."""
        found = np.full((len(rows), self.values.shape[1]), np.nan)
        failed: Failures = {}
        for start in range(0, len(rows), self.batch):
            part = slice(start, start + self.batch)
            if self.solved is None:
                found[part] = self.work(rows[part])
            elif thoroughly or not failed:
                found[part], own = self.solved.attempt(self.work, rows[part], thoroughly)
                failed |= own
        return found, failed

    @contextmanager
    def keeping_finished(self) -> Iterator[None]:
        """Let the error of a sample carry the table."""
        try:
            yield
        except Exception as error:
            if self.solved and "sample" in vars(error):
                vars(error)["finished"] = self.values
            raise


@dataclass
class Unsolved:
    """What becomes of a sample that cannot be solved.

    Attributes:
        widens: Whether it gets the range (−∞, ∞). Otherwise it stops the run.
        cause: The first error.
    """

    widens: bool = False
    cause: str | None = None

    def meet(self, error: BaseException) -> None:
        """Raise a sample's error, or keep it for the notes."""
        if not self.widens:
            raise error
        self.cause = self.cause or str(error)

    def require_any(self, solved: Array) -> None:
        """Refuse to go on if a mask of the solved samples shows none."""
        if not solved.any():
            raise ValueError(f"No sample could be solved. {self.cause}")

    def note(self, count: int) -> str | None:
        """The note for so many samples."""
        if not count:
            return None
        some = "1 sample" if count == 1 else f"{count} samples"
        return f"{some} could not be solved, and may have any value. The first cause: {self.cause}"


def amend(error: BaseException, before: str, after: str) -> None:
    """Add words to an error's message, and keep its type."""
    if len(error.args) == 1 and isinstance(error.args[0], str):
        error.args = (f"{before}{error.args[0]}{after}",)
    else:
        error.add_note(f"{before}{after.strip()}")
