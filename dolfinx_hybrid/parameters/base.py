"""What all parameters share: a map from coordinates to values."""

import itertools
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from .._typing import Array, Selection

_numbers = itertools.count(1)
ON_MESHES: "weakref.WeakValueDictionary[int, Parameter]" = weakref.WeakValueDictionary()


class Parameter:  # not an ABC: UFL's classes have a metaclass of their own
    """An uncertain quantity, as a function of two sets of coordinates.

    `xi` holds independent standard normal numbers, one row a sample; None stands for the mean.
    `t` holds positions in the intervals, from 0 at the lower end to 1 at the upper, one row a
    sample. Either may have a single row for all samples. A parameter has *entries*: the
    components of a variable, or this rank's cells of a field, ghosts last.

    Attributes:
        random_size: The columns of `xi`.
        interval_size: The columns of `t` on this rank.
        cells: For a field, the cells of its mesh; None for a variable.
        cellwise: Whether `t` has a column for each cell, and not the same columns on all ranks.
        increasing: Whether no value ever falls as `t` rises.
        proven_limits: Whether `limits` at the means are proven, and not just sampled.
        spatial: Whether it depends on where the mesh's nodes were when it was made.
        chosen: Whether its present values were set on purpose, so that reading them loses nothing.
        frozen: The escapes of other parameters into its definition.
    """

    name: str
    comm: MPI.Comm
    entries: int
    mesh: Any = None
    cells: Any = None
    random_size = 0
    interval_size = 0
    cellwise = False
    increasing = True
    proven_limits = True
    spatial = False
    chosen = False
    frozen: frozenset[Any] = frozenset()
    created = 0  # see `escapes.now`
    seconds = 0.0  # that its expansion took

    def _identify(self, name: str | None, kind: str) -> None:
        """Take a name, and the number that orders parameters by their creation."""
        self.number = next(_numbers)
        if name is not None and not (isinstance(name, str) and name):
            raise TypeError(f"{kind}: name must be a non-empty string, not {name!r}.")
        self.name = name or f"{kind}_{self.number}"
        self.title = f"{kind} {self.name!r}"

    def values(self, xi: Array | None, t: Array, at: Selection = slice(None)) -> Array:
        """The values of the entries `at`, one row a sample."""
        raise NotImplementedError

    def assign(self, values: Array, at: Selection = slice(None)) -> None:
        """Give the model these values, one for each of the entries `at`."""
        raise NotImplementedError

    def present(self) -> Array:
        """The values that the model has now, one for each entry."""
        raise NotImplementedError

    @property
    def random_parts(self) -> dict[int, int]:
        """The sizes of the parts of its `xi`, by numbers. Correlated parameters share some."""
        return {self.number: self.random_size}

    def pullback(self, xi: Array | None, t: Array, gradient: Array) -> Array:
        """Turn gradients by entry into this rank's part of the gradients by `t`."""
        return np.zeros((len(gradient), 0))

    def pullback_random(self, xi: Array, t: Array, gradient: Array) -> Array:
        """Turn one sample's gradient by entry into this rank's part of that by `xi`."""
        steps = 1e-4 * np.eye(self.random_size)
        return gradient @ (self.values(xi + steps, t) - self.values(xi - steps, t)).T / 2e-4

    def standardised(self) -> "Parameter":
        """A view in which the values are linear in `xi`, with the same mean and covariance."""
        return self

    @property
    def truncated(self) -> bool:
        """Whether some of its scatter is left out."""
        return False

    def completed(self) -> "Parameter":
        """A view with further `random_parts` for that scatter. Its methods are collective."""
        return self

    def lost(self, xi: Array, t: Array, gradient: Array) -> tuple[Array, dict[Any, Array]]:
        """What that scatter does to an output, given one sample's gradient by entry.

        That is a rough size of each entry's shift of it, and its gradient by each truncated source.
        """
        return np.zeros(self.entries), {}

    def excess(self, t: Array, slope: Array, curvature: Array) -> float:
        """In that view, what the variance of a quadratic gains as `xi` is not truly normal."""
        return 0.0

    def named(self, t: Array) -> Any:
        """The values of the intervals at one point, for a reader. None if there is one a cell."""
        return None

    def reach(self, marks: Array) -> Array:
        """Positive in the columns of `t` that can move an entry with a positive mark."""
        if not self.increasing:  # a column may move a sample's values, and not the mean
            return np.outer(marks.sum(axis=1), np.ones(self.interval_size))
        return self.pullback(None, np.full((1, self.interval_size), 0.5), marks)

    def limits(self, xi: Array | None, at: Selection = slice(None)) -> tuple[Array, Array]:
        """The least and greatest value of the entries `at` over the intervals, one row a sample."""
        ends = np.zeros((1, self.interval_size)), np.ones((1, self.interval_size))
        lower = self.values(xi, ends[0], at)
        return lower, self.values(xi, ends[1], at) if self.interval_size else lower

    def envelope(self, xi: Array | None, at: Selection = slice(None)) -> tuple[Array, Array]:
        """Limits that hold for all the samples at once. They may be wider than need be."""
        lower, upper = self.limits(xi, at)
        return lower.min(axis=0), upper.max(axis=0)

    def summary(self) -> str:
        """What is known of it, in a few words. Collective."""
        lower, upper = self.limits(None)
        ends = lower.min(initial=np.inf), upper.max(initial=-np.inf)
        if self.cells is not None:
            ends = self.comm.allreduce(ends[0], MPI.MIN), self.comm.allreduce(ends[1], MPI.MAX)
        span = " to ".join(dict.fromkeys(f"{end:.5g}" for end in ends))
        field = self.cells is not None
        if not self.random_size:
            each = " in each cell" if self.cellwise else ""
            return f"Only limits{each}: {'all within ' * (field or self.entries > 1)}{span}"
        kind = f"A random field of {self.random_size} numbers" if field else "A distribution"
        return f"{kind}{' with interval parameters' * bool(self.interval_size)}, of mean {span}"

    def describe(self) -> str | None:
        """What a reader of sampled results should know about this parameter."""
        return None

    def altered(self) -> bool:
        """Whether the user has changed an attribute that only reports how it was defined."""
        return False

    def reset(self) -> None:
        """Put the nominal value back: the mean, and the midpoint of every interval."""
        self.assign(self._nominal_entries())
        self.chosen = False
        if self.mesh is not None:
            ON_MESHES[self.number] = self

    def _nominal_entries(self) -> Array:
        return self.values(None, np.full((1, self.interval_size), 0.5))[0]


@contextmanager
def restoring(parameters: Iterable[Parameter]) -> Iterator[None]:
    """Leave the parameters as the block found them."""
    kept = [(p, p.present(), p.chosen) for p in parameters]
    try:
        yield
    finally:
        for p, values, chosen in kept:
            p.assign(values)
            p.chosen = chosen


def between(lower: Any, upper: Any, t: Any) -> Array:
    """Interpolate so that both ends, and an interval of no width, are met exactly."""
    return np.where(t == 1, upper, lower + (upper - lower) * t)
