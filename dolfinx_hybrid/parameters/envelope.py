"""A smooth envelope around measurements."""

from dataclasses import dataclass, field, replace
from itertools import chain
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import spatial, special

from .._parallel import chunks, total
from .._typing import Array
from ..results import plots
from ..results.files import PathLike
from .cells import Cells
from .readings import Readings

_MOST_CENTRES = 1000
_CACHED = 64_000  # weights, which then stay in the cache
_FAINTEST = -300.0  # exponent of a weight: those that underflow are slow


@dataclass(frozen=True)
class Limits:
    """What a quantity can never pass."""

    floor: float = -np.inf
    ceiling: float = np.inf

    @staticmethod
    def of(readings: Readings, floor: float | None, ceiling: float | None, title: str) -> "Limits":
        """The user's, checked against the readings. Those that are never negative stay so."""
        low, high = readings.values.min(), readings.values.max()
        if floor is None:
            floor = 0.0 if low >= 0 else -np.inf
        if ceiling is None:
            ceiling = np.inf
        if not all(isinstance(x, Real) and not np.isnan(x) for x in (floor, ceiling)):
            raise ValueError(f"{title}: floor and ceiling are numbers, not {floor!r}, {ceiling!r}.")
        if low < floor or high > ceiling:
            raise ValueError(
                f"{title}: the readings go from {low:g} to {high:g}, past floor={floor:g} or "
                f"ceiling={ceiling:g}. Widen those, or list codes for a gap in missing=."
            )
        return Limits(float(floor), float(ceiling))


@dataclass(frozen=True)
class MeasuredEnvelope:
    """A smooth trend through readings, with room `below` and `above` it for them all.

    Where the room below would reach zero, the lower end is instead the least `share` of the trend
    that any reading is, less the `margin`.
    """

    readings: Readings
    centres: Array
    levels: Array
    bandwidth: float
    below: float = 0.0
    above: float = 0.0
    limits: Limits = field(default_factory=Limits)
    share: float | None = None
    margin: float = 0.0

    def __repr__(self) -> str:
        return (
            f"{self.readings}\n  Envelope: up to {self.below:.4g} below a smooth trend, and up to "
            f"{self.above:.4g} above it"
        )

    def trend(self, x: Array) -> Array:
        """A Gaussian-weighted mean of the readings, for `x` as `Function.interpolate` gives it."""
        points, found = x[: self.centres.shape[1]].T / self.bandwidth, np.empty(x.shape[1])
        centres = self.centres / self.bandwidth
        for part in chunks(len(points), len(centres), _CACHED):
            weights = spatial.distance.cdist(points[part], centres, "sqeuclidean")
            np.subtract(weights.min(axis=1, keepdims=True), weights, out=weights)
            np.exp(np.maximum(weights, _FAINTEST, out=weights), out=weights)
            found[part] = weights @ self.levels / weights.sum(axis=1)
        return found

    def ends(self, trend: Array) -> tuple[Array, Array]:
        """The lower and the upper end, where the trend has these values."""
        lower = trend - self.below
        if self.share is not None:
            lower = np.maximum(lower, self.share * trend - self.margin)
        floor, ceiling = self.limits.floor, self.limits.ceiling
        return lower.clip(floor, ceiling), (trend + self.above).clip(floor, ceiling)

    def plot(self, path: PathLike | None = None, *, ax: Any = None) -> Any:
        """Draw the readings, and the envelope at each, along their longest axis."""
        points = self.readings.points
        axis, trend = int(np.ptp(points, axis=0).argmax()), self.trend(points.T)

        def draw(ax: Any) -> None:
            ax.vlines(
                points[:, axis],
                *self.ends(trend),
                color="0.75",
                linewidth=4,
                label="envelope",
            )
            ax.plot(points[:, axis], self.readings.values, ".", label="readings")
            plots.finish(ax, "xyz"[axis])

        return plots.on_axes(draw, path, ax)


def distinct(readings: Readings) -> tuple[Array, Array]:
    points, places = np.unique(readings.points, axis=0, return_inverse=True)
    return points, np.bincount(places.ravel(), readings.values) / np.bincount(places.ravel())


def envelope_of(
    cells: Cells, readings: Readings, margin: float, limits: Limits
) -> tuple[MeasuredEnvelope, Array]:
    """The envelope, and its trend in each cell. Collective.

    It holds each reading at its point, in every cell that may hold that, and as the other readings
    alone would have predicted it.
    """
    centres, levels = (x[:: -(-len(x) // _MOST_CENTRES)] for x in distinct(readings))
    size = np.max(np.ptp(cells.box, axis=0))
    squares = spatial.distance.cdist(centres, centres, "sqeuclidean")
    np.fill_diagonal(squares, np.inf if len(centres) > 1 else 0)
    widths = size * np.geomspace(3, max(0.02, 0.5 / len(centres)), 16)
    misses = [levels - special.softmax(-squares / width**2, axis=1) @ levels for width in widths]
    best = int(np.argmin(np.sum(np.square(misses), axis=1)))
    smooth = MeasuredEnvelope(readings, centres, levels, float(widths[best]))
    trend = cells.averages(smooth.trend, "The trend of the readings")

    held, around = _held(cells, smooth, trend)
    held, around = np.r_[held, levels], np.r_[around, levels - misses[best]]
    rounding = 1e-13 * np.abs(levels).max()
    room = total(cells.comm, [np.max(around - held), np.max(held - around)], MPI.MAX)
    below, above = room + margin + rounding
    share = None
    if limits.floor >= 0 and total(cells.comm, trend.min(initial=np.inf), MPI.MIN) <= below:
        shares = held[around > 0] / around[around > 0]
        share = (1 - 1e-13) * float(total(cells.comm, shares.min(initial=1), MPI.MIN))
    return replace(
        smooth, below=below, above=above, limits=limits, share=share, margin=margin
    ), trend


def _held(cells: Cells, smooth: MeasuredEnvelope, trend: Array) -> tuple[Array, Array]:
    """This rank's readings, each beside the trend at its point, or in a cell that may hold it."""
    points, values = smooth.readings.points, smooth.readings.values
    nodes = cells.nodes(slice(None))[..., : points.shape[1]]
    radii = 1.001 * np.linalg.norm(nodes - cells.centres[:, None], axis=2).max(axis=1, initial=0)
    near = spatial.KDTree(points, balanced_tree=False).query_ball_point(cells.centres, radii)
    inside = np.fromiter(chain.from_iterable(near), dtype=int)
    own = slice(cells.comm.rank, None, cells.comm.size)
    counts = np.fromiter(map(len, near), dtype=int)
    around = np.r_[smooth.trend(points[own].T), np.repeat(trend, counts)]
    return np.r_[values[own], values[inside]], around
