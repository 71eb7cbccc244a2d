"""Taylor's series of a projected residual about the nominal solution u₀.

With d for the coefficients of u − u₀, it is f(θ) + K(θ)·d + N(d). It only tells an iteration on the
true residual where to start, and with what tangent, so its errors cost nothing but time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._parallel import total
from .._typing import Array
from ..forms import formulas
from ..forms.separation import NotSeparable
from ..forms.terms import SeparatedForm, Term
from .batch import Batch
from .residual import NonlinearModel, borrowed, projected_tangent
from .roots import broyden, inverted, within

_ACCURACY = 1e-3  # of the series' root, beside its distance from the nominal solution
_NEGLIGIBLE = 1e-6  # a principal direction's variance, beside the first one's


@dataclass(frozen=True)
class Remainder:
    """N(d): cubic in a few principal coordinates y of d, and linear in the rest of d.

    Along those the tangent changes by Σ φ(y)·C, over the monomials φ of degree 1 and 2. The cubic
    terms are what stiffens a beam or a plate as it turns.

    Attributes:
        directions, coordinates: Rows such that y = coordinates·d, and d = y·directions + rest.
        matrices: Each C.
    """

    directions: Array
    coordinates: Array
    matrices: Array

    @staticmethod
    def fitted(
        directions: Array, coordinates: Array, change: Callable[[Array], Array]
    ) -> "Remainder":
        """From the tangent's `change` at as many d as there are monomials."""
        units = np.eye(len(directions))
        i, j = np.triu_indices(len(units))
        points = np.vstack([units, np.where((i == j)[:, None], -units[i], units[i] + units[j])])
        changes = np.array([change(d) for d in points @ directions])
        mixing = np.linalg.inv(_monomials(points)[0])
        return Remainder(directions, coordinates, np.tensordot(mixing, changes, 1))

    def _pushed(self, d: Array) -> Array:
        """Each C times each row."""
        return np.tensordot(d, self.matrices, (1, 2))

    def forces(self, d: Array) -> Array:
        """A row for each row of d."""
        y = d @ self.coordinates.T
        values, along = _monomials(y)[0], y @ self.directions
        integrated = values / np.where(np.arange(values.shape[1]) < y.shape[1], 2, 3)
        found = values[:, None] @ self._pushed(d - along) + integrated[:, None] @ self._pushed(
            along
        )
        return found[:, 0]

    def tangents(self, d: Array) -> Array:
        """A matrix for each row of d."""
        y = d @ self.coordinates.T
        values, slopes = _monomials(y)
        by_y = self._pushed(d - y @ self.directions).mT @ slopes
        return np.tensordot(values, self.matrices, 1) + by_y @ self.coordinates


def _monomials(y: Array) -> tuple[Array, Array]:
    """Those of degree 1 and 2 for each row, and their derivatives."""
    units = np.eye(y.shape[1])
    i, j = np.triu_indices(len(units))
    slopes = y[:, i, None] * units[j] + y[:, j, None] * units[i]
    return np.c_[y, y[:, i] * y[:, j]], np.hstack([np.tile(units, (len(y), 1, 1)), slopes])


