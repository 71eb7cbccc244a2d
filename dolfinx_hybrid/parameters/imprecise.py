"""Families of distributions whose parameters are intervals."""

import itertools
from collections.abc import Callable
from copy import copy
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import stats

from .._compat import chaospy_arguments
from .._typing import Array, Selection
from ..results.interval import Interval
from .base import Parameter, between
from .distributions import numbers_of
from .sources import Intervals, Numbers

_STEP = 1e-5
# Families of scipy and chaospy whose mean is monotone in each of their arguments.
_MONOTONE = {"lognorm", "gamma", "triang", "Normal", "LogNormal", "Uniform", "Gamma", "Triangle"}


class Imprecise:
    """A family of distributions, such as `Imprecise(chaospy.Normal, mu=Interval(1, 2), sigma=0.1)`.

    `family` is anything that returns a chaospy or a scipy.stats distribution. Each of its
    arguments that is an `Interval` is one more interval of the problem.
    """

    def __init__(self, family: Callable[..., Any], *args: Any, **kwargs: Any):
        if not callable(family) or hasattr(family, "dist") or chaospy_arguments(family):
            raise TypeError(
                f"Imprecise takes a family, such as chaospy.Normal, and then its arguments, "
                f"not {family!r}."
            )
        self.family, self.arguments = family, dict[Any, Any](enumerate(args)) | kwargs
        self.intervals = {k: x for k, x in self.arguments.items() if isinstance(x, Interval)}

    def member(self, values: Any) -> Any:
        """The distribution with these values in place of the intervals."""
        given = self.arguments | dict(zip(self.intervals, map(float, values), strict=True))
        named = {key: value for key, value in given.items() if isinstance(key, str)}
        return self.family(*(x for key, x in given.items() if key not in named), **named)

    @property
    def has_monotone_mean(self) -> bool:
        """Whether the mean is known never to turn as one interval moves, so that corners decide."""
        family: Any = self.family
        if isinstance(family, stats.rv_continuous):
            return getattr(family, "name", "") in _MONOTONE or all(
                key in ("loc", "scale") or (isinstance(key, int) and key >= family.numargs)
                for key in self.intervals
            )
        if getattr(family, "__module__", "").startswith("chaospy."):
            return family.__name__ in _MONOTONE or set(self.intervals) <= {"shift", "scale"}
        return family in (stats.Normal, stats.Uniform)

    def __repr__(self) -> str:
        name = getattr(self.family, "__name__", getattr(self.family, "name", "family"))
        parts = (f"{k}={x!r}" if isinstance(k, str) else repr(x) for k, x in self.arguments.items())
        return f"Imprecise({', '.join([name, *parts])})"


def source_of(distribution: Any, title: str) -> Numbers:
    """The numbers that a distribution or an `Imprecise` gives."""
    if not isinstance(distribution, Imprecise):
        return numbers_of(distribution, title)
    if not distribution.intervals:
        return numbers_of(distribution.member([]), title)
    return Family(distribution, title)


class Family(Numbers):
    """Numbers from the member of a family that `t` picks."""

    increasing = False

    def __init__(self, imprecise: Imprecise, title: str):
        labels = [f"argument {key}" for key in imprecise.intervals]
        lower, upper = zip(*imprecise.intervals.values(), strict=True)
        ends = Intervals(lower, upper, title, labels)
        self.imprecise, self.interval_size = imprecise, ends.entries

        @lru_cache(maxsize=4096)
        def member(*t: float) -> Numbers:
            values = between(ends.lower, ends.upper, np.array(t))
            try:
                distribution = imprecise.member(values)
            except (AssertionError, TypeError, ValueError) as error:
                raise ValueError(f"{title}: {imprecise} fails at {values}: {error}") from error
            return numbers_of(distribution, title)

        self.member: Any = member
        self.proven_limits = imprecise.has_monotone_mean
        self._ends = ends
        self._nodes = np.linspace(0, 1, 5 if self.interval_size <= 3 else 2)
        self._grid = np.array(list(itertools.product(self._nodes, repeat=self.interval_size)))
        first, *_ = (member(*t) for t in self._grid)  # each checks itself
        self.entries, self.shape, self.random_size = first.entries, first.shape, first.random_size

    def values(self, xi: Array | None, t: Array, at: Selection = slice(None)) -> Array:
        if len(t) == 1:
            return self.member(*t[0]).values(xi, t, at)
        distinct, places = np.unique(t, axis=0, return_inverse=True)
        found = np.empty((len(t), self.entries))
        for k, own in enumerate(distinct):
            rows = places.ravel() == k
            found[rows] = self.member(*own).values(
                xi if xi is None or len(xi) == 1 else xi[rows], t
            )
        return found[:, at]

    def pullback(self, xi: Array | None, t: Array, gradient: Array) -> Array:
        found = np.empty((len(gradient), self.interval_size))
        for k, step in enumerate(_STEP * np.eye(self.interval_size)):
            low, high = np.clip(t - step, 0, 1), np.clip(t + step, 0, 1)
            slope = (self.values(xi, high) - self.values(xi, low)) / (high - low)[:, [k]]
            found[:, k] = np.sum(gradient * slope, axis=1)
        return found

    def standardised(self) -> Parameter:
        view = copy(self)
        view.member = lru_cache(maxsize=256)(lambda *t: self.member(*t).standardised())
        return view

    def excess(self, t: Array, slope: Array, curvature: Array) -> float:
        return self.member(*t).excess(t, slope, curvature)

    def named(self, t: Array) -> Any:
        return dict(
            zip(map(str, self.imprecise.intervals), self._ends.named(t).tolist(), strict=True)
        )

    def limits(self, xi: Array | None, at: Selection = slice(None)) -> tuple[Array, Array]:
        table = np.array([self.values(xi, t[None], at) for t in self._grid])
        grid = table.reshape(*[len(self._nodes)] * self.interval_size, *table.shape[1:])
        # Where a value turns inside the intervals, its extreme lies between two nodes.
        margin = np.zeros(table.shape[1:])
        for axis in range(self.interval_size):
            steps = np.diff(grid, axis=axis)
            turn = np.minimum(steps.max(axis=axis), -steps.min(axis=axis)) > 0
            margin += (turn * np.abs(steps).max(axis=axis)).reshape(-1, *margin.shape).max(axis=0)
        return table.min(axis=0) - margin, table.max(axis=0) + margin
