"""How unevenly a sample's stiffness and mass differ from the nominal ones. All is collective.

If K ≥ a·K₀ and M ≤ b·M₀ in every cell, no eigenvalue falls below a/b times its nominal value. That
tells which modes may come down, though no residual would show them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from .._parallel import total
from .._typing import Array
from ..forms.terms import Term
from ..parameters.cells import Cells
from ..parameters.inputs import Inputs

_USUAL_FALL = 3
MOST_FALL = 7.0  # a part that is softer still has modes unlike any nominal ones
_REGIONS, _CELLS = 3000, 300  # all distinct θ are watched if they are few, and else some cells


@dataclass(frozen=True)
class Contrasts:
    """One number for each sample.

    But for the first, they leave out what the intervals do. That is the same in many samples, so
    the checks see it.

    Attributes:
        least: The least share of its nominal value that an eigenvalue may have.
        fall, spread: By what factor a mode may fall beside a typical one, and beside any other.
    """

    least: Array
    fall: Array
    spread: Array

    @property
    def excess(self) -> Array:
        """By what factor a nominal shape may overstate an eigenvalue (Kantorovich's bound)."""
        return (self.spread + 1) ** 2 / (4 * self.spread)

    @property
    def novelty(self) -> Array:
        """Above zero for a part so soft or heavy that a basis may not know it."""
        return np.maximum(self.fall - _USUAL_FALL, 0)


class Contrast:
    """Watches the θ of the stiffness and of the mass."""

    def __init__(self, stiffness: Sequence[Term], mass: Sequence[Term], inputs: Inputs, mesh: Any):
        self._inputs = inputs
        lots = Cells.of(mesh).noise()[:, 0]
        self._forms = [[self._watched(term, lots) for term in form] for form in (stiffness, mass)]

    def _watched(self, term: Term, lots: Array) -> tuple[Term, Array, Array]:
        """A term, some of its rows, and their nominal θ."""
        inputs = self._inputs
        nominal = term.theta(inputs, None, inputs.midpoint[None])[0]
        xi, t = inputs.probe()
        rows = np.flatnonzero(nominal)
        ratios = term.theta(inputs, xi[None], t[None], rows)[0] / nominal[rows]
        distinct = rows[np.unique(ratios.round(12), return_index=True)[1]]
        count, regions = total(inputs.comm, [len(rows), len(distinct)])
        if regions > _REGIONS or regions > 0.9 * count > _CELLS * 3:
            distinct = rows[lots[term.cells[rows, 0]] % 1 < _CELLS / count]
        return term, distinct, nominal[distinct]

    def _ratios(self, form: int, xi: Array, t: Array) -> Array:
        """Those of θ to its nominal value: the least, the geometric mean and the greatest.

        Each comes twice: to the value at the middle of the intervals, and to that at `t`.
        """
        inputs, shape = self._inputs, (2, len(xi))
        ends, sums = np.full((2, *shape), -np.inf), np.zeros((2, *shape))
        for term, rows, nominal in self._forms[form]:
            theta, own = term.theta(inputs, xi, t, rows), term.theta(inputs, None, t, rows)
            random = np.divide(theta, own, out=np.ones(theta.shape), where=own != 0)
            logs = np.log(np.fmax([theta / nominal, random], 1e-9))
            ends[0] = np.maximum(ends[0], -logs.min(axis=2, initial=np.inf))
            ends[1] = np.maximum(ends[1], logs.max(axis=2, initial=-np.inf))
            sums[0] += logs.sum(axis=2)
            sums[1] += len(rows)
        ends, sums = total(inputs.comm, ends, MPI.MAX), total(inputs.comm, sums)
        if not sums[1].all():
            return np.ones((3, *shape))
        return np.exp([-ends[0], sums[0] / sums[1], ends[1]])

    def of(self, xi: Array, t: Array) -> Contrasts:
        """Those of some samples."""
        softest, stiffness, stiffest = self._ratios(0, xi, t)
        lightest, mass, heaviest = self._ratios(1, xi, t)
        least = softest / heaviest
        return Contrasts(least[0], (stiffness / mass / least)[1], (stiffest / lightest / least)[1])