class Taylor:
    """The series. Collective, and made just after a nominal solve.

    Methods take `moved`, the lifting's part of d, with a row for each sample.

    Attributes:
        forms: The terms of f and K. If they do not separate, the nominal ones serve all samples.
        nominal: The nominal tangent on the latest basis.
    """

    def __init__(self, full: NonlinearModel):
        self._full = full
        self._comm = full.inputs.comm
        self._origin = full.solution("").x.array.real.copy()
        self.forms = self._separated()
        self._columns: Array | None = None
        self.nominal = np.zeros((0, 0))
        self._remainder: Remainder | None = None

    def _separated(self) -> dict[str, Sequence[Term]]:
        full = self._full
        residual, tangent = full.linearisation()
        try:
            stiffness = tangent.terms(full.inputs)
            # `Load.terms` would check these against their sum, which is round-off here.
            loads = SeparatedForm(residual.form, full.unknowns.space).terms()
        except NotSeparable:
            return {}
        # A solution that is constant in each cell may pass for data in a θ.
        leaves = (x for term in (*stiffness, *loads) for x in formulas.leaves(term.formula))
        return {} if any(x.source is full.u for x in leaves) else {"K": stiffness, "f": loads}

    def _tangent(self, batch: Batch, d: Array) -> Array:
        """The true one, at the nominal parameters."""
        full = self._full
        full.inputs.reset()
        with borrowed(full.u):
            full.u.x.array[:] = self._origin + batch.expand(d)
            return projected_tangent(full, batch)

    def _stiffnesses(self, batch: Batch) -> Array:
        if self._columns is not batch.blocks[0]:  # the basis has changed
            self.nominal = self._tangent(batch, np.zeros(batch.blocks[0].shape[1]))
            self._remainder = None
            self._columns = batch.blocks[0]
        if self.forms:
            return batch.projected["K"][:, : batch.size]
        return np.broadcast_to(self.nominal, (len(batch.rows), *self.nominal.shape))

    def fit(self, batch: Batch, d: Array, count: int) -> None:
        """Find N, along so many principal directions of some typical rows of d."""
        self._stiffnesses(batch)
        if self._remainder or not (self.forms and len(d)):
            return
        # In this norm, unlike in the energy, the first directions are those that turn the most.
        owned = batch.blocks[0][: self._full.unknowns.owned]
        pushed = d @ total(self._comm, owned.T @ owned)
        squares, mixing = self._comm.bcast(np.linalg.eigh(pushed @ d.T))
        kept = np.flatnonzero(squares > _NEGLIGIBLE * squares[-1])[-count:]
        if not len(kept):
            return
        modes = mixing[:, kept].T / np.sqrt(len(d))
        modes *= np.where(modes.sum(axis=1, keepdims=True) < 0, -1, 1)  # as on any partition
        coordinates = modes @ pushed * (len(d) / squares[kept, None])
        fitted = Remainder.fitted(
            modes @ d, coordinates, lambda d: self._tangent(batch, d) - self.nominal
        )
        if np.isfinite(fitted.matrices).all():
            self._remainder = fitted

    def inverses(self, batch: Batch, d: Array | None = None) -> Array:
        """Those of the series' tangents."""
        tangents = self._stiffnesses(batch)
        if d is not None and self._remainder:
            tangents = tangents + self._remainder.tangents(d)
        return self.inverted(tangents)

    def inverted(self, tangents: Array) -> Array:
        """Those of any, on the latest basis. NaN where a limit point lies on the way to them."""
        size = len(self.nominal)
        return inverted(tangents[..., :size], self.nominal[:, :size])

    def roots(self, batch: Batch, moved: Array) -> tuple[Array, Array, Array]:
        """The arguments `x`, `inverses` and `step` of `broyden`."""
        inverses = self.inverses(batch)
        if not self.forms:
            zeros = np.zeros((len(moved), batch.size))
            return zeros, inverses, zeros
        K, f = self._stiffnesses(batch), batch.projected["f"][:, : batch.size]
        loads = f + (K[..., batch.size :] @ moved[..., None])[..., 0]
        x = -(inverses @ loads[..., None])[..., 0]
        step = x * ~moved.any(axis=1, keepdims=True)  # beside moved supports, x may be round-off
        if not (remainder := self._remainder):
            return x, inverses, step

        def residual(own: Array, x: Array) -> Array:
            d = np.c_[x, moved[own]]
            return f[own] + (K[own] @ d[..., None])[..., 0] + remainder.forces(d)

        better = broyden(self._comm, residual, x, inverses, within(_ACCURACY), step)
        found = self._comm.bcast(np.isfinite(better).all(axis=1))
        x[found] = better[found]
        step[found] = 0
        inverses[found] = self.inverses(batch.part(found), np.c_[x, moved][found])
        return x, inverses, step
