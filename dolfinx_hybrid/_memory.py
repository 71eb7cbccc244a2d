"""The memory guard, through which every size that a user gives must pass."""

import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import psutil

from ._parallel import collective, largest

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_SMALL = 2e6  # bytes, which are not worth asking for
# A cgroup's limit, its use, and the prefix of its own and its children's figures: versions 2 and 1.
_UNIFIED = "memory.max", "memory.current", ""
_LEGACY = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"


def require_memory(comm: MPI.Comm, numbers: float, what: str, advice: str, copies: int = 1) -> None:
    """Refuse work that takes so many doubles on this rank, if they do not fit. Collective.

    `copies` is the number of an ensemble's groups that do the same on this node.
    """
    own = 8.0 * numbers
    if largest(comm, own) < _SMALL:
        return
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    shared = copies * node.allreduce(own)
    node.Free()
    limits = [(shared, psutil.virtual_memory().available, "on a node that has")]
    limits += [(shared, free, "in a job or container that has") for free in _free_in_cgroups()]
    limits += [(own, free, "in a process whose ulimit leaves") for free in _free_in_process()]
    with collective(comm):
        for needed, free, place in limits:
            if needed > free:
                raise MemoryError(
                    f"{what} would need about {needed / 1e9:.3g} GB of memory {place} "
                    f"{max(free, 0) / 1e9:.3g} GB free. {advice}"
                )


def _free_in_process() -> Iterator[int]:
    used = psutil.Process().memory_info()
    for kind, size in (
        (resource.RLIMIT_AS, used.vms),
        (resource.RLIMIT_DATA, getattr(used, "data", 0)),
    ):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - size


def _free_in_cgroups() -> Iterator[int]:
    """A scheduler limits the job, which is above the process's own group."""
    lines = MEMBERSHIP.read_text().splitlines() if MEMBERSHIP.exists() else []
    for _, controllers, place in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        limit, use, prefix = _LEGACY if controllers else _UNIFIED
        own = Path(place.lstrip("/"))
        for folder in (CGROUPS / controllers / x for x in (own, *own.parents)):
            with suppress(OSError, ValueError):  # there is no such group, or its limit is "max"
                yield int((folder / limit).read_text()) - _held(folder, use, prefix)


def _held(folder: Path, use: str, prefix: str) -> int:
    """What a group uses, less the cached files that the kernel would drop."""
    used = 0
    with suppress(OSError):
        used = int((folder / use).read_text())
        figures = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
        used -= sum(int(figures.get(f"{prefix}{x}_file", 0)) for x in ("active", "inactive"))
    return used
