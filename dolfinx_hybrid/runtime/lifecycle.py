"""The start and the end of a run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from .._parallel import limited_threads
from ..interfaces import Caution, Problem
from ..results.files import PathLike
from .checkpoint import Checkpoint
from .clock import Clock
from .ensemble import Ensemble, EnsembleTeam
from .probes import scrutinised
from .resumable import ResumableRun
from .run import Run, T, Team


@contextmanager
def analysing(
    problem: Problem,
    ensemble: Ensemble | None = None,
    checkpoint: PathLike | None = None,
    **settings: object,
) -> Iterator[Run]:
    """Give an analysis its run, and put the nominal values back however it ends. Collective.

    `settings` identify a checkpoint. An analysis inside another has a run of its own.
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            f"Expected a problem, such as a ModalProblem, not {type(problem).__name__}."
        )
    if ensemble is not None and not isinstance(ensemble, Ensemble):
        raise TypeError(f"ensemble must be a dh.Ensemble, not {type(ensemble).__name__}.")
    clock = Clock()
    try:
        with limited_threads(), clock.stage("search"):
            run = _started(problem, ensemble, clock, checkpoint, settings)
            run.heed(run.team.exchange("review", problem.cautions_before)[0])
            # A solver of the user's own reads the values that are given to it.
            problem.inputs.choose(problem.unknowns is None)
            yield run
            with run.uncounted():
                for cautions in run.team.exchange("review", partial(_cautions_after, problem)):
                    run.heed(cautions)
        clock.timings["expansion"] = sum(p.seconds for p in problem.inputs.parameters)
        agreed = run.team.exchange("end", lambda: problem.inputs.comm.bcast(clock.timings))
        clock.timings.update(agreed[0])
    except Exception as error:
        if ensemble:
            ensemble.stop(error)
        raise
    finally:
        problem.reset()


@contextmanager
def revisiting(problem: Problem) -> Iterator[None]:
    """Solve a problem for a result that exists, and put the nominal values back."""
    try:
        with limited_threads():
            problem.inputs.choose(True)
            yield
    finally:
        problem.reset()


def _cautions_after(problem: Problem) -> list[Caution]:
    found = problem.cautions_after()
    return [*found, *scrutinised(problem)] if problem.users_own else found


def _started(
    problem: Problem,
    ensemble: Ensemble | None,
    clock: Clock,
    path: PathLike | None,
    settings: dict[str, object],
) -> Run:
    team = EnsembleTeam(ensemble, problem) if ensemble else Team()
    if problem.differentiable and not problem.names:
        raise ValueError('The problem has no outputs. Give some, as in {"tip": dh.at(u, point)}.')
    if ensemble or path is not None:
        sizes, *others = team.exchange("describe", partial(_sizes, problem))
        if any(other != sizes for other in others):
            raise ValueError("The groups of the ensemble hold different models.")
    if path is None:
        return Run(problem, team, clock)

    def probed(measure: Callable[[], T]) -> T:
        return team.exchange("probe", partial(_at_probe, problem, measure))[0]

    checkpoint = Checkpoint(
        path,
        ensemble.comm if ensemble else problem.inputs.comm,
        {key: str(value) for key, value in settings.items()} | sizes,
        partial(probed, problem.fingerprint),
        partial(probed, problem.outputs_now),
    )
    return ResumableRun(Run(problem, team, clock), checkpoint)


def _sizes(problem: Problem) -> dict[str, str]:
    inputs = problem.inputs
    mesh = problem.unknowns and problem.unknowns.space.mesh
    return {
        "outputs": str(problem.names),
        "parameter set": str(([p.random_size for p in inputs.parameters], inputs.interval_count)),
        "mesh": str(mesh and mesh.topology.index_map(mesh.topology.dim).size_global),
    }


def _at_probe(problem: Problem, measure: Callable[[], T]) -> T:
    """Measure the problem at a point that every parameter has a say in. No solve is counted."""
    inputs = problem.inputs
    solves = problem.solves
    xi = np.random.default_rng(0).uniform(0.2, 0.6, inputs.random_size)
    inputs.set(xi, 0.1 + 0.8 * inputs.scattered(1)[0])
    found = measure()
    problem.solves = solves
    return found


def unused(method: str, ensemble: Ensemble | None, checkpoint: PathLike | None) -> list[str]:
    """A note, if the user gave an ensemble or a checkpoint to a method that has no samples."""
    note = f"The method {method!r} takes no samples for an ensemble or a checkpoint to help with."
    return [note] if ensemble or checkpoint is not None else []
