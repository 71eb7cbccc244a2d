"""Hybrid sampling (X-UISS): the range over the intervals for each random sample."""

import warnings

import numpy as np

from .._checks import one_of, positive, whole_number
from .._parallel import require_memory
from .._typing import Array
from ..problems.base import NotReducible, Problem, Study
from ..results.pbox import PBox, Samples
from .ascent import Goal
from .cases import WorstCases
from .draws import standard_normal
from .full_model import FullModel, analysing
from .ranges import SampleRanges
from .reduction import Checked, all_ranges, checked_ranges

_FEW = 8  # checking a reduced model would cost as much as solving so many samples


def sample(
    problem: Problem,
    samples: int,
    seed: int = 0,
    rule: str = "sobol",
    method: str = "auto",
    tolerance: float = 1e-4,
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
    """
    samples, seed = whole_number(samples, "samples"), whole_number(seed, "seed", 0)
    one_of(method, ("auto", "reduced", "full"), "method")
    tolerance = positive(tolerance, "tolerance")
    with analysing(problem):
        before, inputs = problem.solves, problem.inputs
        require_memory(
            inputs.comm,
            samples * (4.0 * inputs.random_size + 6 * len(problem.names)),
            f"{samples} samples of {inputs.random_size} random numbers each",
            "Use fewer samples.",
        )
        # Without random inputs, one sample stands for all.
        xi = standard_normal(samples if inputs.random_size else 1, inputs.random_size, seed, rule)
        study, full = problem.study(xi), FullModel(problem, xi)
        ranges = SampleRanges(problem, study, tolerance)
        method, found = _solved(method, full, study, ranges, xi, tolerance)

    def worst_case(goal: Goal, index: int) -> tuple[Array, Array]:
        row = index % len(xi)
        return xi[row], ranges.worst(found.model, np.array([row]), goal)[0]

    values = np.broadcast_to(found.values, (2, samples, len(problem.names)))
    notes = [_meaning(problem, ranges), found.note, *(p.describe() for p in inputs.parameters)]
    return Samples(
        outputs={
            name: PBox(name, values[0, :, k].copy(), values[1, :, k].copy(), float(found.errors[k]))
            for k, name in enumerate(problem.names)
        },
        method=method,
        solves=problem.solves - before,
        notes=tuple(filter(None, notes)),
        cases=WorstCases(problem, worst_case),
        samples=samples,
        seed=seed,
        rule=rule,
    )


def _solved(
    method: str, full: FullModel, study: Study, ranges: SampleRanges, xi: Array, tolerance: float
) -> tuple[str, Checked]:
    note = ""
    if method == "reduced" or (method == "auto" and len(xi) > _FEW and study.offers_reduction):
        try:
            return "reduced", checked_ranges(study.reduce(tolerance), full, ranges, xi, tolerance)
        except NotReducible as error:
            if method == "reduced":
                raise ValueError(
                    f"No reduced model serves here: {error}. Use method='auto' or 'full'."
                ) from None
            note = f"Every sample is solved in full, as no reduced model serves here: {error}."
            warnings.warn(note, stacklevel=3)
    values = all_ranges(full, ranges, len(xi), "full solves")
    return "full", Checked(values, np.zeros(values.shape[-1]), note, full)


def _meaning(problem: Problem, ranges: SampleRanges) -> str | None:
    if not problem.inputs.interval_count:
        return None
    if ranges.exact:
        return "Each sample's range is exact: the outputs are proven monotone in the intervals."
    limit = f" {ranges.unsettled} searches ended on their iteration limit." * bool(ranges.unsettled)
    return f"Each sample's range is attained by a search, and not proven to be all of it.{limit}"
