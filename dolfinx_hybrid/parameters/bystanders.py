"""Whether a user's own solver depends on nothing but its inputs."""

from collections.abc import Callable, Sequence
from itertools import compress

from mpi4py import MPI

import numpy as np

from .._typing import Array
from .base import ON_MESHES, Parameter, restoring

_REPEATS = 1e-5  # a solver that starts from its last solution repeats itself to this share


def hidden_influences(
    comm: MPI.Comm, names: Sequence[str], first: Array, sizes: Array, again: Callable[[], Array]
) -> list[str]:
    """Solve once more, with all other parameters moved, and say what has changed the outputs.

    Collective. The solver's own parameters must be `chosen`.

    Args:
        first, sizes: The outputs of an earlier solve, and their typical sizes.
        again: Repeats that solve.
    """

    def changed(moved: Sequence[Parameter]) -> list[str]:
        with restoring(moved):
            for p in moved:
                p.chosen = True
                xi, t = np.full((1, p.random_size), 0.3), np.full((1, p.interval_size), 0.7)
                p.assign(p.values(xi, t)[0])
            differs = np.abs(again() - first) > _REPEATS * sizes + 1e-12 * sizes.max()
        return list(compress(names, comm.bcast(differs)))

    others = sorted((p for p in ON_MESHES.values() if not p.chosen), key=lambda p: -p.number)
    if not changed(others):
        return []
    if unsteady := changed([]):
        return [
            f"The function does not repeat itself: the same inputs gave another {unsteady[0]!r}. "
            "Reset its state, such as the start of a time loop, and fix any seeds."
        ]
    # A rank may have older parameters that the others lack, so count from the newest.
    titles = max(comm.allgather([p.title for p in others]), key=len)
    return [
        f"The function depends on {title}, which is not among its inputs, and so does not vary."
        for k, title in enumerate(titles)
        if changed(others[k : k + 1])
    ]
