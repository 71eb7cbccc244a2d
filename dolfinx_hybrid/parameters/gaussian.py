"""Gaussian fields of zero mean and unit variance, as linear maps of standard normal numbers."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from .._guards import users_code
from .._memory import require_memory
from .._parallel import chunks, gathered, largest, offset, total
from .._typing import Array, Selection
from .conditioning import Conditioned
from .correlations import Kernel
from .interval_length import Lengths, blend, lengths_in
from .karhunen_loeve import Expansion
from .region import Domain, padded
from .sequential import FIRST, Sequential, planned

_PROBES = 8  # cells whose correlations with all others are checked
_FEW = 64  # samples whose limits are cheap to form one by one


class Gaussian(ABC):
    """A field g in all of this rank's cells. Outside its domain, its values mean nothing.

    `s` is the position of an uncertain correlation length in its interval, for each row of `xi` or
    for all.

    Attributes:
        size: The columns of `xi`.
        captured: The share of the variance that it holds.
    """

    size: int
    captured = 1.0

    @abstractmethod
    def values(self, xi: Array, s: Array, at: Selection, derivative: int = 0) -> Array:
        """Those of the cells `at`, one row a sample, or their derivatives by `s`."""

    @abstractmethod
    def transposed(self, gradient: Array, s: Array) -> Array:
        """Turn one sample's gradients by cell into this rank's part of those by `xi`."""

    def reach(self, xi: Array, at: Selection) -> tuple[Array, Array] | None:
        """Limits for all these samples and any `s`, if there are cheaper ones than the values."""
        return None


class Truncated(Gaussian):
    """g = Σ √λ_k φ_k ξ_k."""

    def __init__(self, domain: Domain, expansion: Expansion, lengths: Lengths | None = None):
        self.modes = padded(domain, expansion.modes)
        self.amplitudes = np.sqrt(expansion.eigenvalues)
        self.size, self.captured = len(self.amplitudes), expansion.captured_variance
        self._lengths = lengths

    def values(self, xi: Array, s: Array, at: Selection, derivative: int = 0) -> Array:
        if self._lengths:
            xi = self._lengths.turned(xi, s, derivative)
        return (xi * self.amplitudes) @ self.modes[at].T

    def transposed(self, gradient: Array, s: Array) -> Array:
        found = gradient @ self.modes * self.amplitudes
        return found @ self._lengths.matrices(s)[0].T if self._lengths else found

    @cached_property
    def _spread(self) -> Array:
        """The standard deviation of g in each cell, or a limit of it."""
        if self._lengths:
            return np.ones(len(self.modes))
        return np.sqrt(np.einsum("ck,ck,k->c", self.modes, self.modes, self.amplitudes**2))

    def reach(self, xi: Array, at: Selection) -> tuple[Array, Array] | None:
        if len(xi) <= _FEW:
            return None
        reach = np.linalg.norm(xi, axis=1).max() * self._spread[at]  # by Cauchy and Schwarz
        return -reach, reach


class Whole(Gaussian):
    """A field with one number for each cell, and nothing truncated. Making one is collective.

    Args:
        kernel: The correlation. Its length may be an interval.
        unit: A length for each axis, over which the correlation falls about alike.

    Attributes:
        error: The greatest in the correlations of a few cells with all others.
    """

    def __init__(self, domain: Domain, kernel: Kernel, unit: Any, title: str):
        self._domain = domain
        kernels = lengths_in(kernel)
        require_memory(
            domain.comm,
            16.0 * domain.size + 100.0 * len(kernels) * domain.count,
            f"{title}: the whole field on {domain.size} cells",
            "Truncate it by terms=, or use more nodes.",
        )
        points, self._own = _distinct_points(domain)
        self._places = padded(domain, self._own)
        self.size = len(points)
        self._kept: list[tuple[Array, list[Array]]] = []
        probes = np.random.default_rng(0).integers(self.size, size=_PROBES)
        # Each of the first points would bring its nearest readings into one matrix.
        first = 0 if isinstance(kernel, Conditioned) and not kernel.few else FIRST
        plan = planned(points / unit, np.r_[self._own, probes], first)
        with users_code(domain.comm):
            self._maps = [Sequential(points, plan, own, title) for own in kernels]
            error = self._error(kernels[0], points, probes)
        self.error = largest(domain.comm, error)

    def _error(self, kernel: Kernel, points: Array, probes: Array) -> float:
        units = np.zeros((self.size, len(probes)))
        units[probes, np.arange(len(probes))] = 1
        rows = np.r_[probes, self._own]
        found = self._maps[0].values(self._maps[0].transposed(units))[rows]
        return float(np.abs(found - kernel(points[rows], points[probes])).max())

    def describe(self) -> str:
        """Words for a reader."""
        words = f"the whole field, from {self.size} numbers."
        return words + f" Its correlations are met to {self.error:.1g}." * (self.error > 1e-6)

    def values(self, xi: Array, s: Array, at: Selection, derivative: int = 0) -> Array:
        places = self._places[at]
        drawn = self._drawn(xi, keep=len(places) < len(self._places))
        if len(drawn) == 1:
            return drawn[0][places].T
        weights = blend(s, derivative).T
        return np.sum([w[:, None] * x[places].T for w, x in zip(weights, drawn, strict=True)], 0)

    def _drawn(self, xi: Array, keep: bool) -> list[Array]:
        """Whoever asks for some cells will ask for the others, perhaps of two sets of samples."""
        for known, drawn in self._kept:
            if np.array_equal(known[:, :1], xi[:, :1]) and np.array_equal(known, xi):
                return drawn
        drawn = [own.values(xi) for own in self._maps]
        self._kept = [*self._kept[-1:], (xi.copy(), drawn)] if keep else []
        return drawn

    def transposed(self, gradient: Array, s: Array) -> Array:
        x = np.zeros((self.size, len(gradient)))
        np.add.at(x, self._places, gradient.T)
        weights = blend(s)[0] if len(self._maps) > 1 else [1.0]
        return np.sum(
            [own.transposed(w * x) for w, own in zip(weights, self._maps, strict=True)], 0
        )

    def reach(self, xi: Array, at: Selection) -> tuple[Array, Array]:
        places = self._places[at]
        least, greatest = np.full((2, len(places)), [[np.inf], [-np.inf]])
        for part in chunks(len(xi), self.size):
            for own in self._maps:
                g = own.values(xi[part])[places]
                least, greatest = np.fmin(least, g.min(axis=1)), np.fmax(greatest, g.max(axis=1))
        return least, greatest

    def apply(self, v: Array) -> Array:
        """Multiply numbers for the domain's owned cells by their correlations. Collective."""
        own, x = self._own[: self._domain.owned], np.zeros((self.size, 1))
        np.add.at(x[:, 0], own, v)
        xi = total(self._domain.comm, self._maps[0].transposed(x))
        return self._maps[0].values(xi)[own, 0]


