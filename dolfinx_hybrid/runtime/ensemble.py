"""Groups of ranks that each hold the model, and share out the samples."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from mpi4py import MPI

from .._checks import whole_number
from .._guards import failing_together
from .._parallel import everywhere, from_each, portable
from ..interfaces import Problem
from .run import T, Team


class Ensemble:
    """Groups of ranks. Build the mesh on `model_comm`, and pass `ensemble=`. Collective.

    Attributes:
        comm: All the ranks.
        model_comm: Those of this rank's group.
        groups, group: The number of groups, and that of this rank's.
    """

    def __init__(self, comm: MPI.Comm, ranks_per_model: int = 1):
        if comm.size % whole_number(ranks_per_model, "ranks_per_model"):
            raise ValueError(
                f"ranks_per_model={ranks_per_model} does not divide the {comm.size} ranks. Choose "
                "a divisor, or start another number of ranks."
            )
        self.comm, self.groups = comm, comm.size // ranks_per_model
        self.group, place = divmod(comm.rank, ranks_per_model)
        self.model_comm, self._across = comm.Split(self.group, place), comm.Split(place, self.group)
        self.stopped = False
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.groups_on_node = len(set(node.allgather(self.group)))
        node.Free()
        with suppress(ImportError):  # a plain function needs no DOLFINx
            from .._compiler import get_past_locks

            get_past_locks()  # one group compiles a user's form, and the others wait

    def exchange(self, step: str, work: Callable[[], Any]) -> list[Any]:
        """Do the work in every group, and give all their results, or raise the first's error.

        All that passes between groups takes this one path, so an error anywhere meets whatever the
        other groups wait for next.
        """
        found, error = None, None
        try:
            with failing_together(self.model_comm):
                found = work()
        except (Exception, KeyboardInterrupt) as caught:
            error = caught
        steps, errors, results = zip(
            *from_each(self._across, (step, error and portable(error), found)), strict=True
        )
        self.stopped = any(errors) or len(set(steps)) > 1
        if any(errors):
            raise error or next(filter(None, errors))
        if self.stopped:
            raise RuntimeError(
                "The groups of the ensemble went different ways. Give all one model."
            )
        return list(results)

    def stop(self, error: BaseException) -> None:
        """Tell the other groups of an error, unless they know."""

        def fail() -> None:
            raise error

        if not self.stopped:
            self.exchange("error", fail)


class EnsembleTeam(Team):
    """The groups of an ensemble, at work on one problem. Their solves all count. Collective."""

    def __init__(self, ensemble: Ensemble, problem: Problem):
        self._ensemble = ensemble
        self._problem = problem
        self.groups = ensemble.groups
        self.groups_on_node = ensemble.groups_on_node
        self.group = ensemble.group
        ensemble.stopped = False
        self.exchange("join", lambda: problem.join(ensemble.model_comm))
        # Groups whose meshes are split in the same way can share vectors.
        partitions = self.exchange("layout", self._partition)
        self._alike = self.groups > 1 and everywhere(ensemble.comm, len(set(partitions)) == 1)

    def _partition(self) -> tuple[int, int]:
        unknowns = self._problem.unknowns
        return unknowns and unknowns.digest(), zlib.crc32(self._problem.inputs.places().tobytes())

    def exchange(self, label: str, work: Callable[[], T]) -> list[T]:
        problem = self._problem
        before = problem.solves
        found = self._ensemble.exchange(label, lambda: (work(), problem.solves - before))
        problem.solves = before + sum(count for _, count in found)
        return [result for result, _ in found]

    def split(self, label: str, work: Callable[[slice], T]) -> list[tuple[slice, T]]:
        if self._alike:
            shares = [slice(group, None, self.groups) for group in range(self.groups)]
            results = self.exchange(label, lambda: work(shares[self.group]))
            return list(zip(shares, results, strict=True))
        own: list[tuple[slice, T]] = []
        self.exchange(label, lambda: own.extend(Team.split(self, label, work)))
        return own
