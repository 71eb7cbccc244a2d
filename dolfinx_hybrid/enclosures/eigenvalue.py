"""Proven bounds on frequencies.

By the Courant-Fischer theorem, no eigenvalue falls when the stiffness gains, or the mass loses, a
positive semidefinite matrix.
"""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
from petsc4py import PETSc

from .._parallel import everywhere
from .._typing import Array
from ..assembly.operators import Operator
from ..forms.admissibility import limits_at, limits_between, limits_over
from ..forms.definiteness import ElementMatrices
from ..forms.formulas import Leaf
from ..forms.interval_arithmetic import IntervalArray
from ..forms.terms import Limits, range_of
from ..interfaces import Decomposition, ReducedModel
from ..parameters.inputs import Inputs
from ..solvers.eigen import IndefiniteError
from .pieces import UNPROVEN_LIMITS


class EigenvalueEnclosure(Decomposition):
    """What the element matrices of the stiffness and the mass prove.

    Args:
        operators, matrices: The stiffness and the mass, whole and cell by cell.
        solve: Gives the frequencies of any such pair of matrices.
    """

    def __init__(
        self,
        operators: Sequence[Operator],
        matrices: Sequence[ElementMatrices],
        inputs: Inputs,
        xi: Array | None,
        solve: Callable[[PETSc.Mat, PETSc.Mat], Array],
        names: Sequence[str],
        reduction: Callable[[float], ReducedModel],
    ):
        super().__init__("no stiffest and lightest model encloses these forms", True, reduction)
        self._operators = operators
        self._matrices = matrices
        self._inputs = inputs
        self._xi = xi
        self._solve = solve
        self._names = names
        self._enclosures: dict[int, dict[str, float]] = {}
        self._ends = np.zeros(inputs.interval_size), np.ones(inputs.interval_size)
        self._box = limits_over(inputs, xi)

    def within(self, low: Array, high: Array) -> Self:
        part = copy(self)
        part._ends, part._box = (low, high), limits_between(self._inputs, (low, high))
        part._enclosures = {}
        part.__dict__.pop("_trends", None)
        return part

    @cached_property
    def _trends(self) -> list[tuple[Array, Array]]:
        """For stiffness and mass: in which columns of `t` it never falls, and never rises."""
        return [self._trend(shares, self._box) for shares in self._matrices]

    def _trend(self, shares: ElementMatrices, limits: Limits) -> tuple[Array, Array]:
        inputs = self._inputs
        leaves = (leaf for term in shares.all_terms for leaf in term.leaves)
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
        return self._enclosures[sense].get(name)

    def _enclosure(self, sense: int) -> dict[str, float]:
        """The frequencies of the stiffest K over the lightest M, or of the reverse."""
        if unproven := [p for p in self._inputs.with_intervals if not p.proven_limits]:
            self.obstacle = UNPROVEN_LIMITS.format(unproven[0].title)
            return {}
        stiffness, mass = self._extreme(0, sense), self._extreme(1, -sense)
        if stiffness is None or mass is None:
            return {}
        try:
            return dict(zip(self._names, self._solve(stiffness, mass).tolist(), strict=True))
        except IndefiniteError:
            return dict.fromkeys(self._names, 0.0) if sense < 0 else {}

    def _extreme(self, which: int, sense: int) -> PETSc.Mat | None:
        """A stiffness (0) or mass (1) no less (`sense` 1), or no greater, than any in the box."""
        inputs, operator, shares = self._inputs, self._operators[which], self._matrices[which]
        rising, falling = self._trends[which]
        low, high = self._ends
        t = low + (high - low) * (0.5 + sense * (0.5 * rising - 0.5 * falling))
        inputs.set(None, t)
        matrix = operator.assemble().copy()
        loose = [
            p
            for p in inputs.with_intervals
            if not everywhere(inputs.comm, (rising | falling)[inputs.columns(p)])
        ]
        point, box = limits_at(inputs, None, t), self._box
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
                changes[term] = sense * shares.excess(term, IntervalArray(*ends))
        if which == 1 and sense < 0 and not shares.stays_positive(point, changes):
            return None
        for term, tensors in changes.items():
            matrix.axpy(1.0, operator.unknowns.matrix_of(term.dofs, tensors))
        return matrix
