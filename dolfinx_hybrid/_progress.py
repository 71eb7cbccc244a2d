"""A progress bar for long work: on rank 0, and only where a person can see it."""

import os
import sys
from contextlib import suppress
from functools import cache
from typing import Any

from mpi4py import MPI

import psutil
from tqdm import tqdm

_LAUNCHERS = ("mpirun", "mpiexec", "prterun", "orterun")


def progress(total: int, description: str) -> Any:
    """A tqdm bar that appears after two seconds, and leaves no trace."""
    hidden = MPI.COMM_WORLD.rank != 0 or not (sys.stderr.isatty() or _launched_from_terminal())
    return tqdm(total=total, desc=description, disable=hidden, delay=2, leave=False)


@cache
def _launched_from_terminal() -> bool:
    """Under mpirun a rank writes to a pipe, so ask where the launcher itself writes."""
    with suppress(OSError, psutil.Error):
        for parent in psutil.Process().parents()[:2]:
            if parent.name().startswith(_LAUNCHERS):
                return os.readlink(f"/proc/{parent.pid}/fd/2").startswith(("/dev/pts", "/dev/tty"))
    return False
