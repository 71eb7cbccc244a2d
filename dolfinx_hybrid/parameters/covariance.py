"""The correlation matrix of a mesh's cells, applied without being formed on a large mesh.

Each operator has `apply(v)`, which takes and returns one number for each owned cell.
"""

import itertools
from abc import ABC, abstractmethod
from copy import copy
from typing import Protocol

from mpi4py import MPI

import numpy as np
from scipy import fft, sparse

from .._guards import users_code
from .._parallel import chunks, gathered, own_share, total
from .._typing import Array
from .correlations import Kernel, Stationary
from .region import Domain

# Nodes of the auxiliary grid, and points of a kernel matrix, at the first level of resolution.
_GRID_NODES = 2**16
_MATRIX_POINTS = 4096
_DEPENDENT = 1e-12  # a column of which others leave less than this share is round-off


class CorrelationOperator(Protocol):
    def apply(self, v: Array) -> Array:
        """Multiply by the correlation matrix. Collective."""


def resolution(terms: int) -> int:
    """The factor by which an expansion of so many terms needs more auxiliary points."""
    return 1 if terms <= 128 else 4 if terms <= 512 else 16


def correlation_operator(cells: Domain, kernel: Kernel, refinement: int) -> CorrelationOperator:
    """Choose the cheapest operator that resolves the mesh. Collective."""
    most = int(_MATRIX_POINTS * np.sqrt(refinement))
    if cells.size <= most:
        return AmongCells(cells, kernel)
    if isinstance(kernel, Stationary):
        # Modes oscillate faster along an axis of short correlation.
        scale = np.sqrt(np.broadcast_to(kernel.length, cells.centres.shape[1:]))
        grid = _Grid(cells, scale, _GRID_NODES * refinement)
        # A thin structure in a large box leaves the grid almost empty.
        if len(grid.shape) == 1 or len(grid.used_nodes()) > min(most, 0.1 * grid.size):
            return _ByFFT(grid, kernel)
    return _AmongNodes(_finest_grid(cells, most), kernel)


class _Grid:
    """A regular grid around the mesh, and multilinear interpolation from it to the cells."""

    def __init__(self, cells: Domain, scale: Array, nodes: float):
        self.comm = cells.comm
        self.origin, high = cells.box
        extent = high - self.origin
        self.axes = np.flatnonzero(extent > 1e-9 * extent.max())
        intervals = _divisions((extent / scale)[self.axes], nodes)
        self.shape = tuple(intervals + 1)
        self.size = int(np.prod(self.shape))
        self.spacing = extent[self.axes] / intervals

        position = (cells.centres[: cells.owned] - self.origin)[:, self.axes] / self.spacing
        below = np.clip(position.astype(int), 0, intervals - 1)
        fraction = position - below
        corners = np.array(list(itertools.product((0, 1), repeat=len(self.axes))))
        first, steps = (np.ravel_multi_index(x.T, self.shape) for x in (below, corners))
        self.nodes = first[:, None] + steps
        self.weights = np.ones(self.nodes.shape)
        for along, upper in zip(fraction.T, corners.T, strict=True):
            self.weights *= np.column_stack([1 - along, along])[:, upper]
        # Round-off must not decide which nodes are in use.
        self.weights[self.weights < 1e-9] = 0

    def used_nodes(self) -> Array:
        """The nodes that any cell draws on. Collective."""
        return np.unique(gathered(self.comm, np.unique(self.nodes[self.weights > 0])))

    def interpolation(self, used: Array | None = None) -> sparse.csr_array:
        """The matrix from all nodes, or from the `used` ones, to the owned cells."""
        if used is None:
            return _by_rows(self.weights, self.nodes, self.size)
        return _by_rows(self.weights, used[:-1].searchsorted(self.nodes), len(used))

    def basis(self, factors: Array) -> sparse.csr_array:
        """Orthonormal columns that span all interpolated functions, times a factor in each cell.

        Each box of the grid has at most one for each corner, however many owned cells it holds.
        """
        boxes = np.unique(self.nodes[:, 0], return_inverse=True)[1]
        columns = np.multiply(self.weights.T, factors, order="C")
        kept = np.column_stack(
            [_orthonormalise(column, columns[:k], boxes) for k, column in enumerate(columns)]
        )
        places = np.maximum(np.cumsum(kept, dtype=np.int32) - 1, 0).reshape(kept.shape)
        return _by_rows(columns.T, places[boxes], int(kept.sum()))

    def offsets(self, steps: Array) -> Array:
        """Turn numbers of steps along the grid's axes into vectors."""
        vectors = np.zeros((len(steps), len(self.origin)))
        vectors[:, self.axes] = steps * self.spacing
        return vectors


def _by_rows(entries: Array, columns: Array, width: int) -> sparse.csr_array:
    """The matrix with equally many entries in each row."""
    starts = np.arange(0, entries.size + 1, entries.shape[1])
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(entries), width))


