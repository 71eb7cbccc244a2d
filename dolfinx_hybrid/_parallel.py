"""Collective helpers: reductions, errors raised on every rank, and the machine's resources."""

import pickle
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from ._typing import Array

# Numbers in one temporary array: large enough for BLAS, small enough to bound memory.
CHUNK = 2**21


def chunks(count: int, numbers_each: int, limit: int = CHUNK) -> Iterator[slice]:
    """Cut `count` items into slices of about `limit` numbers."""
    step = max(1, limit // max(1, numbers_each))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def total(comm: MPI.Comm, values: Any, op: MPI.Op = MPI.SUM) -> Array:
    """Reduce an array over the ranks."""
    result = np.array(values, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op=op)
    return result


def everywhere(comm: MPI.Comm, condition: Any) -> bool:
    """Whether every entry of `condition` holds on every rank."""
    return bool(comm.allreduce(bool(np.all(condition)), op=MPI.LAND))


def own_share(comm: MPI.Comm, count: int) -> slice:
    """This rank's part of `count` items."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def offset(comm: Any, count: int) -> int:
    """The sum of the earlier ranks' counts."""
    return comm.scan(count) - count


def largest(comm: MPI.Comm, value: Any) -> Any:
    """The greatest of the ranks' numbers."""
    return comm.allreduce(value, op=MPI.MAX)


def box_around(comm: MPI.Comm, points: Array) -> tuple[Array, Array]:
    """The least and the greatest coordinates of all the ranks' points."""
    low, high = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    return total(comm, low, MPI.MIN), total(comm, high, MPI.MAX)


def gathered(comm: MPI.Comm, values: Array) -> Array:
    """Join the ranks' arrays along their first axis."""
    return np.concatenate(comm.allgather(values))


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    error: Exception | None = None
    try:
        yield
    except Exception as caught:
        if comm.size == 1:
            raise
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    shared = comm.bcast(portable(error) if error and comm.rank == first else None, root=first)
    raise error if error and comm.rank == first else shared


def portable(error: Exception) -> Exception:
    """The error in a form that can be sent to other ranks."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def limited_threads() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread under MPI, where it would take every core on every rank."""
    return threadpool_limits(1) if MPI.COMM_WORLD.size > 1 else nullcontext()


def require_memory(comm: MPI.Comm, numbers: float, what: str, advice: str) -> None:
    """Refuse work whose `numbers` doubles on this rank, with its neighbours', exceed a node."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = node.allreduce(8.0 * numbers)
    node.Free()
    available = psutil.virtual_memory().available
    with suppress(OSError, ValueError):  # the limit of a container or a batch job, if any
        available = min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with collective(comm):
        if needed > available:
            raise MemoryError(
                f"{what} would need about {needed / 1e9:.3g} GB of memory on a node that has "
                f"{available / 1e9:.3g} GB free. {advice}"
            )
