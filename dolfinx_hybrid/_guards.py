"""What keeps an error or an interrupt on one rank from stranding the others."""

import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np

from ._parallel import portable

PATIENCE = 10.0  # seconds that a rank with an error waits, beside twice the longest call so far

_callers: list[MPI.Comm] = []
_longest = 0.0

T = TypeVar("T")


def callers() -> MPI.Comm:
    """The ranks that run the user's code together: all, unless the package has called that."""
    return _callers[-1] if _callers else MPI.COMM_WORLD


@contextmanager
def users_code(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any.

    The block may communicate. If the others then wait for the rank that has left it, that one
    prints its error and aborts the job.
    """
    global _longest
    depth = len(_callers)
    own = _aside(comm, f"call {depth}") if comm.size > 1 else None
    start = time.monotonic()
    error = None
    try:
        _callers.append(comm)
        yield
    except Exception as caught:
        pass_on_interrupt(caught)
        if own is None:
            raise
        error = caught
    finally:
        del _callers[depth:]
    if own is None:
        return
    first = np.array([comm.rank if error else comm.size])
    agreement = own.Iallreduce(MPI.IN_PLACE, first, MPI.MIN)
    if error:
        _wait_or_abort(agreement, error)
    agreement.Wait()
    _longest = max(_longest, time.monotonic() - start)
    if (root := int(first[0])) < comm.size:
        shared = own.bcast(error and portable(error), root)
        raise error if error and comm.rank == root else shared


@contextmanager
def failing_together(comm: MPI.Comm) -> Iterator[None]:
    """Abort the job, with the cause, if the block raises on some ranks and not on all."""
    if comm.size > 1:
        _aside(comm, "failure")
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        require_failure_everywhere(comm, error)
        raise


def require_failure_everywhere(comm: MPI.Comm, error: BaseException) -> None:
    """The same for an error that was caught inside such a block."""
    if comm.size > 1:
        _wait_or_abort(_aside(comm, "failure").Ibarrier(), error)


def pass_on_interrupt(error: BaseException | None) -> None:
    """Raise the interrupt that a library has wrapped in an error of its own, if there is one."""
    while error is not None:
        if isinstance(error, KeyboardInterrupt | SystemExit):
            raise error from None
        # Not `__context__`: an interrupt that the caller is handling is that of every error.
        error = error.__cause__


def _wait_or_abort(request: MPI.Request, error: BaseException) -> None:
    deadline = time.monotonic() + PATIENCE + 2 * _longest
    soon = time.monotonic() + 0.05
    while not request.Test():
        if time.monotonic() > deadline:
            traceback.print_exception(error)
            print(
                f"Rank {MPI.COMM_WORLD.rank} met this error, and the other ranks are still at work "
                "or waiting for it. The job is aborted.",
                file=sys.stderr,
                flush=True,
            )
            time.sleep(0.2)  # for the launcher to pass the words on
            MPI.COMM_WORLD.Abort(1)
        time.sleep(0.005 * (time.monotonic() > soon))


def _aside(comm: MPI.Comm, purpose: str) -> MPI.Comm:
    """A duplicate that lives as long as `comm`, so that no message of ours meets a user's."""
    duplicates: Any = comm.Get_attr(_key())
    if duplicates is None:
        comm.Set_attr(_key(), duplicates := {})
    if purpose not in duplicates:
        duplicates[purpose] = comm.Dup()
    return duplicates[purpose]


@cache
def _key() -> int:
    def free(_: MPI.Comm, __: int, duplicates: Any) -> None:
        for duplicate in duplicates.values():
            duplicate.Free()

    return MPI.Comm.Create_keyval(delete_fn=free)


def if_solvable(work: Callable[[], T]) -> T | None:
    """For solves that only check: they are not the user's samples, so no analysis fails by them."""
    try:
        return work()
    except Exception as error:
        pass_on_interrupt(error)
        return None
