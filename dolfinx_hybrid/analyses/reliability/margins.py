"""A system's margin in any sample: at its worst case over the intervals, or at fixed values."""

import zlib
from functools import partial

import numpy as np
from scipy import special

from ..._parallel import everywhere
from ..._typing import Array
from ...interfaces import ONE, Model, NotReducible, Objective
from ...propagation.evaluator import Evaluator
from ...propagation.extremes import ExtremeFinder, Pinned
from ...propagation.full_order import FullOrderModel
from ...propagation.sampling_rules import standard_normal
from ...runtime.jobs import Solved
from ...runtime.run import Run
from ...search.local import Goal, goals
from ...search.multistart import Search
from .limit_state import LimitState
from .mixture import Mixture

_SOFTNESS = 0.25  # in standard deviations of a margin


class Margins:
    """Evaluates a limit state, on a reduced model where one serves. Collective.

    Attributes:
        finder: The search for each sample's worst cases.
        evaluations: The samples that were evaluated so far.
        unsolved: The places among those of the ones that were widened.
    """

    def __init__(self, state: LimitState, run: Run, tolerance: float):
        self.state = state
        self.evaluations = 0
        self.unsolved: list[int] = []
        inputs = state.inputs
        # Margins in units of their scatter can be compared between the components.
        separate = LimitState(state.base, state.failure, separate=True)
        xi = standard_normal(16 if inputs.random_size else 1, inputs.random_size, 0, "sobol")
        pilot = _pilot(separate, xi, run)
        size = np.abs(pilot).max(axis=0)
        state.scale = np.where(
            pilot.std(axis=0) > 1e-9 * size, pilot.std(axis=0), size + (size == 0)
        )

        self.evaluator = Evaluator(state, run, tolerance)
        xi = standard_normal(256 if inputs.random_size else 1, inputs.random_size, 0, "sobol")
        self.finder = self.evaluator.search(xi)
        if len(separate.names) > 1 and not self.finder.exact:  # any component may come to govern
            search = partial(_worst_cases, separate, run.unsolved.widens)
            for t in run.points("components", inputs, search):
                self.finder.add(t)
        if self.evaluator.offers_reduction(xi):
            self.evaluator.check(xi, self.finder)

    def side(self, sense: int) -> ExtremeFinder:
        """The search for each sample's least (−1) or greatest (1) margin alone."""
        return self.finder.only(Goal(0, sense))

    def pinned(self, t: Array, sense: int) -> ExtremeFinder:
        """The margins at one point, where that is to stand for the same end."""
        finder = Pinned(self.state, t)
        finder.sense = sense
        return finder

    def rough(self, finder: ExtremeFinder, xi: Array) -> Array:
        """The margins on the model as it stands."""
        if not len(xi):
            return np.zeros(0)
        try:
            return self._counted(self.evaluator.explore(xi, finder))
        except NotReducible:
            return self._counted(self.evaluator.check(xi, finder).values)

    def slopes(self, finder: ExtremeFinder, xi: Array) -> Array:
        """The gradients of a few samples' margins by `xi`, at the nominal worst case."""
        model, t = FullOrderModel(self.state, xi), finder.nominal(finder.goals[0])

        def work(rows: Array) -> Array:
            return np.vstack([model.random_gradients(row, t, [0])[1] for row in rows])

        return self.evaluator.run.map(f"slopes {finder.goals[0].sense}", work, xi, xi.shape[1])

    def _counted(self, values: Array) -> Array:
        margins = values[0, :, 0]
        self.unsolved += (self.evaluations + np.flatnonzero(np.isinf(margins))).tolist()
        self.evaluations += len(margins)
        return margins

    def checked(self, finder: ExtremeFinder, xi: Array) -> Array:
        """The margins, with a reduced model checked on the samples nearest the limit."""
        if finder.monotone and not self.evaluator.study(xi).extremes():
            raise ValueError(
                "The outputs are monotone in the intervals near the means, but not in the far "
                "tails of the random inputs. Check that those keep their signs."
            )
        return self._counted(self.evaluator.check(xi, finder).values)

    def refuge(self, failures: Array) -> Array | None:
        """A `t` at which all these samples are safe, if searches are costly and one is at hand."""
        evaluator, run = self.evaluator, self.evaluator.run
        if self.finder.exact or evaluator.method != "full" or run.unsolved.widens:
            return None
        safest = partial(self.finder.worst, evaluator.model(failures), ONE, Goal(0, 1))
        (t,) = run.points(f"refuge {zlib.crc32(failures.tobytes())}", self.state.inputs, safest)
        return t if np.all(self.rough(self.pinned(t, 1), failures) >= 0) else None

    def worst_case(self, xi: Array) -> Array:
        """The `t` of one sample's least margin, or the nominal one if it cannot be solved."""
        evaluator, goal = self.evaluator, Goal(0, -1)
        if self.finder.exact or evaluator.run.unsolved.widens:
            return self.finder.nominal(goal)
        worst = partial(self.finder.worst, evaluator.model(xi[None]), ONE, goal)
        with evaluator.run.uncounted():
            return evaluator.run.points(
                f"worst {zlib.crc32(xi.tobytes())}", self.state.inputs, worst
            )[0]

    def common_worst_case(self, sense: int, xi: Array) -> bool:
        """Whether one point of the intervals is the worst case of all these samples."""
        if self.finder.exact:
            return True
        self.evaluations += len(xi)

        def compare() -> Array:
            t = self.finder.worst(self.evaluator.model(xi), np.arange(len(xi)), Goal(0, sense))
            return np.full(1, float(everywhere(self.state.inputs.comm, np.abs(t - t[0]) < 1e-3)))

        label = f"common worst case {sense} {zlib.crc32(xi.tobytes())}"
        return not self.unsolved and bool(self.evaluator.run.numbers(label, compare)[0])


