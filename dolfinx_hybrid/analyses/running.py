"""One run of an analysis: its clock, its checkpoint, and the groups that share its work."""

import sys
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._parallel import collective, limited_threads
from .._progress import progress
from .._typing import Array
from ..problems.base import Problem
from ..results.files import PathLike
from .checkpoint import Checkpoint, keys_of
from .ensemble import Ensemble

_CURRENT: ContextVar["Run"] = ContextVar("run")


class Run:
    """What the steps of an analysis have in common.

    Attributes:
        timings: The seconds spent in each stage.
        alike: Whether all groups have their mesh split in the same way, so can share vectors.
    """

    def __init__(self, problem: Problem, ensemble: Ensemble | None):
        self.problem, self.ensemble = problem, ensemble
        self.groups, self.group = (ensemble.groups, ensemble.group) if ensemble else (1, 0)
        self.checkpoint: Checkpoint | None = None
        self.timings = dict.fromkeys(["expansion", "search", "basis", "sampling", "checks"], 0.0)
        self._stage, self._since, self.alike = "search", time.perf_counter(), False

    def _switch(self, stage: str) -> None:
        self.timings[self._stage] += time.perf_counter() - self._since
        self._stage, self._since = stage, time.perf_counter()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Count the block's time for a stage, here and in PETSc's log."""
        before, petsc = self._stage, sys.modules.get("petsc4py.PETSc")
        log = petsc and petsc.Log.Stage(f"hybrid {name}")
        self._switch(name)
        try:
            with log or nullcontext():
                yield
        finally:
            self._switch(before)

    @contextmanager
    def unrecorded(self) -> Iterator[None]:
        """Keep the block's samples out of the checkpoint."""
        kept, self.checkpoint = self.checkpoint, None
        try:
            yield
        finally:
            self.checkpoint = kept

    def exchange(self, step: str, work: Callable[[], Any]) -> list[Any]:
        """Each group's result of the work. Solves in other groups count here too."""
        if self.ensemble is None:
            return [work()]
        before = self.problem.solves
        found = self.ensemble.exchange(step, lambda: (work(), self.problem.solves - before))
        results, counts = zip(*found, strict=True)
        self.problem.solves = before + sum(counts)
        return list(results)

    def mapped(
        self,
        work: Callable[[Array], Array],
        xi: Array,
        width: int,
        batch: int,
        context: str,
        title: str,
    ) -> Array:
        """`width` numbers for each sample, from the checkpoint or from `work` on batches of rows.

        `context` tells apart, in the checkpoint, the different work that one sample can be given.
        """
        values, left = np.empty((len(xi), width)), np.arange(len(xi))
        if self.checkpoint:
            keys = keys_of(context, xi)
            left = self.checkpoint.recall(keys, values)
        # A round lasts a second or so: the groups seldom wait, and a kill loses little.
        size = batch if self.ensemble is None and not self.checkpoint else 1
        with self.stage("sampling"), progress(len(left), title) as bar:
            while len(left):
                rows, left = left[: size * self.groups], left[size * self.groups :]

                def own(mine: Array = rows[self.group :: self.groups]) -> tuple[Array, float]:
                    start = time.perf_counter()
                    parts = [work(mine[k : k + batch]) for k in range(0, len(mine), batch)]
                    took = self.problem.inputs.comm.bcast(time.perf_counter() - start)
                    return np.vstack([np.zeros((0, width)), *parts]), took

                found = self.exchange(title, own)
                for group, (part, _) in enumerate(found):
                    values[rows[group :: self.groups]] = part
                if self.checkpoint:
                    with collective(self.problem.inputs.comm):
                        self.checkpoint.record(keys[rows], values[rows])
                if self.ensemble or self.checkpoint:
                    size = int(
                        np.clip(
                            size * 0.5 / (max(took for _, took in found) + 1e-6), size, 8 * size
                        )
                    )
                bar.update(len(rows))
        return values

    def begin(self, checkpoint: PathLike | None, settings: dict[str, Any]) -> None:
        """See that the groups hold one model, and open the checkpoint."""
        problem, ensemble = self.problem, self.ensemble
        if ensemble:
            ensemble.stopped = False
            self.exchange("join", lambda: problem.join(ensemble.model_comm))
        if problem.differentiable and not problem.names:
            raise ValueError(
                'The problem has no outputs. Give some, as in {"tip": dh.at(u, point)}.'
            )
        inputs = problem.inputs
        mesh = problem.unknowns and problem.unknowns.space.mesh
        sizes = {
            "outputs": lambda: problem.names,
            "parameter set": lambda: (
                [p.random_size for p in inputs.parameters],
                inputs.interval_count,
            ),
            "mesh": lambda: mesh and mesh.topology.index_map(mesh.topology.dim).size_global,
        }
        if not ensemble and checkpoint is None:
            return
        counts = self.exchange(
            "describe", lambda: {key: str(size()) for key, size in sizes.items()}
        )
        if any(other != counts[0] for other in counts):
            raise ValueError("The groups of the ensemble hold different models.")
        if ensemble and mesh:
            layout = _digest(problem)
            self.alike = (
                ensemble.comm.allreduce(len(set(self.exchange("layout", lambda: layout))) > 1) == 0
            )
        if checkpoint is not None:
            comm = ensemble.comm if ensemble else inputs.comm
            with collective(comm):  # find an unwritable path before any solve
                if comm.rank == 0:
                    Path(checkpoint).parent.mkdir(parents=True, exist_ok=True)
                    Path(checkpoint).open("ab").close()
            probe = self.exchange("probe", self._probe)[0]
            settings = {key: str(value) for key, value in settings.items()} | counts[0]
            self.checkpoint = Checkpoint(checkpoint, comm, settings, probe)

    def _probe(self) -> Array:
        """The outputs at a point that every parameter has a say in."""
        inputs, solves = self.problem.inputs, self.problem.solves
        xi = np.random.default_rng(0).uniform(0.2, 0.6, inputs.random_size)
        inputs.set(xi, 0.1 + 0.8 * inputs.scattered(1)[0])
        values = np.array(list(self.problem.solve().values()))
        self.problem.solves = solves
        return values

    def end(self) -> None:
        """Give all ranks the same timings."""
        self._switch("search")
        self.timings["expansion"] = sum(p.seconds for p in self.problem.inputs.parameters)
        self.timings.update(
            self.exchange("end", lambda: self.problem.inputs.comm.bcast(self.timings))[0]
        )


