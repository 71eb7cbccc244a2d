"""What loads can do to an output, if they move in too many cells for a solve each.

With x = fᵀδz for each cell's load f, its gain δφ · (fᵀz + x) is at most δφ · fᵀz + δφ²/4μ + μx²
for any μ > 0. And Σ μx² is at most the energy of δz over the lowest eigenvalue of the softest
stiffness, with Σ μ f fᵀ as its mass.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from .._parallel import total
from .._typing import Array
from ..forms.terms import Limits
from ..reduction.linear_system import LinearModel
from ..solvers.eigen import Eigensolver
from ..solvers.options import Options
from .complementary_energy import least
from .pieces import NoProof, Piece


class LoadFields:
    """Such pieces of the load, about the point at which the problem is solved. Collective."""

    def __init__(
        self, pieces: Sequence[Piece], problem: LinearModel, sign: int, point: Limits, box: Limits
    ):
        self._pieces, self._problem, self._sign = pieces, problem, sign
        spans = [(x.weights(box), x.weights(point).lower) for x in pieces]
        self._ends = [np.array([span.lower, span.upper]) - here for span, here in spans]
        self._mu = [
            np.maximum(np.abs(ends).max(axis=0), 1e-100)
            / (np.abs(x.tensors).sum(axis=(1, 2)) + 1e-100)
            for x, ends in zip(pieces, self._ends, strict=True)
        ]

    @cached_property
    def _eigenvalue(self) -> float:
        problem, mass = self._problem, None
        if problem.equations.null_space:
            raise NoProof("a load varies in too many cells for a model with a null space")
        for x, mu in zip(self._pieces, self._mu, strict=True):
            own = problem.unknowns.matrix_of(x.dofs, mu[:, None, None] * x.tensors * x.tensors.mT)
            mass = own if mass is None else mass + own
        matrix = problem.equations.solver.matrix
        options = Options("dh_proof_", None, inherits=False)
        return Eigensolver(matrix if self._sign > 0 else -matrix, mass, options).lowest(1).values[0]

    def gains(self, z: Array, energy: Array, softest: Callable[[], float]) -> Array:
        """How far each output can fall and rise, given its adjoint and the most energy of δz."""
        comm, ends = self._problem.inputs.comm, np.hstack(self._ends)[..., None]
        works = np.vstack([np.sum(x.tensors * z[x.dofs], axis=1) for x in self._pieces])
        linear = np.multiply.outer([-self._sign, self._sign], ends * works)
        if not energy.any():
            return total(comm, linear.max(axis=1).sum(axis=1))
        quadratic = ends**2 / (4 * np.hstack(self._mu)[:, None])
        cost = (energy + 1e-100 * energy.max()) / (self._eigenvalue * softest())

        def gain(weight: Array) -> Array:
            rows = (linear + quadratic / weight[:, None, None]).max(axis=1)
            return total(comm, rows.sum(axis=1)) + weight * cost

        return least(gain, np.array([np.log(total(comm, quadratic.sum()) / cost) / 2] * 2), 40)
