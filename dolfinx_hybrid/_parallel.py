"""Collective helpers: reductions, messages of any size, and errors raised on every rank."""

import pickle
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from mpi4py import MPI

import numpy as np
from threadpoolctl import threadpool_limits

from ._typing import Array

# Numbers in one temporary array: large enough for BLAS, small enough to bound memory.
CHUNK = 2**21
MESSAGE = 2**28  # bytes in one message: MPI counts in 32 bits


def chunks(count: int, numbers_each: int, limit: int = CHUNK) -> Iterator[slice]:
    """Cut `count` items into slices of about `limit` numbers."""
    step = max(1, limit // max(1, numbers_each))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def total(comm: MPI.Comm, values: Any, op: MPI.Op = MPI.SUM) -> Array:
    """Reduce an array over the ranks."""
    result = np.array(values, dtype=float, order="C")
    if result.nbytes <= MESSAGE:
        comm.Allreduce(MPI.IN_PLACE, result, op=op)
    else:
        for part in chunks(result.size, 8, MESSAGE):
            comm.Allreduce(MPI.IN_PLACE, result.ravel()[part], op=op)
    return result


def broadcast(comm: MPI.Comm, array: Array, root: int = 0) -> None:
    """Fill a flat array with that of the root."""
    for part in chunks(len(array), array.itemsize, MESSAGE):
        comm.Bcast(array[part], root)


def from_each(comm: MPI.Comm, item: Any) -> list[Any]:
    """Every rank's object."""
    if comm.size == 1:
        return [item]
    own = pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
    parts = comm.allgather(own if len(own) * comm.size <= MESSAGE else len(own))
    for rank, part in enumerate(parts):
        if isinstance(part, int):
            parts[rank] = np.empty(part, np.uint8)
            if rank == comm.rank:
                parts[rank][:] = np.frombuffer(own, np.uint8)
            broadcast(comm, parts[rank], rank)
    return [pickle.loads(part) for part in parts]


def from_first(comm: MPI.Comm, item: Any) -> Any:
    """The first rank's object, which may be large."""
    return from_each(comm, item if comm.rank == 0 else None)[0]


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
    return np.concatenate(from_each(comm, values))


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


def portable(error: BaseException) -> BaseException:
    """The error in a form that can be sent to other ranks."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def limited_threads() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread under MPI, where it would take every core on every rank."""
    return threadpool_limits(1) if MPI.COMM_WORLD.size > 1 else nullcontext()
