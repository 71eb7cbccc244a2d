"""A system's margin in any sample: at its worst case over the intervals, or at fixed values."""

import numpy as np
from scipy import special

from ..._parallel import everywhere
from ..._typing import Array
from ...interfaces import NotReducible, Objective
from ...propagation.evaluator import Evaluator
from ...propagation.extremes import ExtremeFinder
from ...propagation.full_order import FullOrderModel
from ...propagation.sampling_rules import standard_normal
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
    """

    def __init__(self, state: LimitState, run: Run, tolerance: float):
        self.state = state
        self.evaluations = 0
        inputs = state.inputs
        # Margins in units of their scatter can be compared between the components.
        separate = LimitState(state.base, state.failure, separate=True)
        xi = standard_normal(16 if inputs.random_size else 1, inputs.random_size, 0, "sobol")
        pilot = FullOrderModel(separate, xi).evaluate(np.arange(len(xi)), inputs.midpoint[None])[0]
        size = np.abs(pilot).max(axis=0)
        state.scale = np.where(
            pilot.std(axis=0) > 1e-9 * size, pilot.std(axis=0), size + (size == 0)
        )

        self.evaluator = Evaluator(state, run, tolerance)
        xi = standard_normal(256 if inputs.random_size else 1, inputs.random_size, 0, "sobol")
        self.finder = self.evaluator.search(xi)
        if len(separate.names) > 1 and not self.finder.exact:  # any component may come to govern
            search = Search(FullOrderModel(separate, None))
            for goal in goals(len(separate.names)):
                search.peaks(goal)
            for _, t in search.records.values():
                self.finder.add(t)
        if self.evaluator.study(xi).offers_reduction:
            self.evaluator.check(xi, self.finder)

    def side(self, sense: int) -> ExtremeFinder:
        """The search for each sample's least (−1) or greatest (1) margin alone."""
        return self.finder.only(Goal(0, sense))

    def rough(self, finder: ExtremeFinder, xi: Array) -> Array:
        """The margins on the model as it stands."""
        if not len(xi):
            return np.zeros(0)
        self.evaluations += len(xi)
        try:
            return self.evaluator.explore(xi, finder)[0, :, 0]
        except NotReducible:
            return self.evaluator.check(xi, finder).values[0, :, 0]

    def checked(self, finder: ExtremeFinder, xi: Array) -> Array:
        """The margins, with a reduced model checked on the samples nearest the limit."""
        self.evaluations += len(xi)
        if finder.monotone and not self.evaluator.study(xi).extremes():
            raise ValueError(
                "The outputs are monotone in the intervals near the means, but not in the far "
                "tails of the random inputs. Check that those keep their signs."
            )
        return self.evaluator.check(xi, finder).values[0, :, 0]

    def common_worst_case(self, sense: int, xi: Array) -> bool:
        """Whether one point of the intervals is the worst case of all these samples."""
        if self.finder.exact:
            return True
        self.evaluations += len(xi)
        t = self.finder.worst(self.evaluator.model(xi), np.arange(len(xi)), Goal(0, sense))
        return everywhere(self.state.inputs.comm, np.abs(t - t[0]) < 1e-3)


class SmoothProbability(Objective):
    """The logarithm of the failure probability at fixed interval values, smoothed for a search."""

    names = ("log probability",)

    def __init__(self, margins: Margins, mixture: Mixture, generator: np.random.Generator):
        self.problem, self._margins = margins.state, margins
        self._xi = mixture.draw(512, generator)
        self._weights = mixture.log_weights(self._xi)
        self.effort = 0 if self.problem.differentiable else 25

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        evaluator = self._margins.evaluator
        self._margins.evaluations += len(self._xi)
        z = -evaluator.at(self._xi, t[0], checked=False)[:, 0] / _SOFTNESS
        value = special.logsumexp(self._weights + special.log_ndtr(z))
        if output is None:
            return np.full((1, 1), value), np.zeros((1, 0))
        model = evaluator.model(self._xi)
        pulls = np.exp(self._weights - z**2 / 2 - value) / (np.sqrt(2 * np.pi) * _SOFTNESS)
        slope = evaluator.run.sum(
            lambda rows: -pulls[rows] @ model.evaluate(rows, t, 0, -sense)[1],
            np.flatnonzero(pulls > 1e-4 * pulls.max()),
        )
        return np.full((1, 1), value), slope + np.zeros(t.shape)