def _orthonormalise(column: Array, earlier: Array, boxes: Array) -> Array:
    """Take a step of Gram and Schmidt in each box, in place. Tell the boxes where any is left."""
    before = np.bincount(boxes, column**2)
    for other in (*earlier, *earlier):  # the second pass removes the round-off of the first
        column -= np.bincount(boxes, column * other)[boxes] * other
    after = np.bincount(boxes, column**2)
    kept = after > _DEPENDENT**2 * before
    column *= (kept / np.sqrt(np.where(kept, after, 1)))[boxes]
    return kept


def _divisions(lengths: Array, nodes: float) -> Array:
    """Divide each length with about one spacing, into about `nodes` nodes in all."""
    spacings = lengths.max() / np.geomspace(1, nodes, 2000)[:, None]
    divisions = np.ceil(lengths / spacings - 1e-6)
    return divisions[np.prod(divisions + 1, axis=1) <= nodes][-1].astype(int)


def _finest_grid(cells: Domain, most: int) -> _Grid:
    """The finest grid on which the mesh uses at most `most` nodes."""
    scale, nodes = np.ones(cells.centres.shape[1]), float(most)
    grid = _Grid(cells, scale, nodes)
    for _ in range(12):
        nodes *= max(1.2, most / len(grid.used_nodes()))
        finer = _Grid(cells, scale, nodes)
        if len(finer.used_nodes()) > most or nodes > 1e14:
            break
        grid = finer
    return grid


class OnGrid(ABC):
    """Spread to the nodes of a grid, or the `used` ones, correlate there, and interpolate back."""

    def __init__(self, grid: _Grid, used: Array | None = None):
        self._comm, self._grid = grid.comm, grid
        self._interpolation = grid.interpolation(used)

    @abstractmethod
    def _among_nodes(self, v: Array) -> Array:
        """Multiply by the nodes' correlation matrix. Collective."""

    def apply(self, v: Array) -> Array:
        return self._interpolation @ self._among_nodes(total(self._comm, v @ self._interpolation))

    def condensed(self, factors: Array) -> tuple[sparse.csr_array, "OnGrid"]:
        """Q and A in F·C·F = Q·A·Qᵀ, where C is this operator and F has a factor for each cell.

        The columns of Q are orthonormal, so A has the same eigenvalues. Its size is limited by the
        grid's, and not by the mesh's.
        """
        basis, small = self._grid.basis(factors), copy(self)
        small._interpolation = (basis.T * factors).tocsr() @ self._interpolation
        return basis, small


class _ByFFT(OnGrid):
    """On a full grid, a stationary kernel is a convolution."""

    def __init__(self, grid: _Grid, kernel: Kernel):
        super().__init__(grid)
        self._padded = [fft.next_fast_len(2 * n, real=True) for n in grid.shape]
        steps = np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in self._padded), indexing="ij")
        lags = grid.offsets(np.column_stack([step.ravel() for step in steps]))
        with users_code(self._comm):
            values = kernel(lags, np.zeros_like(lags[:1])).reshape(self._padded)
        for axis in range(values.ndim):
            # Interpolating twice blurs the kernel by a sixth of its second difference.
            values = (
                values - (np.roll(values, 1, axis) - 2 * values + np.roll(values, -1, axis)) / 6
            )
        self._spectrum = fft.rfftn(values).real

    def _among_nodes(self, v: Array) -> Array:
        shape = self._grid.shape
        spectrum = fft.rfftn(v.reshape(shape), self._padded) * self._spectrum
        return fft.irfftn(spectrum, self._padded)[tuple(map(slice, shape))].ravel()


def _kernel_rows(comm: MPI.Comm, kernel: Kernel, rows: Array, columns: Array) -> Array:
    matrix = np.empty((len(rows), len(columns)))
    with users_code(comm):
        for part in chunks(len(rows), 8 * len(columns)):
            matrix[part] = kernel(rows[part], columns)
        if not np.isfinite(matrix).all():
            raise ValueError("The correlation is NaN or infinite for some points near the mesh.")
    return matrix


class AmongCells:
    """On a small mesh, each rank keeps the rows of its own cells."""

    def __init__(self, cells: Domain, kernel: Kernel):
        self._comm, centres = cells.comm, cells.centres[: cells.owned]
        self._rows = _kernel_rows(self._comm, kernel, centres, gathered(self._comm, centres))

    def apply(self, v: Array) -> Array:
        return self._rows @ gathered(self._comm, v)


class _AmongNodes(OnGrid):
    """Each rank keeps some rows of the kernel's matrix among the nodes in use."""

    def __init__(self, grid: _Grid, kernel: Kernel):
        used = grid.used_nodes()
        super().__init__(grid, used)
        points = grid.origin + grid.offsets(np.column_stack(np.unravel_index(used, grid.shape)))
        own = points[own_share(self._comm, len(points))]
        self._rows = _kernel_rows(self._comm, kernel, own, points)

    def _among_nodes(self, v: Array) -> Array:
        return gathered(self._comm, self._rows @ v)
