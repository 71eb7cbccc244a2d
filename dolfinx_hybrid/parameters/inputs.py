"""All the parameters of a problem, with their coordinates side by side."""

from collections.abc import Iterable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from .._parallel import total
from .._typing import Array, Selection
from .base import Parameter


class Inputs:
    """The parameters in the order of their creation, and their joint coordinates `xi` and `t`.

    See `Parameter` for the coordinates. The columns of `t` that belong to cells differ from rank
    to rank and include the ghosts; the others, called scalar, are the same on all ranks.

    Attributes:
        random_size, interval_size: The columns of `xi`, and of `t` on this rank.
        scalar: The scalar columns of `t`.
        counted: A mask of the columns of `t` that this rank answers for in a sum over ranks.
        interval_count: The number of intervals in the whole model.
    """

    def __init__(self, parameters: Iterable[Parameter], comm: MPI.Comm):
        self.comm = comm
        self.parameters = sorted({id(p): p for p in parameters}.values(), key=lambda p: p.number)
        names = [p.name for p in self.parameters]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"Two parameters have the name {twice[0]!r}. Give each its own name.")

        self._random: dict[int, slice] = {}
        self._intervals: dict[int, slice] = {}
        self.random_size = self.interval_size = 0
        counted: list[bool] = []
        scalar: list[bool] = []
        for p in self.parameters:
            self._random[id(p)] = slice(self.random_size, self.random_size + p.random_size)
            self._intervals[id(p)] = slice(self.interval_size, self.interval_size + p.interval_size)
            self.random_size += p.random_size
            self.interval_size += p.interval_size
            own = p.cells.owned if p.cellwise else p.interval_size * (comm.rank == 0)
            counted += [True] * own + [False] * (p.interval_size - own)
            scalar += [not p.cellwise] * p.interval_size
        self.counted, self.scalar = np.array(counted, dtype=bool), np.flatnonzero(scalar)
        self.interval_count = comm.allreduce(int(self.counted.sum()))
        self.with_intervals = [p for p in self.parameters if p.cellwise or p.interval_size]

    @property
    def widest(self) -> int:
        """The length of the longest array that one sample's gradient needs on this rank."""
        return max([self.interval_size, *(p.entries for p in self.with_intervals)])

    @property
    def midpoint(self) -> Array:
        """The `t` of the middle of every interval."""
        return np.full(self.interval_size, 0.5)

    def columns(self, p: Parameter) -> slice:
        """The columns of `t` that belong to a parameter."""
        return self._intervals[id(p)]

    def draws(self, p: Parameter, xi: Array | None) -> Array | None:
        """The columns of `xi` that belong to a parameter."""
        return xi[:, self._random[id(p)]] if xi is not None and p.random_size else None

    def values(
        self, p: Parameter, xi: Array | None, t: Array, at: Selection = slice(None)
    ) -> Array:
        """A parameter's values for rows of the joint coordinates."""
        return p.values(self.draws(p, xi), t[:, self.columns(p)], at)

    def set(self, xi: Array | None, t: Array) -> None:
        """Give every parameter its values at one point."""
        for p in self.parameters:
            p.assign(self.values(p, None if xi is None else xi[None], t[None])[0])

    def reset(self) -> None:
        """Put the nominal values back."""
        for p in self.parameters:
            p.reset()

    def pullback(
        self, xi: Array | None, t: Array, gradients: Mapping[Any, Array], rows: int = 1
    ) -> Array:
        """Join the ranks' parts of gradients by entry into `rows` gradients by `t`. Collective."""
        parts = np.zeros((rows, self.interval_size))
        for p in self.with_intervals:
            if p in gradients:
                own = self.draws(p, xi), t[:, self.columns(p)]
                parts[:, self.columns(p)] = p.pullback(*own, gradients[p])
        return self.accumulate(parts)

    def reach(self, marks: Mapping[Any, Array], rows: int) -> Array:
        """Positive in the columns of `t` that can move a marked entry. Collective."""
        parts = np.zeros((rows, self.interval_size))
        for p, marked in marks.items():
            parts[:, self.columns(p)] = p.reach(marked)
        return self.accumulate(parts)

    def accumulate(self, parts: Array) -> Array:
        """Add up the ranks' parts of rows of `t`, in place. Collective."""
        parts[:, self.scalar] = total(self.comm, parts[:, self.scalar])
        for p in self.with_intervals:
            if p.cellwise:
                parts[:, self.columns(p)] = p.cells.accumulate(parts[:, self.columns(p)].T).T
        return parts

    def sum(self, values: Array) -> Array:
        """Sum rows like `t` over all the intervals of the model. Collective."""
        return total(self.comm, values @ self.counted.astype(float))

    def scattered(self, count: int) -> Array:
        """`count` rows of `t` that look random, the same on any partition. Collective."""
        t = np.empty((count, self.interval_size))
        t[:, self.scalar] = np.random.default_rng(0).random((count, len(self.scalar)))
        for k, p in enumerate(p for p in self.with_intervals if p.cellwise):
            t[:, self.columns(p)] = p.cells.noise((k + 1) * count)[:, k * count :].T
        return t