def _digest(problem: Any) -> int:
    space = problem.unknowns.space
    return zlib.crc32(
        space.mesh.topology.original_cell_index.tobytes() + space.dofmap.list.tobytes()
    )


def current() -> Run:
    """The run of the analysis that is under way."""
    return _CURRENT.get()


@contextmanager
def analysing(
    problem: Problem,
    ensemble: Ensemble | None = None,
    checkpoint: PathLike | None = None,
    **settings: Any,
) -> Iterator[Run]:
    """Run an analysis, and put the nominal values back however it ends. Collective.

    An analysis inside another is a part of that one's run. `settings` identify a checkpoint.
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            f"Expected a problem, such as a ModalProblem, not {type(problem).__name__}."
        )
    if ensemble is not None and not isinstance(ensemble, Ensemble):
        raise TypeError(f"ensemble must be a dh.Ensemble, not {type(ensemble).__name__}.")
    if outer := _CURRENT.get(None):
        try:
            yield outer
        finally:
            problem.reset()
        return
    run = Run(problem, ensemble)
    token = _CURRENT.set(run)
    try:
        with limited_threads():
            run.begin(checkpoint, settings)
            yield run
            run.end()
    except Exception as error:
        if ensemble and not ensemble.stopped:  # the other groups are yet to hear of it
            ensemble.exchange("error", partial(_raise, error))
        raise
    finally:
        _CURRENT.reset(token)
        problem.reset()


def _raise(error: Exception) -> None:
    raise error
