"""Proven bounds on frequencies.

By the Courant-Fischer theorem, no eigenvalue falls when the stiffness gains, or the mass loses, a
positive semidefinite matrix.
"""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._parallel import everywhere
from .._typing import Array
from ..forms.admissibility import limits_at, limits_over
from ..forms.definiteness import Shares
from ..forms.formulas import Leaf
from ..forms.ranges import Range
from ..forms.separation import NotSeparable
from ..forms.terms import Limits, range_of
from .assembly import Operator
from .base import ReducedModel, Study
from .eigensolver import Eigensolver, IndefiniteError
from .modal_reduced import ReducedModes, frequencies

if TYPE_CHECKING:
    from .modal import ModalProblem


def study_of(problem: "ModalProblem", xi: Array | None) -> Study:
    """Split both forms into their cells' shares, and check those."""
    shares, obstacle = [], None
    for operator in (problem.stiffness, problem.mass):
        try:
            shares.append(operator.admissible_shares(problem.inputs, xi))
        except NotSeparable as error:
            obstacle = f"the {operator.label} does not split into cell terms: {error}"
    return Study(obstacle) if obstacle else ModalStudy(problem, xi, *shares)


class ModalStudy(Study):
    """What the cells' shares of stiffness and mass prove."""

    def __init__(self, problem: "ModalProblem", xi: Array | None, stiffness: Shares, mass: Shares):
        super().__init__("no stiffest and lightest model encloses these forms")
        self._problem, self._inputs, self._xi = problem, problem.inputs, xi
        self._stiffness, self._mass = stiffness, mass
        self._enclosures: dict[int, Array | None] = {}

    @cached_property
    def _trends(self) -> list[tuple[Array, Array]]:
        """For stiffness and mass: in which columns of `t` it never falls, and never rises."""
        limits = limits_over(self._inputs, self._xi)
        return [self._trend(shares, limits) for shares in (self._stiffness, self._mass)]

    def _trend(self, shares: Shares, limits: Limits) -> tuple[Array, Array]:
        inputs = self._inputs
        leaves = (leaf for term in shares.terms + shares.two_sided for leaf in term.leaves)
        varying = [Leaf(x.source, x.component) for x in leaves if x.source in inputs.with_intervals]
        # Count the cells that speak against each sense, and see which intervals reach them.
        against = {leaf.source: np.zeros((2, leaf.source.entries)) for leaf in varying}
        for leaf in dict.fromkeys(varying):
            for row, sense in zip(against[leaf.source], (1, -1), strict=True):
                if shares.scales(leaf, limits, sense):
                    continue
                fails = ~shares.rises(leaf, limits, sense)
                if leaf.source.cells is None:
                    row[leaf.component] = fails.sum()
                else:
                    row[: len(fails)] = fails
        clear = inputs.reach(against, 2) == 0
        for p in against:
            if not p.increasing:
                clear[:, inputs.columns(p)] = clear[:, inputs.columns(p)].all(axis=0)
        return clear[0], clear[1]

    def extremes(self) -> tuple[Array, Array] | None:
        (stiffer, softer), (heavier, lighter) = self._trends
        rising, falling = stiffer & lighter, softer & heavier
        if not everywhere(self._inputs.comm, rising | falling):
            return None
        highest = 0.5 + 0.5 * rising - 0.5 * falling
        return 1 - highest, highest

    def enclose(self, name: str, sense: int, t: Array) -> float | None:
        if sense not in self._enclosures:
            self._enclosures[sense] = self._enclosure(sense)
        found = self._enclosures[sense]
        return None if found is None else float(found[self._problem.names.index(name)])

    def _enclosure(self, sense: int) -> Array | None:
        """The frequencies of the stiffest K over the lightest M, or of the reverse."""
        problem = self._problem
        stiffness = self._extreme(problem.stiffness, self._stiffness, self._trends[0], sense)
        mass = self._extreme(problem.mass, self._mass, self._trends[1], -sense)
        if stiffness is None or mass is None:
            return None
        problem.solves += 1
        try:
            modes = Eigensolver(stiffness, mass, problem.options).lowest(problem.modes)
        except IndefiniteError:
            return np.zeros(problem.modes) if sense < 0 else None
        return frequencies(modes.values[: problem.modes])

    def _extreme(
        self, operator: Operator, shares: Shares, trend: tuple[Array, Array], sense: int
    ) -> Any:
        """A matrix that is no less (`sense` 1) or no greater (−1) than any in the intervals."""
        inputs, (rising, falling) = self._inputs, trend
        t = 0.5 + sense * (0.5 * rising - 0.5 * falling)
        inputs.set(None, t)
        matrix = operator.assemble().copy()
        loose = [
            p
            for p in inputs.with_intervals
            if not everywhere(inputs.comm, (rising | falling)[inputs.columns(p)])
        ]
        point, box = limits_at(inputs, None, t), limits_over(inputs, None)
        if any(leaf.source in loose for term in shares.two_sided for leaf in term.leaves):
            return None
        # What is not monotone is enclosed term by term.
        changes = {}
        for term in shares.terms:
            if any(leaf.source in loose for leaf in term.leaves):
                here = range_of(term.formula, term.cells, point).lower
                span = range_of(
                    term.formula, term.cells, lambda p, at: (box if p in loose else point)(p, at)
                )
                ends = np.sort([sense * (span.lower - here), sense * (span.upper - here)], axis=0)
                if not everywhere(inputs.comm, np.isfinite(ends)):
                    return None
                changes[term] = sense * shares.excess(term, Range(*ends))
        if (
            operator is self._problem.mass
            and sense < 0
            and not shares.stays_positive(point, changes)
        ):
            return None
        for term, tensors in changes.items():
            matrix.axpy(1.0, operator.unknowns.matrix_of(term.dofs, tensors))
        return matrix

    def reduce(self, tolerance: float) -> ReducedModel:
        assert self._xi is not None
        return ReducedModes(self._problem, self._stiffness, self._mass, self._xi, tolerance)
