"""A problem's outputs for any samples, on a checked reduced model wherever one serves."""

import warnings

import numpy as np

from .._checks import one_of
from .._typing import Array
from ..problems.base import Model, NotReducible, Problem, Study
from .full_model import FullModel
from .growth import Growth
from .ranges import Pinned, SampleRanges
from .reduction import Checked, all_ranges, checked_ranges
from .running import current

_FEW = 8  # checking a reduced model would cost as much as solving so many samples


class Responses:
    """Keeps one reduced model over many sets of samples, or says why it solves in full. Collective.

    Attributes:
        method: "reduced" or "full", as of the last checked call.
        note: How that call was checked.
        error: The largest error that any check found.
    """

    def __init__(self, problem: Problem, tolerance: float, method: str = "auto"):
        self.problem, self.tolerance = problem, tolerance
        self._wanted = one_of(method, ("auto", "reduced", "full"), "method")
        self.method, self.note, self.error = "full", "", 0.0
        self._reduced: Growth | None = None
        self._studied: tuple[Array, Study] | None = None

    def study(self, xi: Array) -> Study:
        """Examine the problem for these samples, which refuses faulty ones."""
        if not self._studied or self._studied[0] is not xi:
            self._studied = xi, self.problem.study(xi)
        return self._studied[1]

    def model(self, xi: Array) -> Model:
        """The model as it stands, for these samples, with no check."""
        if self._reduced is None:
            return FullModel(self.problem, xi)
        self._reduced.model.resample(xi)
        return self._reduced.model

    def ranges(self, xi: Array, ranges: SampleRanges) -> Checked:
        """Each sample's lower and upper values, checked."""
        study, full = self.study(xi), FullModel(self.problem, xi)
        worthwhile = study.offers_reduction and (self._reduced or len(xi) > _FEW)
        if self._wanted == "reduced" or (self._wanted == "auto" and worthwhile):
            try:
                with current().stage("basis"):
                    self._reduced = self._reduced or Growth(study.reduce(self.tolerance), xi)
                self._reduced.model.resample(xi)
                with current().stage("checks"):
                    found = checked_ranges(self._reduced, full, ranges, xi, self.tolerance)
                self.method, self.note = "reduced", found.note
                self.error = max(self.error, found.errors.max())
                return found
            except NotReducible as error:
                self.give_up(error)
        values = all_ranges(full, ranges, xi, "full solves")
        return Checked(values, np.zeros(values.shape[-1]), self.note, full)

    def give_up(self, error: NotReducible) -> None:
        """Solve in full from now on, and say so."""
        if self._wanted == "reduced":
            raise ValueError(
                f"No reduced model serves here: {error}. Use method='auto' or 'full'."
            ) from None
        self._reduced, self._wanted, self.method = None, "full", "full"
        self.note = f"Every sample is solved in full, as no reduced model serves here: {error}."
        warnings.warn(self.note, stacklevel=4)

    def at(self, xi: Array, t: Array, checked: bool = True) -> Array:
        """Each sample's outputs at one point of the intervals."""
        ranges = SampleRanges(self.problem, Pinned(t), self.tolerance)
        if checked:
            return self.ranges(xi, ranges).values[0]
        return all_ranges(self.model(xi), ranges, xi, "exploring")[0]