def _distinct_points(domain: Domain) -> tuple[Array, Array]:
    """The middles of all ranks' cells, sorted, and the place of each of this rank's among them.

    They are summed in an order that leaves no bit to the partition.
    """
    comm, axes = domain.comm, domain.centres.shape[1]
    middles = np.empty((domain.owned, axes))
    for part in chunks(domain.owned, 100):
        middles[part] = np.sort(domain.nodes(part)[..., :axes], axis=1).mean(axis=1)
    points = gathered(comm, middles)
    order = np.lexsort(points.T)
    points = points[order]
    fresh = np.r_[True, np.any(points[1:] != points[:-1], axis=1)]
    places = np.empty(len(order))
    places[order] = np.cumsum(fresh) - 1
    start = offset(comm, domain.owned)
    own = np.pad(places[start : start + domain.owned], (0, domain.count - domain.owned))
    return points[fresh], domain.accumulate(own).astype(int)


class Rest(Gaussian):
    """What an expansion leaves out: a whole field less its part in the modes. All is collective."""

    def __init__(self, whole: Whole, kept: Truncated, domain: Domain):
        self.size, self._whole, self._modes = whole.size, whole, kept.modes
        self._comm: MPI.Comm = domain.comm
        self._measures = padded(domain, domain.measures * (np.arange(domain.count) < domain.owned))

    def values(self, xi: Array, s: Array, at: Selection, derivative: int = 0) -> Array:
        g = self._whole.values(xi, s, slice(None), derivative)
        return g[:, at] - total(self._comm, g * self._measures @ self._modes) @ self._modes[at].T

    def transposed(self, gradient: Array, s: Array) -> Array:
        in_modes = total(self._comm, gradient @ self._modes) @ self._modes.T
        return self._whole.transposed(gradient - in_modes * self._measures, s)
