"""Hybrid sampling (X-UISS): the range over the intervals for each random sample."""

from collections.abc import Sequence
from functools import partial
from itertools import compress

import numpy as np

from .._checks import one_of, positive, whole_number
from .._typing import Array
from ..interfaces import Approximation, Caution, Problem
from ..propagation.blocks import Blocks
from ..propagation.evaluator import Evaluator
from ..propagation.extremes import ExtremeFinder, Extremes
from ..propagation.sampling_rules import spread_note
from ..propagation.truncation import check_outputs
from ..results.files import PathLike
from ..results.pbox import PBox, Samples
from ..runtime.ensemble import Ensemble
from ..runtime.lifecycle import analysing, policy
from ..runtime.run import Run
from ..search.local import Goal, goals
from .worst_cases import Finder, WorstCases

_FEW = 8  # samples that show a scatter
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
    unsolved: str = "raise",
) -> Samples:
    """The least and greatest value of each output for each random sample: a p-box. Collective.

    An interval may take another value in each sample.

    Args:
        problem: Any problem.
        samples: The number of samples.
        seed: The same seed gives the same samples, on any number of ranks.
        rule: "sobol", "halton", "latin_hypercube" or "random".
        method: "full" solves every sample on the full model. "reduced" uses a reduced model that
            checks itself, with corrections if need be, and fails if that cannot meet the
            tolerance. "auto" takes the cheapest of these routes. The notes say which.
        tolerance: The relative error allowed in any sample.
        ensemble: Groups of ranks that share out the samples.
        checkpoint: A file that keeps the finished samples, from which a run resumes.
        unsolved: What becomes of a sample that cannot be solved. "widen" gives it the range
            (−∞, ∞). "raise" stops, and the error's `finished` is the result so far.
    """
    samples, seed = whole_number(samples, "samples"), whole_number(seed, "seed", 0)
    positive(tolerance, "tolerance")
    one_of(method, ("auto", "reduced", "full"), "method")
    settings = {"seed": seed, "rule": rule, "method": method, "tolerance": tolerance}
    unsolved = policy(unsolved)
    with analysing(problem, ensemble, checkpoint, unsolved, analysis="sample", **settings) as run:
        evaluator = Evaluator(problem, run, tolerance, method, reuse=1)
        blocks = Blocks(evaluator, samples, seed, rule)
        result = partial(_result, evaluator, samples, seed, rule)
        try:
            extremes, errors, note = blocks.checked()
        except Exception as error:
            if isinstance(table := vars(error).get("finished"), np.ndarray):
                run.unsolved.cause = f"{error} The run stopped there."
                vars(error)["finished"] = result(blocks.so_far(table), np.zeros(len(problem.names)))
            raise

        def worst_case(goal: Goal, index: int) -> tuple[Array, Array]:
            row = index % blocks.count
            return blocks.worst_case(goal, row, row not in extremes.unsolved)

        notes = [note, _unscattered(problem, extremes.values), *problem.describe()]
        notes.append(spread_note(problem.inputs.random_size, rule))
        check_outputs(run, _scatter(extremes), blocks.count)
        if isinstance(problem, Approximation):
            try:
                run.heed([_solved_again(problem, extremes, worst_case)])
            except (ValueError, RuntimeError) as error:
                if not run.unsolved.widens:
                    raise
                run.heed([Caution(f"The model fails at a sample that its surrogate gave: {error}")])
    notes.insert(0, _meaning(run, blocks.finders[-1], extremes))
    return result(extremes, errors, notes, WorstCases(problem, worst_case))


def _result(
    evaluator: Evaluator,
    samples: int,
    seed: int,
    rule: str,
    extremes: Extremes,
    errors: Array,
    notes: Sequence[str | None] = (),
    cases: WorstCases | None = None,
) -> Samples:
    names = evaluator.problem.names
    lower, upper = np.broadcast_to(extremes.values, (2, samples, len(names)))
    return Samples(
        outputs={
            name: PBox(name, lower[:, k].copy(), upper[:, k].copy(), float(errors[k]))
            for k, name in enumerate(names)
        },
        method=evaluator.method,
        cases=cases,
        samples=samples,
        seed=seed,
        rule=rule,
        **evaluator.run.facts(notes, unsolved=np.flatnonzero(np.isinf(lower[:, 0]))),
    )


def _scatter(extremes: Extremes) -> Array | None:
    """Each output's standard deviation, as the mean over both ends, if enough samples show it."""
    solved = np.delete(extremes.values, extremes.unsolved, axis=1)
    return solved.std(axis=1).mean(axis=0) if solved.shape[1] >= _FEW else None


def _meaning(run: Run, finder: ExtremeFinder, extremes: Extremes) -> str | None:
    if not run.problem.inputs.interval_count:
        return None
    if finder.exact and run.proofs_hold:
        return "Each sample's range is exact: the outputs are proven monotone in the intervals."
    count = int(extremes.unconverged.sum())
    limit = f" {count} searches ended on their iteration limit." * bool(count)
    return f"{finder.note}{limit}"


def _unscattered(problem: Problem, values: Array) -> str | None:
    count = values.shape[1]
    level = list(
        compress(
            problem.names, np.all(np.isfinite(values) & (values == values[:, :1]), axis=(0, 1))
        )
    )
    if not (level and problem.inputs.random_size and count > 3):
        return None
    return (
        f"No sample of {', '.join(level)} differs from the others, so a standard error of 0 says "
        f"nothing of values with a probability below about {3 / count:.1g}."
    )


def _solved_again(problem: Approximation, extremes: Extremes, worst_case: Finder) -> Caution:
    """Check a surrogate's extreme samples on the model."""
    solved = np.delete(np.arange(len(extremes.unconverged)), extremes.unsolved)
    values, miss = extremes.values[:, solved], 0.0
    for goal in goals(values.shape[-1]) if len(solved) else ():
        own = values[int(goal.sense > 0), :, goal.output]
        index = int(np.argmax(goal.sense * own))
        exact = list(problem.verify(*worst_case(goal, solved[index])).values())[goal.output]
        miss = max(miss, abs(own[index] - exact) / (np.ptp(values[..., goal.output]) or 1.0))
    text = (
        f"Solved again on the model, the extreme samples differ by up to {miss:.1%} of the range."
    )
    return Caution(text, warns=miss > _POOR_TAILS)
