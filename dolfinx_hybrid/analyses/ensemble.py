"""Groups of ranks that each hold the model, and share out the samples."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from mpi4py import MPI

from .._checks import whole_number
from .._compat import set_compiler_timeout
from .._parallel import portable

_COMPILER_PATIENCE = 1800  # seconds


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
        with suppress(ImportError):  # one group compiles a user's form, and the others wait
            set_compiler_timeout(_COMPILER_PATIENCE)

    def exchange(self, step: str, work: Callable[[], Any]) -> list[Any]:
        """Do the work in every group, and give all their results, or raise the first's error.

        All that passes between groups takes this one path, so an error anywhere meets whatever the
        other groups wait for next.
        """
        try:
            found, error = work(), None
        except Exception as caught:
            found, error = None, caught
        steps, errors, results = zip(
            *self._across.allgather((step, error and portable(error), found)), strict=True
        )
        self.stopped = any(errors) or len(set(steps)) > 1
        if any(errors):
            raise error or next(filter(None, errors))
        if self.stopped:
            raise RuntimeError(
                "The groups of the ensemble went different ways. Give all one model."
            )
        return list(results)
