"""Hybrid sampling (X-UISS): the range over the intervals for each random sample."""

import numpy as np

from .._checks import positive, whole_number
from .._parallel import require_memory
from .._typing import Array
from ..problems.base import Problem
from ..results.files import PathLike
from ..results.pbox import PBox, Samples
from .ascent import Goal
from .cases import Finder, WorstCases
from .draws import standard_normal
from .ensemble import Ensemble
from .ranges import SampleRanges
from .responses import Responses
from .running import analysing
from .search import goals


def sample(
    problem: Problem,
    samples: int,
    seed: int = 0,
    rule: str = "sobol",
    method: str = "auto",
    tolerance: float = 1e-4,
    *,
    ensemble: Ensemble | None = None,
    checkpoint: PathLike | None = None,
) -> Samples:
    """The least and greatest value of each output for each random sample: a p-box. Collective.

    An interval may take another value in each sample.

    Args:
        problem: Any problem.
        samples: The number of samples.
        seed: The same seed gives the same samples, on any number of ranks.
        rule: "sobol", "halton", "latin_hypercube" or "random".
        method: "full" solves every sample on the full model. "reduced" uses a reduced model that
            checks itself, and fails if that cannot meet the tolerance. "auto" then warns and
            goes on with full solves.
        tolerance: The relative error allowed in any sample.
        ensemble: Groups of ranks that share out the samples.
        checkpoint: A file that keeps the finished samples, from which a run resumes.
    """
    samples, seed = whole_number(samples, "samples"), whole_number(seed, "seed", 0)
    responses = Responses(problem, positive(tolerance, "tolerance"), method)
    settings = {"seed": seed, "rule": rule, "method": method, "tolerance": tolerance}
    with analysing(problem, ensemble, checkpoint, analysis="sample", **settings) as run:
        before, inputs = problem.solves, problem.inputs
        require_memory(
            inputs.comm,
            samples * (4.0 * inputs.random_size + 6 * len(problem.names)),
            f"{samples} samples of {inputs.random_size} random numbers each",
            "Use fewer samples.",
        )
        # Without random inputs, one sample stands for all.
        xi = standard_normal(samples if inputs.random_size else 1, inputs.random_size, seed, rule)
        ranges = SampleRanges(problem, responses.study(xi), tolerance)
        found = responses.ranges(xi, ranges)

    def worst_case(goal: Goal, index: int) -> tuple[Array, Array]:
        row = index % len(xi)
        return xi[row], ranges.worst(found.model, np.array([row]), goal)[0]

    values = np.broadcast_to(found.values, (2, samples, len(problem.names)))
    notes = [_meaning(problem, ranges), found.note, *problem.describe()]
    if problem.original:
        notes.append(_solved_again(problem, values, worst_case))
    return Samples(
        outputs={
            name: PBox(name, values[0, :, k].copy(), values[1, :, k].copy(), float(found.errors[k]))
            for k, name in enumerate(problem.names)
        },
        method=responses.method,
        solves=problem.solves - before,
        notes=tuple(filter(None, notes)),
        cases=WorstCases(problem, worst_case),
        samples=samples,
        seed=seed,
        timings=run.timings,
        rule=rule,
    )


def _meaning(problem: Problem, ranges: SampleRanges) -> str | None:
    if not problem.inputs.interval_count:
        return None
    if ranges.exact:
        return "Each sample's range is exact: the outputs are proven monotone in the intervals."
    limit = f" {ranges.unsettled} searches ended on their iteration limit." * bool(ranges.unsettled)
    return f"Each sample's range is attained by a search, and not proven to be all of it.{limit}"


def _solved_again(problem: Problem, values: Array, worst_case: Finder) -> str:
    """Check a surrogate's extreme samples on the model."""
    miss = 0.0
    with analysing(problem):
        for goal in goals(len(problem.names)):
            own = values[int(goal.sense > 0), :, goal.output]
            index = int(np.argmax(goal.sense * own))
            problem.inputs.set(*worst_case(goal, index))
            exact = problem.original.solve()[problem.names[goal.output]]
            miss = max(miss, abs(own[index] - exact) / (np.ptp(values[..., goal.output]) or 1.0))
    return (
        f"Solved again on the model, the extreme samples differ by up to {miss:.1%} of the range."
    )
