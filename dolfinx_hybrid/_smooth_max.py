"""An output that is the greatest of many smooth values, its branches. All is collective.

Each rank holds some of the branches, and a gradient is that of a weighted sum of them.
"""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from ._parallel import gathered, total
from ._typing import Array


def greatest(comm: MPI.Comm, values: Array) -> float:
    """The greatest branch, or NaN if any is."""
    return float(np.max(comm.allgather(values.max(initial=-np.inf))))


def softened(comm: MPI.Comm, values: Array, width: float) -> tuple[float, Array]:
    """The smooth maximum width · ln Σ exp(values / width), and the weights of its gradient."""
    top = greatest(comm, values)
    weights = np.exp(np.maximum((values - top) / width, -50))
    weights[weights < 1e-12] = 0
    whole = float(total(comm, weights.sum()))
    return top + width * np.log(whole), weights / whole


def leading(comm: MPI.Comm, values: Array, count: int) -> Iterator[tuple[float, Array]]:
    """The greatest branches in turn: the value, and the weights that pick it."""
    for top in np.unique(gathered(comm, np.sort(values[values > -np.inf])[-count:]))[::-1][:count]:
        picked = values == top
        yield float(top), picked / total(comm, picked.sum())


def helpful(comm: MPI.Comm, values: Array, sense: int) -> Array:
    """Weights to raise the maximum by its greatest branch, or to lower all that are near it."""
    top, weights = next(leading(comm, values, 1))
    return softened(comm, values, 2e-3 * abs(top))[1] if sense < 0 and top else weights
