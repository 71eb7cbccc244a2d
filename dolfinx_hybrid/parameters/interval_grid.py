"""Spatial dependence of an interval field: intervals at the nodes of a grid, and slopes between."""

import itertools

import numpy as np
from scipy import sparse

from .._parallel import gathered
from .cells import Cells

_MOST_NODES = 200_000


def blending(cells: Cells, length: float, title: str) -> sparse.csr_array | None:
    """Each cell's weights of the grid nodes in use, or None if none is shared. Collective."""
    low, high = cells.box
    sizes = np.ptp(cells.nodes(slice(None)), axis=1).max(axis=1, initial=0)
    if length < min(cells.comm.allgather(sizes.min(initial=np.inf))) / 10:
        return None
    # With a node at the middle, a long length leaves that one alone to decide.
    steps = ((cells.centres - (low + high) / 2) / length).round(10)
    corners = np.array(list(itertools.product((0, 1), repeat=steps.shape[1])))
    nodes = np.floor(steps)[:, None] + corners
    weights = np.prod(1 - np.abs(steps[:, None] - nodes), axis=2)
    reach = np.ceil((high - low) / length).astype(int) + 2
    numbers = np.ravel_multi_index(
        tuple(np.moveaxis(nodes.astype(int) + reach, 2, 0)), tuple(2 * reach + 1)
    )
    own = np.unique(numbers[weights > 0])
    if cells.comm.allreduce(len(own)) > _MOST_NODES * cells.comm.size**0.5:
        raise ValueError(
            f"{title}: the length {length:g} is too short. Lengthen it, or leave it out."
        )
    used, (rows, places) = np.unique(gathered(cells.comm, own)), np.nonzero(weights)
    entries = weights[rows, places], (rows, used.searchsorted(numbers[rows, places]))
    return sparse.csr_array(entries, shape=(cells.count, len(used)))
