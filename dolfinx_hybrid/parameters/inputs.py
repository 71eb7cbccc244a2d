"""All the parameters of a problem, with their coordinates side by side."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import special

from .._parallel import gathered, total
from .._typing import Array, Selection
from .base import Parameter
from .sources import Drawing


class Inputs:
    """Some parameters, and their joint coordinates `xi` and `t`.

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
        self.parameters = list({p.number: p for p in parameters}.values())
        names = [p.name for p in self.parameters]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"Two parameters have the name {twice[0]!r}. Give each its own name.")

        self._parts: dict[int, slice] = {}
        self._random: dict[int, Selection] = {}
        self._intervals: dict[int, slice] = {}
        self.random_size = self.interval_size = 0
        counted: list[bool] = []
        scalar: list[bool] = []
        for p in self.parameters:
            for number, size in p.random_parts.items():
                if number not in self._parts:
                    self._parts[number] = slice(self.random_size, self.random_size + size)
                    self.random_size += size
            self._random[p.number] = self._columns_of(p.random_parts)
            self._intervals[p.number] = slice(
                self.interval_size, self.interval_size + p.interval_size
            )
            self.interval_size += p.interval_size
            own = p.cells.owned if p.cellwise else p.interval_size * (comm.rank == 0)
            counted += [True] * own + [False] * (p.interval_size - own)
            scalar += [not p.cellwise] * p.interval_size
        self.counted, self.scalar = np.array(counted, dtype=bool), np.flatnonzero(scalar)
        self.interval_count = comm.allreduce(int(self.counted.sum()))
        self.with_intervals = [p for p in self.parameters if p.cellwise or p.interval_size]

    def _columns_of(self, parts: Iterable[int]) -> Selection:
        own = [self._parts[number] for number in parts] or [slice(0, 0)]
        if all(a.stop == b.start for a, b in itertools.pairwise(own)):
            return slice(own[0].start, own[-1].stop)
        return np.r_[*own]

    def columns_of(self, some: "Inputs") -> Selection:
        """The columns of `xi` that are the `xi` of some of these parameters."""
        return self._columns_of(some._parts)

    def new_random_sizes(self) -> dict[Parameter, int]:
        """How many columns of `xi` each parameter adds to those of the ones before it."""
        left = dict(self._parts)
        return {
            p: sum(size for number, size in p.random_parts.items() if left.pop(number, None))
            for p in self.parameters
        }

    def independent_groups(self) -> list[list[Parameter]]:
        """The random parameters, with those together that share any of their `xi`."""
        groups: list[list[Parameter]] = []
        for p in (p for p in self.parameters if p.random_size):
            linked = [x for x in groups if any(q.random_parts.keys() & p.random_parts for q in x)]
            groups = [x for x in groups if not any(x is y for y in linked)]
            groups.append([*itertools.chain(*linked), p])
        return groups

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
        return self._intervals[p.number]

    def random_columns(self, p: Parameter) -> Selection:
        """The columns of `xi` that belong to a parameter."""
        return self._random[p.number]

    def draws(self, p: Parameter, xi: Array | None) -> Array | None:
        """A parameter's own part of some samples."""
        return xi[:, self._random[p.number]] if xi is not None and p.random_size else None

    def values(
        self, p: Parameter, xi: Array | None, t: Array, at: Selection = slice(None)
    ) -> Array:
        """A parameter's values for rows of the joint coordinates."""
        return p.values(self.draws(p, xi), t[:, self.columns(p)], at)

    def set(self, xi: Array | None, t: Array) -> None:
        """Give every parameter its values at one point."""
        for p in self.parameters:
            p.assign(self.values(p, None if xi is None else xi[None], t[None])[0])

    def realize(self, xi: Array | None, t: Array) -> None:
        """The same, for the user to look at."""
        self.set(xi, t)
        self.choose(True)

    def choose(self, chosen: bool) -> None:
        """See `Parameter.chosen`."""
        for p in self.parameters:
            p.chosen = chosen

    @contextmanager
    def chosen(self) -> Iterator[None]:
        """Let the block read the parameters' values."""
        before = [p.chosen for p in self.parameters]
        self.choose(True)
        try:
            yield
        finally:
            for p, chosen in zip(self.parameters, before, strict=True):
                p.chosen = chosen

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
                parts[:, self.columns(p)] = p.pullback(*own, self._part(p, gradients[p]))
        return self.accumulate(parts)

    def pullback_random(self, xi: Array, t: Array, gradients: Mapping[Any, Array]) -> Array:
        """Join the ranks' parts of a sample's gradients by entry into that by `xi`. Collective."""
        parts = np.zeros((1, self.random_size))
        for p in self.parameters:
            if p.random_size and p in gradients:
                own = self._random[p.number]
                parts[:, own] += p.pullback_random(
                    xi[:, own], t[:, self.columns(p)], self._part(p, gradients[p])
                )
        return total(self.comm, parts)

    def _part(self, p: Parameter, gradient: Array) -> Array:
        """Every rank gives the whole derivative by a parameter that has no mesh."""
        return np.atleast_2d(gradient) / (self.comm.size if p.mesh is None else 1)

    def moved_to(self, comm: MPI.Comm) -> "Inputs":
        """The same parameters on other ranks, unless a mesh ties them to these."""
        return self if any(p.mesh for p in self.parameters) else Inputs(self.parameters, comm)

    def standardised(self) -> "Inputs":
        """The same parameters, linear in `xi`. See `Parameter.standardised`. Collective."""
        return Inputs(
            (p.standardised() if p.random_size else p for p in self.parameters), self.comm
        )

    def completed(self) -> "Inputs":
        """The same parameters, with nothing truncated. See `Parameter.completed`. Collective."""
        return Inputs((p.completed() for p in self.parameters), self.comm)

    def lost(self, xi: Array, t: Array, gradients: Mapping[Any, Array]) -> tuple[float, float]:
        """The shift and the scatter that truncation takes from an output. See `Parameter.lost`."""
        shift = 0.0
        by_source: dict[Any, Array] = {}
        for p in (p for p in self.parameters if p.truncated and p in gradients):
            gradient = p.cells.accumulate(np.ravel(gradients[p]))
            shifts, own = p.lost(xi[:, self._random[p.number]], t[:, self.columns(p)], gradient)
            shift += float(total(p.comm, np.abs(shifts[: p.cells.owned]).sum()))
            for source, part in own.items():
                by_source[source] = by_source.get(source, 0) + part
        return shift, sum(x.lost_variance(g) for x, g in by_source.items()) ** 0.5

    def excess(self, t: Array, slope: Array, curvature: Array) -> float:
        """The sum of `Parameter.excess` for a quadratic in all of `xi`."""
        blocks = ((p, self._random[p.number]) for p in self.parameters if p.random_size)
        return sum(p.excess(t[self.columns(p)], slope[k], curvature[k, k]) for p, k in blocks)

    def uniform_columns(self) -> Array:
        """Which columns of `xi` only move values in proportion to their probability."""
        found = np.zeros(self.random_size, dtype=bool)
        levels = special.ndtri([0.02, 0.26, 0.5, 0.74, 0.98])
        for p in (p for p in self.parameters if isinstance(p, Drawing)):
            t = self.midpoint[None, self.columns(p)]
            for k, axis in enumerate(np.eye(p.random_size)):
                steps = np.diff(p.source.values(np.outer(levels, axis), t), axis=0)
                found[self._parts[p.number].start + k] = np.allclose(steps, steps[0], 1e-6, 0)
        return found

    def named(self, t: Array) -> dict[str, Any]:
        """The values of the scalar intervals at one point, by parameter name."""
        return {p.name: p.named(t[self.columns(p)]) for p in self.with_intervals if not p.cellwise}

    @cached_property
    def numbering(self) -> Array:
        """A number for each column of `t`, among all intervals, on any partition. Collective."""
        keys = self.scattered(1)[0]
        keys[self.scalar] = np.arange(-len(self.scalar), 0)
        return np.sort(gathered(self.comm, keys[self.counted])).searchsorted(keys - 1e-11)

    def places(self) -> Array:
        """What tells the columns of `t` apart on any partition: a position and a number each."""
        found = np.zeros((self.interval_size, 4))
        found[self.scalar, 3] = -1 - np.arange(len(self.scalar))
        for k, p in enumerate(p for p in self.with_intervals if p.cellwise):
            found[self.columns(p), :3] = p.cells.in_unit_box(p.cells.centres)
            found[self.columns(p), 3] = k
        return found

    def reach(self, marked_entries: Mapping[Any, Array], rows: int) -> Array:
        """Positive in the columns of `t` that can move a marked entry. Collective."""
        parts = np.zeros((rows, self.interval_size))
        for p, marked in marked_entries.items():
            parts[:, self.columns(p)] = p.reach(marked)
        return self.accumulate(parts)

    def accumulate(self, parts: Array) -> Array:
        """Add up the ranks' parts of rows of `t`, in place. Collective."""
        parts[:, self.scalar] = total(self.comm, parts[:, self.scalar])
        for p in self.with_intervals:
            if p.cellwise:
                parts[:, self.columns(p)] = p.cells.accumulate(parts[:, self.columns(p)].T).T
        return parts

    def from_counted(self, vectors: Array) -> Array:
        """Rows like `t`, from columns of their `counted` entries. Collective."""
        parts = np.zeros((vectors.shape[1], self.interval_size))
        parts[:, self.counted] = vectors.T
        return self.accumulate(parts)

    def probe(self) -> tuple[Array, Array]:
        """The `xi` and `t` of a point that every parameter has a say in. Checkpoints rely on it."""
        xi = np.random.default_rng(0).uniform(0.2, 0.6, self.random_size)
        return xi, 0.1 + 0.8 * self.scattered(1)[0]

    def label(self, t: Array) -> str:
        """Words for a point, which ignore the partition. Collective."""
        first, second = self.sum(t * self.scattered(2))
        return f"{first:.10g}, {second:.10g}"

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
