"""The range of a failure probability over the intervals."""

from contextlib import nullcontext
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from ..._caller import warn
from ..._checks import one_of, positive, whole_number
from ..._parallel import everywhere
from ..._typing import Array
from ...interfaces import Approximation, Problem
from ...parameters.meshless import parameter_of
from ...propagation.extremes import ExtremeFinder
from ...propagation.truncation import check_probability
from ...results.files import PathLike
from ...results.interval import Interval
from ...results.reliability import Reliability
from ...runtime.ensemble import Ensemble
from ...runtime.lifecycle import analysing, policy, unused
from ...runtime.run import Run
from ...search.local import Goal
from ...search.multistart import Search
from . import design, indices
from .doubt import DoubtfulMargin, extrapolating
from .estimators import METHODS, Estimator
from .events import Event
from .limit_state import LimitState
from .margins import Margins, SmoothProbability
from .mixture import fitted
from .subset import Estimate, unseen

_FAILURES = 100  # of the upper bound, which one point must avert before it is tried on all samples
_REMOTE = 1e-12  # a probability that nobody need be warned of


def reliability(
    problem: Problem,
    failure: Event,
    method: str = "auto",
    seed: int = 0,
    *,
    intervals: str = "per-sample",
    cov: float = 0.05,
    samples: int = 2_000_000,
    tolerance: float = 3e-3,
    ensemble: Ensemble | None = None,
    checkpoint: PathLike | None = None,
    unsolved: str = "raise",
) -> Reliability:
    """The range of the probability of a failure, and of its reliability index. Collective.

    Args:
        problem: Any problem.
        failure: `above` or `below` events, joined by `|` (series) and `&` (parallel).
        method: "auto" explores by subset simulation, and then samples by importance, or by
            whichever of "sampling" and "subset" serves better. "importance" never changes method.
            "form" linearises each component at its design point. "second-moment" takes each
            margin as normal, and the components as independent.
        seed: The same seed gives the same samples, on any number of ranks.
        intervals: "per-sample" lets an interval take its worst value in each sample, which is
            conservative. With "fixed" it is one unknown value.
        cov: The coefficient of variation at which sampling stops.
        samples: About the most samples to spend on each bound.
        tolerance: The error allowed in a reduced model, in standard deviations of the margin.
        ensemble: Groups of ranks that share out the samples.
        checkpoint: A file that keeps the finished samples, from which a run resumes.
        unsolved: With "widen", a sample that cannot be solved counts as failed in the upper
            probability, and as safe in the lower. "raise" stops.
    """
    one_of(method, [*METHODS, "form", "second-moment"], "method")
    per_sample = one_of(intervals, ("per-sample", "fixed"), "intervals") == "per-sample"
    if not isinstance(failure, Event):
        raise TypeError(f'failure must be an event such as dh.above("tip", 0.1), not {failure!r}.')
    methods = _Methods(
        whole_number(seed, "seed", 0), positive(cov, "cov"), whole_number(samples, "samples")
    )
    limits = [_identity(component.limit) for component in failure.components]
    settings = {"seed": seed, "event": (failure, limits), "tolerance": tolerance}
    policy(unsolved)
    offered = unsolved if method in METHODS else None
    with (
        analysing(
            problem, ensemble, checkpoint, offered, analysis="reliability", **settings
        ) as run,
        extrapolating() if isinstance(problem, Approximation) else nullcontext(),
    ):
        state = LimitState(problem, failure)
        try:
            if method in METHODS:
                ends = methods.sampled(Margins(state, run, tolerance), method, per_sample)
            elif method == "form":
                ends = methods.form(state, run, per_sample)
            else:
                intervals = "fixed"
                ends = methods.second_moment(state, run)
            ends = methods.check_surrogate(state, run, ends)
            methods.check_truncation(state, run, max(ends)[0])
            run.verify()
        finally:
            state.reset()  # the limits too
    # Sampling error can put the ends of a narrow range in the wrong order.
    (lower, below), (upper, above) = sorted(ends)
    notes = [] if method in METHODS else unused(method, ensemble, unsolved)
    notes += methods.notes + problem.describe()
    return Reliability(
        method=method,
        failure=str(failure),
        intervals=intervals,
        probability=Interval(lower, upper),
        errors=(float(below), float(above)),
        evaluations=max(methods.evaluations, run.solves),
        seed=seed,
        components=methods.components,
        safe_samples=methods.safe_samples,
        design_point=methods.design_point,
        importance=methods.importance,
        with_model_error=methods.with_model_error,
        **run.facts(notes, state.inputs.parameters, methods.unsolved),
    )


def _identity(limit: object) -> object:
    """What tells a limit from another, in a checkpoint."""
    if isinstance(limit, str | Real):
        return limit
    p = parameter_of(limit, "limit")
    return p.values(
        np.linspace(-1, 2, 2 * p.random_size).reshape(2, p.random_size),
        np.linspace(0, 1, 2 * p.interval_size).reshape(2, p.interval_size),
    ).tolist()


Ends = list[tuple[float, float]]  # a probability and its standard error, for each bound


