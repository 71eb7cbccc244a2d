"""A proven limit of a linear output q = cᵀu of K u = f, over the intervals.

Take u and the adjoint z at a reference point. Anywhere else, with the residuals r = δf − δK u and
s = δc − δK z, it holds exactly that

    q − q* = δcᵀu + zᵀr + sᵀK⁻¹r ≤ δcᵀu + zᵀr + ¼ wᵀK⁻¹w,      w = αr + s/α, for any α > 0.

By the principle of complementary energy, wᵀK⁻¹w is at most the sum of the same over the cells.
Each cell's part is convex in its matrix, so it is greatest at one of its corners.

Loads, Dirichlet values and factors of the output that move are each a coefficient of one more
such product, which is enclosed in the same way.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._parallel import chunks, everywhere, gathered, largest, offset, total
from .._typing import Array
from ..forms import formulas as f
from ..forms.admissibility import limits_at, limits_over
from ..forms.formulas import Monomial
from ..forms.interval_arithmetic import IntervalArray
from ..forms.terms import Term, range_of
from ..reduction.linear import LinearModel
from ..solvers.eigen import Eigensolver
from ..solvers.options import Options
from .vertices import NoProof, Vertices, moving, without

_MOST_ROWS = 400  # each cell of a moving load takes a solve, up to so many
_MOST_FACTORS = 32


@dataclass(frozen=True)
class Moving:
    """Vectors, as columns of this rank's parts, and how far the coefficient of each can move."""

    vectors: Any
    change: IntervalArray


