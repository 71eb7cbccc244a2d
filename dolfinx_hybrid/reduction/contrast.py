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
from .batch import Batch

_USUAL_FALL = 3
_REGIONS, _CELLS = 3000, 300  # all distinct θ are watched if they are few, and else some cells


@dataclass(frozen=True)
class Contrasts:
    """One number for each sample.

    Attributes:
        least: The least share of its nominal value that an eigenvalue may have.
        fall: By what factor a mode may fall beside a typical one.
        excess: By what factor a nominal shape may overstate an eigenvalue (Kantorovich's bound).
    """

    least: Array
    fall: Array
    excess: Array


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

    def _ratios(self, form: int, xi: Array, t: Array) -> tuple[Array, Array, Array]:
        """The least, the typical and the greatest ratio of θ to its nominal value."""
        ends, sums = np.full((2, len(xi)), -np.inf), np.zeros((2, len(xi)))
        for term, rows, nominal in self._forms[form]:
            ratios = np.fmax(term.theta(self._inputs, xi, t, rows) / nominal, 1e-9)
            ends[0] = np.maximum(ends[0], -ratios.min(axis=1, initial=np.inf))
            ends[1] = np.maximum(ends[1], ratios.max(axis=1, initial=-np.inf))
            sums[0] += np.log(ratios).sum(axis=1)
            sums[1] += len(rows)
        ends, sums = total(self._inputs.comm, ends, MPI.MAX), total(self._inputs.comm, sums)
        if not sums[1].all():
            return (np.ones(len(xi)),) * 3
        return -ends[0], np.exp(sums[0] / sums[1]), ends[1]

    def of(self, xi: Array, t: Array) -> Contrasts:
        """Those of some samples."""
        least, stiffness, stiffest = self._ratios(0, xi, t)
        lightest, mass, heaviest = self._ratios(1, xi, t)
        spread = stiffest / least * heaviest / lightest
        return Contrasts(
            least / heaviest, stiffness / least * heaviest / mass, (spread + 1) ** 2 / (4 * spread)
        )

    def novelty(self, batch: Batch) -> Array:
        """Above zero for a sample with a part so soft or heavy that a basis may not know it."""
        return np.maximum(self.of(batch.xi, batch.t).fall - _USUAL_FALL, 0)