def _pilot(state: LimitState, xi: Array, run: Run) -> Array:
    """The margins of the samples that can be solved in the middle of the intervals, or ones."""
    model = FullOrderModel(state, xi)

    def work(rows: Array) -> Array:
        return model.evaluate(rows, state.inputs.midpoint[None])[0]

    found = run.map("pilot", work, xi, len(state.names), len(xi), solved=Solved(state, model))
    found = found[~np.isnan(found[:, 0])]
    return found if len(found) else np.ones((1, len(state.names)))


def _worst_cases(state: LimitState, widens: bool) -> Array:
    """The nominal worst `t` of each margin, or one that cannot be solved."""
    model = FullOrderModel(state, None)
    try:
        search = Search(model)
        for goal in goals(len(state.names)):
            search.peaks(goal)
    except (ValueError, RuntimeError):
        if not widens:
            raise
        return model.latest[None]
    return np.array([t for _, t in search.records.values()])


class SmoothProbability(Objective):
    """The logarithm of the failure probability at fixed interval values, smoothed for a search."""

    names = ("log probability",)

    def __init__(
        self, margins: Margins, mixture: Mixture, generator: np.random.Generator, sense: int
    ):
        self.problem, self._margins = margins.state, margins
        self._sense = sense
        self._xi = mixture.draw(512, generator)
        self._weights = mixture.log_weights(self._xi)
        self.effort = 0 if self.problem.differentiable else 25

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        margins = self._margins
        z = -margins.rough(margins.pinned(t[0], self._sense), self._xi) / _SOFTNESS
        solved = np.isfinite(z)
        z = np.where(solved, z, 40 * np.sign(z))
        value = special.logsumexp(self._weights + special.log_ndtr(z))
        if output is None:
            return np.full((1, 1), value), np.zeros((1, 0))
        pulls = np.exp(self._weights - z**2 / 2 - value) / (np.sqrt(2 * np.pi) * _SOFTNESS)
        pulling = np.flatnonzero(solved & (pulls > 1e-4 * pulls.max()))
        if not len(pulling):
            return np.full((1, 1), value), np.zeros(t.shape)

        def slopes(model: Model, rows: Array) -> Array:
            return -pulls[None, rows] @ model.evaluate(rows, t, 0, -sense)[1]

        slope = margins.evaluator.sum(f"pulls {sense}", self._xi, t[0], pulling, slopes)
        return np.full((1, 1), value), slope
