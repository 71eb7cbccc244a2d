"""The start and the end of a run."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from .._checks import one_of
from .._guards import failing_together
from .._identity import Identity, difference
from .._parallel import limited_threads
from .._typing import Array
from ..interfaces import Caution, Problem
from ..results.files import PathLike
from .checkpoint import take_up
from .clock import Clock
from .ensemble import Ensemble, EnsembleTeam
from .jobs import amend
from .journal import Journal
from .probes import scrutinised, tried, unlike
from .resumable import ResumableRun
from .run import Run, Team

_WAY_OUT = " To go on past such samples, pass unsolved='widen'."


@contextmanager
def analysing(
    problem: Problem,
    ensemble: Ensemble | None = None,
    checkpoint: PathLike | None = None,
    unsolved: str | None = None,
    **settings: object,
) -> Iterator[Run]:
    """Give an analysis its run, and put the nominal values back however it ends. Collective.

    `unsolved` is the user's choice, if the analysis offers one. `settings` identify a checkpoint.
    An analysis inside another has a run of its own.
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            f"Expected a problem, such as a ModalProblem, not {type(problem).__name__}."
        )
    if ensemble is not None and not isinstance(ensemble, Ensemble):
        raise TypeError(f"ensemble must be a dh.Ensemble, not {type(ensemble).__name__}.")
    clock = Clock()
    try:
        problem.join_callers()
        team = EnsembleTeam(ensemble, problem) if ensemble else Team()
        with _visiting(problem), clock.stage("search"), ExitStack() as stack:
            run = Run(problem, team, clock)
            run.unsolved.widens = unsolved == "widen"
            run.heed(team.exchange("review", partial(_cautions_before, problem))[0])
            # A solver of the user's own reads the values that are given to it.
            problem.inputs.choose(problem.unknowns is None)
            if ensemble or checkpoint is not None:
                with run.uncounted():
                    sizes, identity = _identified(run)
            if checkpoint is not None:
                comm = ensemble.comm if ensemble else problem.inputs.comm
                journal = stack.enter_context(closing(Journal(Path(checkpoint), comm)))
                take_up(journal, run, {k: str(x) for k, x in settings.items()} | sizes, identity)
                run = ResumableRun(run, journal)
            yield run
            run.verify()
            with run.uncounted():
                for cautions in team.exchange("review", partial(_cautions_after, problem)):
                    run.heed(cautions)
        clock.timings["expansion"] = sum(p.seconds for p in problem.inputs.parameters)
        agreed = team.exchange("end", lambda: problem.inputs.comm.bcast(clock.timings))
        clock.timings.update(agreed[0])
    except (Exception, KeyboardInterrupt) as error:
        if unsolved == "raise" and "sample" in vars(error):
            amend(error, "", _WAY_OUT)
        if ensemble:
            ensemble.stop(error)
        raise


def policy(unsolved: str) -> str:
    """The user's `unsolved`, checked."""
    return one_of(unsolved, ("raise", "widen"), "unsolved")


@contextmanager
def revisiting(problem: Problem) -> Iterator[None]:
    """Solve a problem for a result that exists, and put the nominal values back."""
    with _visiting(problem):
        problem.inputs.choose(True)
        yield


@contextmanager
def _visiting(problem: Problem) -> Iterator[None]:
    with failing_together(problem.inputs.comm), problem.interruptible(), limited_threads():
        try:
            yield
        finally:
            problem.reset()


def _cautions_before(problem: Problem) -> list[Caution]:
    if problem.differentiable and not problem.names:
        raise ValueError('The problem has no outputs. Give some, as in {"tip": dh.at(u, point)}.')
    return problem.cautions_before()


def _cautions_after(problem: Problem) -> list[Caution]:
    found = problem.cautions_after()
    return [*found, *scrutinised(problem)] if problem.users_own else found


def _identified(run: Run) -> tuple[dict[str, str], Identity]:
    """The problem's sizes and identity, which must be those of every group."""
    problem, team = run.problem, run.team
    found = team.exchange("describe", lambda: (_sizes(problem), problem.identity()))
    sizes, identity = found[0]
    parts = [difference(sizes | identity, x | y) for x, y in found[1:]]
    if problem.opaque and team.groups > 1 and not any(parts):
        probes = team.exchange("probe", partial(_probes, problem))
        parts = team.exchange("compare", partial(unlike, problem, probes[team.group], probes[0]))
    if part := next(filter(None, parts), None):
        raise ValueError(
            f"The groups of the ensemble hold different models: they differ in {part}."
        )
    return sizes, identity


def _sizes(problem: Problem) -> dict[str, str]:
    inputs = problem.inputs
    mesh = problem.unknowns and problem.unknowns.space.mesh
    return {
        "outputs": str(problem.names),
        "parameter set": str(([p.random_size for p in inputs.parameters], inputs.interval_count)),
        "mesh": str(mesh and mesh.topology.index_map(mesh.topology.dim).size_global),
    }


def _probes(problem: Problem) -> Array:
    """The outputs near the means and in both tails."""
    return np.concatenate([tried(problem, *where) for where in ((1, 0), (7, 1), (-7, -1))])


def unused(method: str, ensemble: Ensemble | None, unsolved: str) -> list[str]:
    """Notes, if the user gave options for samples to a method that has none."""
    start = f"The method {method!r} takes no samples"
    notes = [f"{start} for an ensemble to share."] * bool(ensemble)
    return notes + [f"{start} that could be widened."] * (unsolved == "widen")
