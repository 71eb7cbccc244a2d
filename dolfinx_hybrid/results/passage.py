"""The chance that a stationary Gaussian response stays below a barrier.

A *state* holds the mean μ, and the spectral moments λ0, λ1 and λ2, along its last axis.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from .._typing import Array
from . import plots
from .base import Result
from .files import PathLike
from .interval import Interval
from .table import Row


@dataclass(frozen=True)
class Crossings:
    """How barrier crossings are counted: for a duration, on one side or both, clumped or not.

    A barrier is measured from the `centre`, which lies midway between two unequal ones.
    """

    duration: float
    two_sided: bool
    vanmarcke: bool
    centre: float = 0.0

    def between(self, barrier: Any) -> tuple["Crossings", Any]:
        """Those of a pair of a lower and an upper barrier, and their distance from the centre."""
        if isinstance(barrier, Interval):
            raise TypeError("A barrier cannot be uncertain. For two barriers, give (lower, upper).")
        if not np.ndim(barrier):
            return self, barrier
        ends = np.array([*barrier], dtype=float)
        if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
            raise ValueError(f"Two barriers must be finite, and the lower one first: {barrier!r}.")
        return replace(self, two_sided=True, centre=float(ends.mean())), float(np.ptp(ends) / 2)

    def lean(self, states: Array) -> Array:
        """How far the mean is from the centre, towards the nearer barrier."""
        return np.abs(states[..., 0] - self.centre) if self.two_sided else states[..., 0]

    def clearance(self, states: Array, barrier: Any) -> Array:
        """How many standard deviations the nearer barrier is from the mean."""
        return (barrier - self.lean(states)) / np.sqrt(states[..., 1] + 1e-300)

    def log_count(self, states: Array, barrier: Any) -> Array:
        """The logarithm of the expected crossings, for a barrier beyond the mean."""
        mean, l0, l1, l2 = np.moveaxis(states + np.array([-self.centre, 1e-300, 0, 1e-300]), -1, 0)
        found = []
        for sign in (1, -1)[: 1 + self.two_sided]:
            beta = np.clip((barrier - sign * mean) / np.sqrt(l0), 1e-6, 1e6)
            rate = np.log(self.duration / (2 * np.pi)) + np.log(l2 / l0) / 2 - beta**2 / 2
            if self.vanmarcke:
                width = np.clip(1 - (l1 / l0) * (l1 / l2), 1e-12, 1) ** 0.6
                clumps = np.sqrt(np.pi / 2 if self.two_sided else 2 * np.pi) * width * beta
                rate = rate + np.log(np.expm1(-clumps) / np.expm1(-(beta**2) / 2))
            found.append(rate)
        return np.logaddexp.reduce(found)

    def reliability(self, states: Array, barrier: Any) -> Array:
        """The chance of no crossing. It is 0 where the mean is at the barrier or beyond."""
        return np.exp(-np.exp(self.log_count(states, barrier))) * (
            self.clearance(states, barrier) > 0
        )

    def slopes(self, state: Array, barrier: float) -> Array:
        """The derivatives of `log_count` by a state."""
        steps = 1e-6 * np.r_[np.sqrt(state[1]), state[1:]] + 1e-300
        return (
            self.log_count(state + np.diag(steps), barrier)
            - self.log_count(state - np.diag(steps), barrier)
        ) / (2 * steps)

    def fractile(self, state: Array, p: float) -> float:
        """The barrier whose reliability is `p`."""
        std = np.sqrt(state[1])
        mean = float(self.lean(state))

        def excess(beta: float) -> float:
            return float(self.log_count(state, mean + beta * std) - np.log(-np.log(p)))

        return mean + std * optimize.brentq(excess, 1e-3, 40) if std and excess(1e-3) > 0 else mean


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FirstPassage(Result):
    """The answer of `first_passage`.

    Attributes:
        name, barrier, crossings: What was asked.
        importance: By parameter name, the first-order change of the reliability over half of each
            interval, in per cent of the nominal one. A vector or a tagged field has an array, and
            a field with an interval in each cell their sum.
        states: Those that the search met, the nominal one first.
        deviations: For IRSE, how far half of each interval moves the nominal state.
    """

    name: str
    barrier: float | tuple[float, float]
    crossings: Crossings
    importance: dict[str, Any]
    states: Array
    deviations: Array | None = None

    @property
    def reliability(self) -> Interval:
        """The range of the chance that the response stays within the barrier."""
        return self.at(self.barrier)

    def at(self, barrier: float | tuple[float, float]) -> Interval:
        """The same for another barrier or pair, among the worst cases that were found."""
        crossings, distance = self.crossings.between(barrier)
        values = crossings.reliability(self.states, distance)
        if self.deviations is None or not 0 < values[0] < 1:
            return Interval(values.min(), values.max())
        slopes = values[0] * np.log(values[0]) * crossings.slopes(self.states[0], distance)
        radius = np.abs(self.deviations @ slopes).sum()
        return Interval(max(0, values[0] - radius), min(1, values[0] + radius))

    def fractile(self, p: float) -> Interval:
        """The range of the level that the peak stays below with probability `p`."""
        if not 0 < p < 1:
            raise ValueError(f"A fractile needs a probability between 0 and 1, not {p!r}.")
        levels = [self.crossings.fractile(state, p) for state in self.states]
        return Interval(min(levels), max(levels))

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the reliability band over the barrier, and the importances. Return the figure."""
        x = np.linspace(self.fractile(0.002).lower, self.fractile(0.998).upper, 200)
        lower, upper = np.transpose([list(self.at(barrier)) for barrier in x])
        shares = {
            f"{name} {k}" if np.ndim(own) else name: float(share)
            for name, own in self.importance.items()
            for k, share in enumerate(np.ravel(own))
        }
        largest = {
            key: x for key, x in shares.items() if x > 0 and x >= sorted(shares.values())[-20:][0]
        }
        drawings = [
            lambda ax: plots.band(ax, x, lower, upper, f"barrier of {self.name}", "reliability"),
            lambda ax: plots.bars(ax, {"importance": largest}, "% of the reliability"),
        ]
        return plots.panels(drawings[: 2 if largest else 1], lambda ax, draw: draw(ax), path)

    def heading(self) -> str:
        route = f"method: {self.method}, {self.solves} full solves"
        return f"First passage in a time of {self.crossings.duration:g} ({route})"

    def rows(self) -> list[Row]:
        return [
            {
                "output": self.name,
                "barrier": Interval(*self.barrier)
                if isinstance(self.barrier, tuple)
                else self.barrier,
                "reliability": self.reliability,
                "median peak": self.fractile(0.5),
                "95 % peak": self.fractile(0.95),
            }
        ]
