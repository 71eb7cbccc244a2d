"""A problem's outputs for any samples, on a checked reduced model wherever one serves."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._caller import warn
from .._checks import positive
from .._typing import Array
from ..interfaces import Decomposition, Model, NotReducible, Problem, ReducedModel, Unpromising
from ..runtime.run import LADDER_FORMAT, Run
from .extremes import ExtremeFinder, Pinned, extreme_finder
from .full_order import FullOrderModel
from .greedy import Greedy
from .ladder import Backed, Outlook
from .unsolved import passes, refused
from .validation import Checked, corrected, validated

_FEW = 8  # checking a reduced model would cost as much as solving so many samples
_MANY = 2000  # the samples for which "reduced" builds its basis, at the least
_LEAST_PASSES, _MOST_PASSES = 3, 60

Summand = Callable[[Model, Array], Array]  # of some rows: rows with the columns of `t`


@dataclass(frozen=True)
class _Examined:
    """Samples, and the same with zeros in the `faulty` rows."""

    given: Array
    admitted: Array
    faulty: Array
    decomposition: Decomposition


class Evaluator:
    """Keeps one reduced model over many sets of samples, or says why it solves in full. Collective.

    Args:
        reuse: About how many sets of samples will follow, each as large as the first.

    Attributes:
        method: "reduced" or "full", as of the last checked call.
        note: How that call was checked.
    """

    def __init__(
        self, problem: Problem, run: Run, tolerance: float, method: str = "auto", reuse: int = 20
    ):
        self.problem = problem
        self.run = run
        self.tolerance = positive(tolerance, "tolerance")
        self.method = "full"
        self.note = ""
        self._wanted = method
        self._reuse = reuse
        self._greedy: Greedy | None = None
        self._given_up: NotReducible | None = None  # why samples are corrected
        self._studied: _Examined | None = None

    def study(self, xi: Array) -> Decomposition:
        """Examine the problem for these samples, which refuses faulty ones or sets them aside."""
        return self._examined(xi).decomposition

    def _examined(self, xi: Array) -> _Examined:
        if self._studied and self._studied.given is xi:
            return self._studied
        problem, admitted, faulty = self.problem, xi, np.zeros(len(xi), dtype=bool)
        try:
            decomposition = problem.study(xi)
        except ValueError as error:
            if not passes(problem.study, None):
                raise
            vars(error)["sample"] = None
            self.run.unsolved.meet(error)
            faulty = refused(problem.study, xi)
            admitted = np.where(faulty[:, None], 0.0, xi)
            decomposition = problem.study(admitted)
        self._studied = _Examined(xi, admitted, faulty, decomposition)
        return self._studied

    def offers_reduction(self, xi: Array) -> bool:
        """Whether "auto" would try a reduced model. It keeps to the route of an old checkpoint."""
        known = self.study(xi)
        return known.offers_reduction and known.first_format <= self.run.format

    def reduce(self, xi: Array) -> None:
        """Start a reduced model, if there is none yet and one is worthwhile for these samples."""
        decomposition = self.study(xi)
        worthwhile = self._wanted == "auto" and len(xi) > _FEW
        if worthwhile and not self.offers_reduction(xi):
            self.note = decomposition.no_reduction
        elif self._greedy is None and (worthwhile or self._wanted == "reduced"):
            with self._or_in_full(), self.run.stage("basis"):
                self._greedy = Greedy(
                    decomposition.reduce(self.tolerance), self.run, self.admitted(xi)
                )

    def search(self, xi: Array) -> ExtremeFinder:
        """Find the worst cases from which these samples are to start."""
        return extreme_finder(self.problem, self.study(xi), self.tolerance, self.run)

    def check(self, xi: Array, finder: ExtremeFinder) -> Checked:
        """Each sample's extremes, within the tolerance."""
        self.reduce(xi)
        examined = self._examined(xi)
        found = self._checked(examined.admitted, finder)
        finder.widened(found.extremes, examined.faulty)
        return found

    def _checked(self, xi: Array, finder: ExtremeFinder) -> Checked:
        full = FullOrderModel(self.problem, xi)
        if self._greedy:
            with self._or_in_full(), self.run.stage("checks"):
                self._greedy.model.resample(xi)
                found = self._climbed(self._greedy, full, finder, xi)
                self.method = "reduced"
                self.note = found.note
                return found
        extremes = finder.over(full, xi, self.run, "full solves")
        return Checked(extremes, np.zeros(finder.outputs), self.note, full)

    def _climbed(self, greedy: Greedy, full: Model, finder: ExtremeFinder, xi: Array) -> Checked:
        """By reduced solves, or else with corrections."""
        model = greedy.model
        if self._given_up is None:
            try:
                outlook = partial(self._outlook, model, finder, len(xi))
                return validated(greedy, full, finder, xi, self.tolerance, outlook)
            except NotReducible as error:
                passes = model.costs.passes // (1 + finder.searches)  # adjoints take as many
                passes = passes if self._wanted == "auto" else _MOST_PASSES
                if self.run.format < LADDER_FORMAT or passes < _LEAST_PASSES:
                    raise
                self._given_up = type(error)(str(error))  # its traceback holds large arrays
                model.start_correcting(min(passes, _MOST_PASSES))
        try:
            found = corrected(model, full, finder, xi, self.tolerance, self.run)
        except NotReducible as error:
            kind = type(self._given_up) if isinstance(error, Unpromising) else NotReducible
            raise kind(f"{self._given_up}, and {error}") from None
        return replace(found, note=f"{found.note} This route was taken as {self._given_up}.")

    def _outlook(self, model: ReducedModel, finder: ExtremeFinder, samples: int) -> Outlook | None:
        if self.run.format < LADDER_FORMAT:
            return None
        each, points = finder.demand()
        if self._wanted == "reduced":
            samples = max(samples, _MANY)
        evaluations = self._reuse * samples * each
        return Outlook(model.costs, model.most_vectors, evaluations, self._reuse * points)

    def admitted(self, xi: Array) -> Array:
        """The samples, with the medians in place of any that `study` has set aside."""
        return self._examined(xi).admitted

    def model(self, xi: Array) -> Model:
        """The model as it stands, for these samples, with no check."""
        full = FullOrderModel(self.problem, xi)
        if self._greedy is None:
            return full
        self._greedy.model.resample(xi)
        return Backed(self._greedy.model, full, correcting=self._given_up is not None)

    def explore(self, xi: Array, finder: ExtremeFinder) -> Array:
        """Each sample's lower and upper values on that model."""
        faulty = np.zeros(len(xi), dtype=bool)
        if self.run.unsolved.widens:
            xi, faulty = self.admitted(xi), self._examined(xi).faulty
        return finder.widened(finder.over(self.model(xi), xi, self.run, "exploring"), faulty).values

    def sum(self, label: str, xi: Array, t: Array, rows: Array, work: Summand) -> Array:
        """The sum over batches of some samples of what `work` makes of their gradients at `t`."""
        inputs, model = self.problem.inputs, self.model(xi)
        label = f"{label} {inputs.label(t)} {model.key or None} {zlib.crc32(xi.tobytes())}"
        return self.run.points(label, inputs, partial(self.run.sum, partial(work, model), rows))

    def at(self, xi: Array, t: Array, checked: bool = True) -> Array:
        """Each sample's outputs at one point of the intervals."""
        finder = Pinned(self.problem, t)
        return self.check(xi, finder).values[0] if checked else self.explore(xi, finder)[0]

    @contextmanager
    def _or_in_full(self) -> Iterator[None]:
        """If the reduced model fails in the block, solve in full from then on, and say so."""
        try:
            yield
        except Exception as error:
            # A sample whose check cannot be solved shows that the model would hide others.
            if not isinstance(error, NotReducible) and not (
                self.run.unsolved.widens and "sample" in vars(error)
            ):
                raise
            if self._wanted == "reduced":
                raise ValueError(
                    f"No reduced model serves here: {error}. Use method='auto' or 'full'."
                ) from None
            self._greedy = None
            self._wanted = self.method = "full"
            self.note = f"Every sample is solved in full, as no reduced model serves here: {error}."
            if not isinstance(error, Unpromising):
                warn(self.note)
