"""A system's margin in any sample: at its worst case over the intervals, or at fixed values."""

from copy import copy

import numpy as np
from scipy import special

from ..._parallel import everywhere
from ..._typing import Array
from ...problems.base import NotReducible
from ..ascent import Goal
from ..draws import standard_normal
from ..full_model import FullModel, Objective
from ..ranges import Pinned, SampleRanges
from ..reduction import all_ranges
from ..responses import Responses
from ..running import current
from ..search import Search, goals
from .limit_state import LimitState
from .mixture import Mixture

_SOFTNESS = 0.25  # in standard deviations of a margin


class Margins:
    """Evaluates a limit state, on a reduced model where one serves. Collective.

    Attributes:
        ranges: The search for each sample's worst cases.
        evaluations: The samples that were evaluated so far.
    """

    def __init__(self, state: LimitState, tolerance: float):
        self.state, self.evaluations, inputs = state, 0, state.inputs
        # Margins in units of their scatter can be compared between the components.
        separate = LimitState(state.base, state.failure, separate=True)
        xi = standard_normal(16 if inputs.random_size else 1, inputs.random_size, 0, "sobol")
        pilot = FullModel(separate, xi).evaluate(np.arange(len(xi)), inputs.midpoint[None])[0]
        size = np.abs(pilot).max(axis=0)
        state.scale = np.where(
            pilot.std(axis=0) > 1e-9 * size, pilot.std(axis=0), size + (size == 0)
        )

        self.responses = Responses(state, tolerance)
        xi = standard_normal(256 if inputs.random_size else 1, inputs.random_size, 0, "sobol")
        self.ranges = SampleRanges(state, self.responses.study(xi), tolerance)
        if len(separate.names) > 1 and not self.ranges.exact:  # any component may come to govern
            search = Search(FullModel(separate, None))
            for goal in goals(len(separate.names)):
                search.peaks(goal)
            self.ranges.add_patterns([t for _, t in search.records.values()])
        if self.responses.study(xi).offers_reduction:
            self.responses.ranges(xi, self.ranges)

    def side(self, sense: int) -> SampleRanges:
        """The search for each sample's least (−1) or greatest (1) margin alone."""
        ranges = copy(self.ranges)
        ranges.goals = [Goal(0, sense)]
        ranges.frozen = self.ranges.frozen & set(ranges.goals)
        return ranges

    def pinned(self, t: Array) -> SampleRanges:
        """What stands in for the search where the intervals are fixed."""
        return SampleRanges(self.state, Pinned(t), self.responses.tolerance)

    def rough(self, ranges: SampleRanges, xi: Array) -> Array:
        """The margins on the model as it stands."""
        if not len(xi):
            return np.zeros(0)
        self.evaluations += len(xi)
        try:
            return all_ranges(self.responses.model(xi), ranges, xi, "exploring")[0, :, 0]
        except NotReducible:
            return self.responses.ranges(xi, ranges).values[0, :, 0]

    def checked(self, ranges: SampleRanges, xi: Array) -> Array:
        """The margins, with a reduced model checked on the samples nearest the limit."""
        self.evaluations += len(xi)
        if ranges.monotone and not self.responses.study(xi).extremes():
            raise ValueError(
                "The outputs are monotone in the intervals near the means, but not in the far "
                "tails of the random inputs. Check that those keep their signs."
            )
        return self.responses.ranges(xi, ranges).values[0, :, 0]

    def common_worst_case(self, sense: int, xi: Array) -> bool:
        """Whether one point of the intervals is the worst case of all these samples."""
        if self.ranges.exact:
            return True
        self.evaluations += len(xi)
        t = self.ranges.worst(self.responses.model(xi), np.arange(len(xi)), Goal(0, sense))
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
        responses = self._margins.responses
        self._margins.evaluations += len(self._xi)
        z = -responses.at(self._xi, t[0], checked=False)[:, 0] / _SOFTNESS
        value = special.logsumexp(self._weights + special.log_ndtr(z))
        if output is None:
            return np.full((1, 1), value), np.zeros((1, 0))
        model = responses.model(self._xi)
        pulls = np.exp(self._weights - z**2 / 2 - value) / (np.sqrt(2 * np.pi) * _SOFTNESS)
        slope = current().summed(
            lambda rows: -pulls[rows] @ model.evaluate(rows, t, 0, -sense)[1],
            np.flatnonzero(pulls > 1e-4 * pulls.max()),
        )
        return np.full((1, 1), value), slope + np.zeros(t.shape)
