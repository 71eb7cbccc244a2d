"""One run of an analysis: its clock, its checkpoint, and the groups that share its work."""

import sys
import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np

from .._parallel import chunks, collective, everywhere, largest, limited_threads
from .._progress import progress
from .._typing import Array
from ..problems.base import Problem
from ..results.files import PathLike
from .checkpoint import Checkpoint, keys_of
from .ensemble import Ensemble
from .vector_files import VectorFiles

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

        def share(rows: Array) -> tuple[Array, float]:
            start, mine = time.perf_counter(), rows[self.group :: self.groups]
            parts = [work(mine[k : k + batch]) for k in range(0, len(mine), batch)]
            took = self.problem.inputs.comm.bcast(time.perf_counter() - start)
            return np.vstack([np.zeros((0, width)), *parts]), took

        # A round lasts half a second or so: the groups seldom wait, and a kill loses little.
        paced = self.ensemble or self.checkpoint
        size = 1 if paced else batch
        with progress(len(left), title) as bar:
            while len(left):
                rows, left = left[: size * self.groups], left[size * self.groups :]
                parts, times = zip(*self.exchange(title, partial(share, rows)), strict=True)
                for group, part in enumerate(parts):
                    values[rows[group :: self.groups]] = part
                if self.checkpoint:
                    with collective(self.problem.inputs.comm):
                        self.checkpoint.record(keys[rows], values[rows])
                if paced:
                    size = int(size * np.clip(0.5 / (max(times) + 1e-6), 1, 8))
                bar.update(len(rows))
        return values

    def summed(self, work: Callable[[Array], Array], rows: Array) -> Array:
        """The sum of `work` over batches of rows. It gives arrays with the columns of `t`."""
        inputs, shared = self.problem.inputs, self.groups > 1 and self.alike
        mine = rows[self.group :: self.groups] if shared else rows
        parts = chunks(len(mine), largest(inputs.comm, inputs.widest))
        found = self.exchange("sum", lambda: sum(work(mine[part]) for part in parts))
        return np.array(sum(found) if shared else found[self.group])

    def recall(self, step: str) -> Array | None:
        """The numbers that the checkpoint has for a step, if any."""
        return self.checkpoint.get(int(_key(step)[0])) if self.checkpoint else None

    def record(self, step: str, values: Array) -> None:
        """Keep a finished step's numbers in the checkpoint, if there is one."""
        if self.checkpoint:
            with collective(self.problem.inputs.comm):
                self.checkpoint.record(_key(step), values.reshape(1, values.size))

    def step(self, step: str, work: Callable[[], Array]) -> Array:
        """A step's numbers, flattened: from the checkpoint, or from the work."""
        if (found := self.recall(step)) is None:
            self.record(step, found := work().ravel())
        return found

    def vector_files(self, places: Callable[[], Array]) -> VectorFiles | None:
        """The checkpoint's files for vectors whose rows have these places."""
        comm = self.problem.inputs.comm
        return VectorFiles(self.checkpoint.folder, comm, places()) if self.checkpoint else None

    def save(self, files: VectorFiles, vectors: Array) -> list[float]:
        """Write the first group's vectors, and give their ticket."""
        return self.exchange("save", lambda: self.group == 0 and files.save(vectors))[0]

    def load(self, files: VectorFiles | None, tickets: Any) -> list[Any] | None:
        """The vectors of some tickets. None, with a warning, unless every group can read all."""
        assert files and self.checkpoint
        blocks: list[Any] = []

        def read() -> bool:
            blocks.extend(files.load(*ticket) for ticket in tickets)
            return all(block is not None for block in blocks)

        if all(self.exchange("load", read)):
            return blocks
        warnings.warn(
            f"Vectors in {self.checkpoint.folder} are missing or damaged, or their element ties "
            "them to another number of ranks. They are computed again.",
            stacklevel=2,
        )
        return None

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
        if not ensemble and checkpoint is None:
            return
        sizes, *others = self.exchange("describe", self._sizes)
        if any(other != sizes for other in others):
            raise ValueError("The groups of the ensemble hold different models.")
        if ensemble:
            digests = self.exchange("layout", self._digest)
            self.alike = everywhere(ensemble.comm, len(set(digests)) == 1)
        if checkpoint is not None:
            self.checkpoint = Checkpoint(
                checkpoint,
                ensemble.comm if ensemble else problem.inputs.comm,
                {key: str(value) for key, value in settings.items()} | sizes,
                lambda: self.exchange("fingerprint", partial(self._probe, problem.fingerprint))[0],
                lambda: self.exchange("probe", partial(self._probe, self._outputs))[0],
            )

    def _sizes(self) -> dict[str, str]:
        problem, inputs = self.problem, self.problem.inputs
        mesh = problem.unknowns and problem.unknowns.space.mesh
        counts = [p.random_size for p in inputs.parameters], inputs.interval_count
        return {
            "outputs": str(problem.names),
            "parameter set": str(counts),
            "mesh": str(mesh and mesh.topology.index_map(mesh.topology.dim).size_global),
        }

    def _digest(self) -> tuple[int, int]:
        """What tells one partition of the unknowns and the intervals from another."""
        unknowns, places = self.problem.unknowns, self.problem.inputs.places()
        return unknowns and unknowns.digest(), zlib.crc32(places.tobytes())

    def _outputs(self) -> Array:
        return np.array(list(self.problem.solve().values()))

    def _probe(self, measure: Callable[[], Any]) -> Any:
        """Measure the problem at a point that every parameter has a say in."""
        inputs, solves = self.problem.inputs, self.problem.solves
        xi = np.random.default_rng(0).uniform(0.2, 0.6, inputs.random_size)
        inputs.set(xi, 0.1 + 0.8 * inputs.scattered(1)[0])
        found, self.problem.solves = measure(), solves
        return found

    def unused(self, method: str) -> list[str]:
        """A note, if the user gave an ensemble or a checkpoint to a method that has no samples."""
        note = (
            f"The method {method!r} takes no samples for an ensemble or a checkpoint to help with."
        )
        return [note] if self.ensemble or self.checkpoint else []

    def end(self) -> None:
        """Give all ranks the same timings."""
        self._switch("search")
        self.timings["expansion"] = sum(p.seconds for p in self.problem.inputs.parameters)
        self.timings.update(
            self.exchange("end", lambda: self.problem.inputs.comm.bcast(self.timings))[0]
        )


def _key(step: str) -> Array:
    return keys_of(step, np.zeros((1, 0)))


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
        with limited_threads(), run.stage("search"):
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
