"""A smooth envelope around measurements."""

from dataclasses import dataclass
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


@dataclass(frozen=True)
class MeasuredEnvelope:
    """A smooth trend through readings, with room `below` and `above` it for them all."""

    readings: Readings
    centres: Array
    levels: Array
    bandwidth: float
    below: float = 0.0
    above: float = 0.0

    def trend(self, x: Array) -> Array:
        """A Gaussian-weighted mean of the readings, for `x` as `Function.interpolate` gives it."""
        points, found = x[: self.centres.shape[1]].T, np.empty(x.shape[1])
        for part in chunks(len(points), len(self.centres)):
            squares = spatial.distance.cdist(points[part], self.centres, "sqeuclidean")
            found[part] = special.softmax(-squares / self.bandwidth**2, axis=1) @ self.levels
        return found

    def plot(self, path: PathLike | None = None, *, ax: Any = None) -> Any:
        """Draw the readings, and the envelope at each, along their longest axis."""
        points = self.readings.points
        axis, trend = int(np.ptp(points, axis=0).argmax()), self.trend(points.T)

        def draw(ax: Any) -> None:
            ax.vlines(
                points[:, axis],
                trend - self.below,
                trend + self.above,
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


def envelope_of(cells: Cells, readings: Readings, margin: float) -> tuple[MeasuredEnvelope, Array]:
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

    nodes = cells.nodes(slice(None))[..., : centres.shape[1]]
    radii = 1.001 * np.linalg.norm(nodes - cells.centres[:, None], axis=2).max(axis=1, initial=0)
    near = spatial.KDTree(readings.points).query_ball_point(cells.centres, radii)
    offsets = np.concatenate(
        [
            misses[best],
            readings.values - smooth.trend(readings.points.T),
            *(readings.values[own] - level for own, level in zip(near, trend, strict=True) if own),
        ]
    )
    room = (
        total(cells.comm, [-offsets.min(), offsets.max()], MPI.MAX)
        + margin
        + 1e-13 * np.abs(levels).max()
    )
    return MeasuredEnvelope(readings, centres, levels, smooth.bandwidth, *room), trend