class Proof:
    """Enclosures about the point `t`, at which the problem must have been solved last. Collective.

    Args:
        unit: The value there of the factor that the corners leave out.
        loads: The terms of the load.
        sign: What the problem's equation is multiplied by to give the corners' K.
    """

    def __init__(
        self,
        problem: LinearModel,
        corners: Vertices,
        t: Array,
        unit: float,
        loads: Sequence[Term],
        sign: int = 1,
    ):
        self._sign = sign
        self._problem, self._corners, self._unit = problem, corners, unit
        self._inputs, self._comm = problem.inputs, problem.inputs.comm
        self._point, self._box = limits_at(self._inputs, None, t), limits_over(self._inputs, None)
        self._weights = corners.weights_at(t)
        self._shares = corners.shares(self._weights)
        self._loads = [term for term in loads if moving(term.factors, self._inputs)]
        self._u = problem.solution("").x.array.real[:, None].copy()

    def gain(self, c: Array, terms: Sequence[Term], held: Monomial, unit: float) -> float:
        """How far cᵀu can rise, where c has these terms, less the factor `held` of value `unit`."""
        local: dict[Monomial, list[Term]] = {}
        others = []
        for term in terms:
            key = without(moving(term.factors, self._inputs), held)
            if key and key in self._weights and self._is_internal(term):
                local.setdefault(key, []).append(term)
            elif key:
                others.append(term)
        inside = self._corners.collected([x for same in local.values() for x in same], held, unit)
        gain = self._rise(c, inside)
        if sum(self._count(term) for term in others) > _MOST_FACTORS:
            raise NoProof("the output's own factors vary in too many cells")
        factors = self._moving(others, held, unit)
        for k in range(factors.vectors.shape[1]):
            part = factors.vectors[:, [k]].toarray()
            here = float(total(self._comm, np.sum(part * self._u)))
            span = IntervalArray(here - self._rise(-part, {}), here + self._rise(part, {}))
            gain += (span * IntervalArray(factors.change.lower[k], factors.change.upper[k])).upper
        return gain

    def _is_internal(self, term: Term) -> bool:
        """Whether a term is, like a stress, blind to the motions that its cells do not resist."""
        if term.two_sided or term.dofs.shape[1] > self._corners.dofs.shape[1]:
            return False
        corner, cells = self._corners.corners[0], term.cells[:, 0]
        whitening = corner.whitening
        vectors = np.zeros((*whitening.shape[:2], 1))
        vectors[cells, : term.dofs.shape[1], 0] = term.tensors
        back = corner.matrices @ (whitening.mT @ (whitening @ vectors))
        missed = np.abs(back - vectors)[cells].max(axis=1)
        return everywhere(self._comm, missed <= 1e-2 * np.abs(vectors[cells]).max(axis=1))

    def _count(self, term: Term) -> int:
        return 1 if term.uniform else self._comm.allreduce(len(term.cells))

    def _change(self, term: Term, held: Monomial = (), unit: float = 1.0) -> IntervalArray:
        formula = f.product(without(term.factors, held))
        cells = np.zeros((1, 1), dtype=int) if term.uniform else term.cells
        here = range_of(formula, cells, self._point).lower
        span = range_of(formula, cells, self._box)
        return IntervalArray(span.lower - here, span.upper - here) * unit

    def _moving(self, terms: Sequence[Term], held: Monomial = (), unit: float = 1.0) -> Moving:
        """One vector for a term that is uniform, and one for each row of any other."""
        blocks, ends = [sparse.csc_array((len(self._u), 0))], [np.zeros((0, 2))]
        for term in terms:
            change = self._change(term, held, unit)
            own, columns = np.c_[change.lower, change.upper], np.zeros(len(term.cells), int)
            if not term.uniform:
                columns = offset(self._comm, len(own)) + np.arange(len(own))
                own = gathered(self._comm, own)
            places = term.dofs.ravel(), np.repeat(columns, term.dofs.shape[1])
            blocks.append(sparse.csc_array((np.ravel(term.tensors), places), (term.size, len(own))))
            ends.append(own)
        return Moving(sparse.hstack(blocks, format="csc"), IntervalArray(*np.vstack(ends).T))

    def _rise(self, c: Array, inside: Any) -> float:
        """How far an output can rise through the stiffness, the loads and the Dirichlet values."""
        z = self._sign * self._problem.adjoint(c)
        residuals = self._residuals(z, inside)
        gain = float(self._stiffness_gains(self._u, residuals)[1][0])
        many = [term for term in self._loads if self._count(term) > _MOST_ROWS]
        for solutions, change in self._load_cases([x for x in self._loads if x not in many]):
            here = total(self._comm, c[:, 0] @ solutions)
            down, up = self._stiffness_gains(solutions, residuals, steps=12)
            gain += float(np.sum((IntervalArray(here - down, here + up) * change).upper))
        return gain + (self._load_field_gain(many, z, residuals) if many else 0.0)

    def _load_cases(self, terms: Sequence[Term]) -> Iterator[tuple[Array, IntervalArray]]:
        """The solutions for a unit of each moving coefficient, and how far it moves."""
        problem, loads = self._problem, self._moving(terms)
        size = largest(self._comm, self._corners.dofs.size * len(self._corners.corners))
        for part in chunks(loads.vectors.shape[1], size):
            change = IntervalArray(loads.change.lower[part], loads.change.upper[part])
            yield problem.response(loads.vectors[:, part].toarray()), change
        if given := problem.prescribed.parameters:
            shapes = problem.prescribed.shapes()[:, 1:]
            ends = np.hstack([np.vstack(p.limits(None)) - p.present() for p in given])
            yield problem.response(np.zeros(shapes.shape), shapes), IntervalArray(*ends)

    def _residuals(self, z: Array, inside: Any) -> list[Array]:
        """Each cell's part of s at each corner."""
        local = z[self._corners.dofs]
        before, found = self._shares @ local, []
        for corner in self._corners.corners:
            s = self._unit * (before - corner.scale[:, None, None] * (corner.matrices @ local))
            if inside:
                changes = {key: corner.weights[key] - self._weights[key] for key in inside}
                s += self._corners.combined(inside, changes).whole()[..., None]
            found.append(s)
        return found

    def _stiffness_gains(self, u: Array, residuals: list[Array], steps: int = 40) -> Array:
        """How far the output can fall and rise through the stiffness, for each column of `u`."""
        local = u[self._corners.dofs]
        before, parts = self._shares @ local, []
        for corner, s in zip(self._corners.corners, residuals, strict=True):
            scale = corner.scale[:, None, None]
            r = self._unit * (before - scale * (corner.matrices @ local))
            white_r, white_s = (corner.whitening @ x / np.sqrt(self._unit * scale) for x in (r, s))
            first = np.sum(s * local, axis=1) + np.sum(white_r * white_s, axis=1) / 2
            own = first, np.sum(white_r**2, axis=1) / 4, np.sum(white_s**2, axis=1) / 4
            parts.append(np.broadcast_arrays(*own))
        first, primal, dual = (self._grouped(x) for x in np.array(parts).swapaxes(0, 1))
        signed = np.array([-first, first])

        def gain(weight: Array) -> Array:  # of α², for each sense and column
            w = weight[:, None, None, :]
            return total(self._comm, (signed + w * primal + dual / w).max(axis=1).sum(axis=1))

        sizes = total(self._comm, [x.sum(axis=(0, 1)) for x in (primal, dual)]) + 1e-150
        return _least(gain, np.tile(np.log(sizes[1] / sizes[0]) / 2, (2, 1)), steps)

    def _grouped(self, values: Array) -> Array:
        """Sum the cells, along the second axis, that are always at one corner together."""
        if self._corners.groups is None:
            return values
        numbers, count = self._corners.groups
        summed = np.zeros((count, values.shape[0], values.shape[2]))
        np.add.at(summed, numbers, values.swapaxes(0, 1))
        return total(self._comm, summed).swapaxes(0, 1) / self._comm.size

    def _load_field_gain(self, terms: Sequence[Term], z: Array, residuals: list[Array]) -> float:
        """The gain of loads that move in too many cells for a solve each.

        With x = fᵀδz for each cell's load f, its gain δφ · (fᵀz + x) is at most
        δφ · fᵀz + δφ²/4μ + μx² for any μ > 0. And Σ μx² is at most the energy of δz over the
        lowest eigenvalue of the softest stiffness, with Σ μ f fᵀ as its mass.
        """
        unknowns, corners = self._problem.unknowns, self._corners.corners
        first, second, mass = [], [], None
        for term in terms:
            change = self._change(term)
            ends = np.array([change.lower, change.upper])
            vectors = term.tensors[:]
            size = np.abs(vectors).sum(axis=1)
            mu = np.maximum(np.abs(ends).max(axis=0), 1e-100) / size
            first.append(ends * self._sign * term.energies(z))
            second.append(ends**2 / (4 * mu))
            outer = mu[:, None, None] * vectors[:, :, None] * vectors[:, None, :]
            matrix = unknowns.matrix_of(term.dofs, outer)
            mass = matrix if mass is None else mass + matrix
        linear, quadratic = np.hstack(first), np.hstack(second)
        energies = [
            np.sum((corner.whitening @ s) ** 2, axis=(1, 2)) / (self._unit * corner.scale)
            for corner, s in zip(corners, residuals, strict=True)
        ]
        energy = float(total(self._comm, np.max(energies, axis=0).sum()))
        if energy == 0:
            return float(total(self._comm, linear.max(axis=0).sum()))
        if self._problem.equations.null_space:
            raise NoProof("a load varies in too many cells for a model with a null space")
        matrix = self._problem.equations.solver.matrix
        stiffness = matrix if self._sign > 0 else -matrix
        solver = Eigensolver(stiffness, mass, Options("dh_proof_", None, inherits=False))
        cost = energy / (solver.lowest(1).values[0] * self._softest())

        def gain(weight: Array) -> Array:
            return (
                total(self._comm, (linear + quadratic / weight).max(axis=0).sum()) + weight * cost
            )

        return float(_least(gain, np.log(total(self._comm, quadratic.sum()) / cost) / 2, 40))

    def _softest(self) -> float:
        """The greatest factor such that no stiffness is below it times that at the point."""
        ratios = [1.0]
        for part, shares in self._shares.chunks():
            for corner in self._corners.corners:
                relative = corner.whitening[part] @ shares @ corner.whitening[part].mT
                ratios.append((np.linalg.eigvalsh(relative)[:, -1] / corner.scale[part]).max())
        return 1 / largest(self._comm, max(ratios))


def _least(function: Any, guess: Array, steps: int) -> Array:
    """Minimise, entry by entry, a function that is convex in the logarithm of its argument."""
    low, high = guess - 10, guess + 10
    for _ in range(steps):
        left, right = low + 0.45 * (high - low), low + 0.55 * (high - low)
        falls = function(np.exp(left)) > function(np.exp(right))
        low, high = np.where(falls, left, low), np.where(falls, high, right)
    return function(np.exp((low + high) / 2))
