"""Hybrid sampling (X-UISS): the range over the intervals for each random sample."""

from itertools import compress

import numpy as np

from .._checks import one_of, positive, whole_number
from .._parallel import require_memory
from .._typing import Array
from ..interfaces import Approximation, Caution, Problem
from ..propagation.evaluator import Evaluator
from ..propagation.extremes import ExtremeFinder
from ..propagation.sampling_rules import standard_normal
from ..propagation.validation import Checked
from ..results.files import PathLike
from ..results.pbox import PBox, Samples
from ..runtime.ensemble import Ensemble
from ..runtime.lifecycle import analysing
from ..runtime.run import Run
from ..search.local import Goal, goals
from .worst_cases import Finder, WorstCases

_POOR_TAILS = 0.1  # the share of the range by which a surrogate may miss its extreme samples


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
    positive(tolerance, "tolerance")
    one_of(method, ("auto", "reduced", "full"), "method")
    settings = {"seed": seed, "rule": rule, "method": method, "tolerance": tolerance}
    with analysing(problem, ensemble, checkpoint, analysis="sample", **settings) as run:
        xi = _draw(problem, samples, seed, rule)
        evaluator = Evaluator(problem, run, tolerance, method)
        evaluator.reduce(xi)
        finder = evaluator.search(xi)
        checked = evaluator.check(xi, finder)

        def worst_case(goal: Goal, index: int) -> tuple[Array, Array]:
            row = index % len(xi)
            return xi[row], finder.worst(checked.model, np.array([row]), goal)[0]

        values = np.broadcast_to(checked.values, (2, samples, len(problem.names)))
        notes = [checked.note, _unscattered(problem, values), *problem.describe()]
        if isinstance(problem, Approximation):
            run.heed([_solved_again(problem, values, worst_case)])
    return Samples(
        outputs={
            name: PBox(
                name, values[0, :, k].copy(), values[1, :, k].copy(), float(checked.errors[k])
            )
            for k, name in enumerate(problem.names)
        },
        method=evaluator.method,
        cases=WorstCases(problem, worst_case),
        samples=samples,
        seed=seed,
        rule=rule,
        **run.facts([_meaning(run, finder, checked), *notes]),
    )


def _draw(problem: Problem, samples: int, seed: int, rule: str) -> Array:
    """The standard normal numbers. Without random inputs, one sample stands for all."""
    size = problem.inputs.random_size
    require_memory(
        problem.inputs.comm,
        samples * (4.0 * size + 6 * len(problem.names)),
        f"{samples} samples of {size} random numbers each",
        "Use fewer samples.",
    )
    return standard_normal(samples if size else 1, size, seed, rule)


def _meaning(run: Run, finder: ExtremeFinder, checked: Checked) -> str | None:
    if not run.problem.inputs.interval_count:
        return None
    if finder.exact and run.proofs_hold:
        return "Each sample's range is exact: the outputs are proven monotone in the intervals."
    count = int(checked.extremes.unconverged.sum())
    limit = f" {count} searches ended on their iteration limit." * bool(count)
    return f"Each sample's range is attained by a search, and not proven to be all of it.{limit}"


def _unscattered(problem: Problem, values: Array) -> str | None:
    count = values.shape[1]
    level = list(compress(problem.names, np.ptp(values, axis=1).max(axis=0) == 0))
    if not (level and problem.inputs.random_size and count > 3):
        return None
    return (
        f"No sample of {', '.join(level)} differs from the others, so a standard error of 0 says "
        f"nothing of values with a probability below about {3 / count:.1g}."
    )


def _solved_again(problem: Approximation, values: Array, worst_case: Finder) -> Caution:
    """Check a surrogate's extreme samples on the model."""
    miss = 0.0
    for goal in goals(values.shape[-1]):
        own = values[int(goal.sense > 0), :, goal.output]
        index = int(np.argmax(goal.sense * own))
        exact = list(problem.verify(*worst_case(goal, index)).values())[goal.output]
        miss = max(miss, abs(own[index] - exact) / (np.ptp(values[..., goal.output]) or 1.0))
    text = (
        f"Solved again on the model, the extreme samples differ by up to {miss:.1%} of the range."
    )
    return Caution(text, warns=miss > _POOR_TAILS)