class _Methods:
    """The methods, and what they have to report."""

    def __init__(self, seed: int, cov: float, budget: int):
        self._seed, self._cov, self._budget = seed, cov, budget
        self.notes: list[str] = []
        self.components: dict[str, Interval] = {}
        self.evaluations = 0
        self.safe_samples = 0
        self.unsolved: list[int] = []
        self.design_point: dict[str, Any] = {}
        self.importance: dict[str, float] = {}
        self.with_model_error: Interval | None = None
        self._pinned: Array | None = None  # the one worst case of the upper bound
        self._failures: tuple[Array, Array] | None = None  # of the upper bound, and their `t`

    def check_truncation(self, state: LimitState, run: Run, probability: float) -> None:
        if not any(p.truncated for p in state.inputs.parameters):
            return
        xi, t = self._failures or (None, state.inputs.midpoint)
        check_probability(run, state, xi, t, probability, self.evaluations)

    def _list(self, failure: Event, ranges: list[Interval]) -> None:
        for component, index in zip(failure.components, ranges, strict=True):
            again = f" ({len(self.components) + 1})" * (str(component) in self.components)
            self.components[f"{component}{again}"] = index

    def second_moment(self, state: LimitState, run: Run) -> Ends:
        ranges = indices.second_moment(LimitState(state.base, state.failure, separate=True), run)
        self._list(state.failure, ranges)
        self.notes.append(
            "Estimated from first-order moments, with each margin taken as normal, and assuming "
            "independence between the components."
        )
        own = (special.ndtr([-index.upper, -index.lower]) for index in ranges)
        found = state.failure.independent(dict(zip(state.failure.components, own, strict=True)))
        return [(p, 0.0) for p in found]

    def form(self, state: LimitState, run: Run, per_sample: bool) -> Ends:
        if not state.inputs.random_size:
            raise ValueError("FORM needs a random input. Use method='auto', or bounds.")
        found = [
            indices.form(state.only(k), run.scope(f"form {k}"), per_sample)
            for k in range(len(state.senses))
        ]
        self._list(state.failure, [Interval(*sorted([low[0], high[0]])) for low, high in found])
        self.notes.append(
            "Estimated by FORM, which sees one design point of a component, and no curvature."
        )
        index, normal, t = min((low for low, _ in found), key=lambda end: end[0])
        self._failures = -index * normal[None], state.inputs.midpoint
        if len(found) == 1:
            self.design_point = design.described(state.inputs, -index * normal, t)[0]
            self.importance = design.described(state.inputs, normal, t)[1]
            return [(special.ndtr(-end[0]), 0.0) for end in found[0]]
        self.notes.append("Each component is at its own worst case. Their dependence is kept.")
        ends = []
        for side in zip(*found, strict=True):
            distances, normals, places = (np.array(part) for part in zip(*side, strict=True))
            axes, normals = np.linalg.qr(normals.T)  # the same correlations, in few dimensions

            def margin(x: Array, index: Array = distances, normals: Array = normals) -> Array:
                return state.failure.margin(index + x @ normals)

            generator = np.random.default_rng(self._seed)
            ends.append(Estimator(margin, margin, len(normals), 0.005, 2_000_000, generator).auto())
            if len(ends) == 1 and ends[0].seen:
                guess = design.nearest(ends[0].points)
                t = places[np.argmin(np.abs(distances + guess @ normals))]
                self._find_design_point(state, run, axes @ guess, t, ends[0].probability)
        return self._reported(ends[::-1])

    def sampled(self, margins: Margins, method: str, per_sample: bool) -> Ends:
        inputs = margins.state.inputs
        if not inputs.random_size:
            self.notes.append(
                "Nothing is random: 1 means that the intervals allow, or force, failure."
            )
            checked = margins.evaluator.check(np.zeros((1, 0)), margins.finder)
            self.unsolved = checked.extremes.unsolved.tolist()
            return [(float(end < 0), 0.0) for end in checked.values.ravel()]
        upper = self._estimate(margins, margins.side(-1), method)
        lower = upper
        if (inputs.interval_count or margins.unsolved) and upper.seen:
            safe = self._safe_at_one_point(margins, method, upper)
            lower = safe or self._estimate(margins, margins.side(1), method)
            if inputs.interval_count and not per_sample:
                points = np.vstack([upper.points[:400], lower.points[:400]])
                lower = safe or self._fixed(margins, method, 1, lower, points)
                upper = self._fixed(margins, method, -1, upper, points)
        self._failures = upper.points, margins.finder.nominal(Goal(0, -1))
        self.evaluations = margins.evaluations
        if upper.seen:
            self._describe_failures(margins, upper)
        self.unsolved = margins.unsolved
        self.notes += [f"Estimated by {x.method}." for x in (lower, upper)]
        if not margins.finder.exact:
            self.notes.append("The worst cases are attained by a search, and not proven.")
        self.notes.append(margins.evaluator.note)
        for found in (lower, upper):
            if found.seen and found.cov > 1.05 * self._cov:
                self.notes.append(
                    f"Sampling stopped at a coefficient of variation of {found.cov:.2g}, above the "
                    f"{self._cov:g} that was asked for. Allow more samples, or use method='auto'."
                )
                warn(self.notes[-1])
        return self._reported([lower, upper])

    def _describe_failures(self, margins: Margins, upper: Estimate) -> None:
        guess, run = design.nearest(upper.points), margins.evaluator.run
        t = margins.worst_case(guess) if self._pinned is None else self._pinned
        self._find_design_point(margins.state, run, guess, t, upper.probability)

    def _find_design_point(
        self, state: LimitState, run: Run, guess: Array, t: Array, probability: float
    ) -> None:
        found = design.polished(state, guess, t, probability > 0.2, run)
        if found is None:
            self.notes.append("The design point is estimated from the failures that were sampled.")
        xi = guess if found is None else found
        self.design_point, self.importance = design.described(state.inputs, xi, t)

    def check_surrogate(self, state: LimitState, run: Run, ends: Ends) -> Ends:
        """Estimate its own error, and give the ends with any scatter that it has smoothed away."""
        if not isinstance(state.base, Approximation) or not state.inputs.random_size:
            return ends
        generator = np.random.default_rng(self._seed)
        (lower, _), (upper, _) = ends = sorted(ends)
        with run.uncounted(), run.stage("checks"):
            margins = Margins(state, run.unrecorded(), 1e-3)
            low = high = DoubtfulMargin(margins, -1).sampled(4000, generator)
            if 0 < lower < upper:
                low = DoubtfulMargin(margins, 1).sampled(4000, generator)
        least, most = low.around(lower)[0], high.around(upper)[1]
        if state.base.smooths:
            factors = low.unsmoothed, high.unsmoothed
            ends = [(min(1.0, k * p), k * e) for k, (p, e) in zip(factors, ends, strict=True)]
            self.notes.append(
                f"The scatter that the regressor smooths away gives a factor of {factors[1]:.3g}."
            )
        self.with_model_error = Interval(min(least, most), most)
        self.notes.append(
            f"With the surrogate's own error, the probability is in {self.with_model_error:.3g}."
        )
        if not high.tolerable and most > _REMOTE:
            warn(f"{self.notes[-1]} Give surrogate this event as failure=, or more added= runs.")
        return ends

    def _reported(self, ends: list[Estimate]) -> Ends:
        lower, upper = ends
        for side, found in zip(("lower", "upper"), ends, strict=True):
            if found.seen:
                continue
            note = f"No failure was seen for the {side} bound"
            limit = unseen(found.safe_samples) if found.safe_samples else 1.0
            if found.probability < limit:
                note += f", in a search down to {found.probability:.2g}, which is an estimate"
            self.notes.append(
                f"{note}. At 95 % confidence, it is only known to be below {limit:.2g}."
            )
        if not upper.seen:
            self.safe_samples = upper.safe_samples or 1
        return [(lower.probability * lower.seen, lower.error), (upper.probability, upper.error)]

    def _estimate(self, margins: Margins, finder: ExtremeFinder, method: str) -> Estimate:
        functions = partial(margins.rough, finder), partial(margins.checked, finder)
        size, generator = margins.state.inputs.random_size, np.random.default_rng(self._seed)
        room = partial(margins.evaluator.run.require_memory, advice="Allow fewer samples.")
        slopes = partial(margins.slopes, finder) if margins.state.differentiable else None
        estimator = Estimator(*functions, size, self._cov, self._budget, generator, room, slopes)
        return METHODS[method](estimator)

    def _safe_at_one_point(self, margins: Margins, method: str, upper: Estimate) -> Estimate | None:
        """If no failure is seen at one point, the lower bound needs no search in each sample."""
        t = margins.refuge(upper.points[:_FAILURES])
        found = None if t is None else self._estimate(margins, margins.pinned(t, 1), method)
        return None if found is None or found.seen else found

    def _fixed(
        self, margins: Margins, method: str, sense: int, found: Estimate, points: Array
    ) -> Estimate:
        """From a bound with a worst case in each sample, to one with a single worst case."""
        if found.seen and margins.common_worst_case(
            sense, found.points[:: -(-len(found.points) // 64)]
        ):
            return found
        generator, inputs = np.random.default_rng(self._seed), margins.state.inputs
        tried: list[tuple[Array, Estimate]] = []
        for _ in range(3):  # the failures at one point show where to look for the next
            mixture = fitted(points, np.ones(len(points)), 100, generator)
            search = Search(SmoothProbability(margins, mixture, generator, sense), 1e-4)
            t = search.peaks(Goal(0, -sense))[0].t[0]
            if any(everywhere(inputs.comm, np.abs(t - other) < 0.05) for other, _ in tried):
                break
            tried.append((t, self._estimate(margins, margins.pinned(t, sense), method)))
            points = np.vstack([points, tried[-1][1].points[:400]])
        t, found = min(tried, key=lambda x: sense * x[1].probability * x[1].seen)
        self._pinned = t if sense < 0 else None
        return found
