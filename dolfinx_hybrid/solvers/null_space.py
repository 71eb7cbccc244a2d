"""The null space that a user declares, and the inner product that makes a solution unique.

With the vectors Z and the mass matrix M of L2, let C = M Z. The equations are R(u) + C λ = 0 and
Cᵀ u = 0. So the solution has, for instance, a zero mean, and C λ is the part of the load that is
out of balance: a uniform source, or the inertia of a rigid body of uniform density.
"""

from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from .._parallel import total
from .._real import real_function
from .._typing import Array
from ..assembly.dofs import Unknowns
from ..assembly.operators import FormData, Load, Operator, columnwise, diagonal, multiply
from ..forms.derivatives import Derivatives
from ..interfaces import Gradient
from ..parameters.cells import Cells

_ROUND_OFF = 1e-10  # of a null vector's forces, beside those of one as large but rough
_DEPENDENT = 1e-13  # the least eigenvalue of the Gram matrix of unit vectors
_NOISE = 1e-6  # forces count as none below this share of those of a rough vector


class NotNull(ValueError):
    """A vector that was declared is not in the null space."""


class NullSpace:
    """Vectors that the equations do not resist. Collective.

    Args:
        given: The user's numbers, expressions or Functions.

    Attributes:
        expressions: Those, in the shape of the space.
        vectors: Z as local columns, orthonormal, as of the last `update`.
        forces: This rank's part of C.
    """

    def __init__(self, given: Sequence[Any], unknowns: Unknowns):
        self.unknowns = unknowns
        self._comm = unknowns.comm
        space = unknowns.space
        self.expressions = [_expression(x, space, f"nullspace[{k}]") for k, x in enumerate(given)]
        self._factors = fem.Constant(space.mesh, np.zeros(len(given)))
        everything = Unknowns(space, [])
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        self._mass = Operator(self._product(trial, test), everything, "mass", keeps_whole=False)
        self._load = Load(self._product(self._combination(self._factors), test), everything)
        self._data = FormData(self._load.form, space.mesh)
        self.vectors = self.forces = np.zeros((unknowns.size, 0))

    def _combination(self, factors: fem.Constant) -> Any:
        first, *rest = (factors[k] * x for k, x in enumerate(self.expressions))
        return sum(rest, first)

    def _product(self, left: Any, right: Any) -> ufl.Form:
        """One rule serves all, so that a vector of the space is its own projection."""
        space = self.unknowns.space
        domain = space.mesh.ufl_domain()
        bend = domain.ufl_coordinate_element().embedded_superdegree * space.mesh.topology.dim - 1
        degree = 2 * space.ufl_element().embedded_superdegree
        degree += 0 if domain.is_piecewise_linear_simplex_domain() else bend
        return ufl.inner(left, right) * ufl.dx(space.mesh, degree=degree)

    def update(self) -> None:
        """Follow the mesh and the expressions' data."""
        if self._data.unchanged():
            return
        self._data.forget()
        forces = []
        for unit in np.eye(len(self.expressions)):
            self._factors.value = unit
            forces.append(self._load.vector())
        parts = np.column_stack(forces)
        self._given = self._projected(parts)
        self._require_free()
        self._mixing = self._orthonormalising(parts)
        self.vectors = self._given @ self._mixing
        self.forces = parts @ self._mixing
        self._data.keep()

    def recover(self) -> None:
        """See `Operator.recover`."""
        self._data.forget()
        self._mass.recover()

    def _projected(self, forces: Array) -> Array:
        """M⁻¹ forces. Unlike interpolation, that suits every element."""
        sizes = total(self._comm, np.abs(forces).sum(axis=0))
        if len(bad := np.flatnonzero(~np.isfinite(sizes) | (sizes == 0))):
            raise ValueError(
                f"nullspace[{bad[0]}] is zero or NaN. Each item is one whole vector, such as "
                "[(1, 0), (0, 1)] for two translations, or [(0, 1)] for the second of two fields."
            )
        everything, mass = self._mass.unknowns, self._mass.assemble()
        ksp = PETSc.KSP().create(mass.comm)
        try:
            ksp.setOperators(mass)
            ksp.setType("cg")
            ksp.getPC().setType("jacobi")
            ksp.setTolerances(rtol=1e-15, atol=0.0)
            return everything.extend(columnwise(ksp.solve, mass, everything.restrict(forces)))
        finally:
            ksp.destroy()

    def _peaks(self, columns: Array) -> Array:
        return total(self._comm, np.abs(columns).max(axis=0, initial=0), MPI.MAX)

    @cached_property
    def _tolerance(self) -> float:
        """Coordinates far from the origin have fewer digits to spare."""
        low, high = Cells.of(self.unknowns.space.mesh).box
        return _ROUND_OFF * max(1.0, np.abs([low, high]).max() / np.max(high - low))

    def _require_free(self) -> None:
        fixed = np.delete(self._given[: self.unknowns.owned], self.unknowns.free, axis=0)
        moved = self._peaks(fixed) > self._tolerance * self._peaks(self._given)
        if moved.any():
            raise NotNull(
                f"nullspace[{moved.argmax()}] is not in the null space: it is not zero where a "
                "Dirichlet condition holds. Leave out the vector or the condition."
            )
        self._given = self.unknowns.extend(self._given[self.unknowns.free])

    def _orthonormalising(self, forces: Array) -> Array:
        """The matrix that mixes the given vectors into orthonormal ones."""
        gram = total(self._comm, self._given.T @ forces)
        mixing = np.diag(np.diag(gram) ** -0.5)
        if self._comm.bcast(np.linalg.eigvalsh(mixing @ gram @ mixing)[0] < _DEPENDENT):
            raise ValueError("The vectors in nullspace are linearly dependent. Leave one out.")
        for _ in range(2):  # a rotation about a far point is nearly a translation
            gram = total(self._comm, (self._given @ mixing).T @ (forces @ mixing))
            mixing = mixing @ self._comm.bcast(np.linalg.inv(np.linalg.cholesky(gram)).T)
        return mixing

    def _forces_on(self, matrix: PETSc.Mat, transpose: bool) -> Array:
        """For each given vector, its greatest force over that of one as large but rough."""
        product = matrix.multTranspose if transpose else matrix.mult
        smooth = self._given[self.unknowns.free]
        rough = smooth * self.unknowns.free_probes[:, :1]
        found, usual = (columnwise(product, matrix, x) for x in (smooth, rough))
        size = np.abs(diagonal(matrix))[:, None]
        # A constraint has no diagonal, and other units.
        weights = np.divide(1, np.sqrt(size), out=np.zeros_like(size), where=size > 0), size == 0
        return np.max(
            [self._peaks(w * found) / (self._peaks(w * usual) + 1e-300) for w in weights], axis=0
        )

    def require_null(self, matrix: PETSc.Mat, label: str) -> None:
        """Refuse a vector that a matrix on the free unknowns resists."""
        shares = self._forces_on(matrix, False)
        if len(bad := np.flatnonzero(shares > self._tolerance)):
            raise NotNull(
                f"nullspace[{bad[0]}] is not in the null space: the {label} resists it, with "
                f"{shares[bad[0]]:.1g} of the forces that a rough vector of its size would take. "
                "Leave it out, or look for a spring, a reaction or a Robin term that holds it. "
                "The elements must be able to represent it exactly. If the equations depend on it, "
                "as through k(u), fix the mean by a real-valued multiplier instead."
            )

    def is_left_null(self, matrix: PETSc.Mat) -> bool:
        """Whether the vectors span the null space of a matrix's transpose too."""
        return bool(np.all(self._forces_on(matrix, True) <= self._tolerance))

    def orthogonal(self, local: Array) -> Array:
        """Local vectors without their parts in the null space."""
        return local - self.vectors @ total(self._comm, self.forces.T @ local)

    def work(self, loads: Array) -> Array:
        """That of this rank's part of some loads on each vector."""
        return total(self._comm, self.vectors.T @ loads)

    def balanced(self, loads: Array) -> Array:
        """This rank's part of some loads, without what is out of balance."""
        return loads - self.forces @ self.work(loads)

    def imbalance(self, multipliers: Array, matrix: PETSc.Mat, solution: Array) -> float:
        """The greatest share of a load that λ has taken away, from a local solution."""
        free = self.unknowns.free
        both = solution[free, None] * np.c_[np.ones(len(free)), self.unknowns.free_probes[:, 0]]
        carried = np.abs(multiply(matrix, both)) @ [1, _NOISE]
        sizes = total(self._comm, carried @ np.abs(self.vectors[free]))
        return float(np.max(np.abs(multipliers) / (np.abs(multipliers) + sizes + 1e-300)))

    @cached_property
    def _work(self) -> tuple[fem.Constant, fem.Function, Derivatives]:
        space = self.unknowns.space
        factors = fem.Constant(space.mesh, np.zeros(len(self.expressions)))
        function = real_function(space)
        return factors, function, Derivatives(self._product(self._combination(factors), function))

    def derivatives(self, multipliers: Array, local: Array, wanted: Sequence[Any]) -> Gradient:
        """Those of localᵀ C multipliers, as a shape or the expressions' parameters change C."""
        factors, function, derivatives = self._work
        factors.value = self._mixing @ multipliers
        function.x.array[:] = local
        return derivatives(wanted)


def _expression(item: Any, space: Any, label: str) -> Any:
    """A user's vector as an expression of the space's shape."""
    entries = _entries(item, space, label)
    if not space.value_shape:
        return entries[0]
    return ufl.as_tensor(_nested(entries, tuple(space.value_shape)))


def _nested(entries: list[Any], shape: tuple[int, ...]) -> list[Any]:
    if len(shape) == 1:
        return entries
    step = len(entries) // shape[0]
    return [_nested(entries[k : k + step], shape[1:]) for k in range(0, len(entries), step)]


def _entries(item: Any, space: Any, label: str) -> list[Any]:
    shape = tuple(space.value_shape)
    parts = range(space.num_sub_spaces if space.ufl_element().is_mixed else 0)
    item = item.tolist() if isinstance(item, np.ndarray) else item
    if item is None or (isinstance(item, Real) and item == 0):
        return [ufl.zero()] * int(np.prod(shape))
    if isinstance(item, fem.Function) and item.ufl_shape != shape:
        own = [item if _suits(item, space.sub(k)) else None for k in parts]
        item = own if sum(x is item for x in own) == 1 else item
    if parts and isinstance(item, list | tuple) and len(item) == len(parts):
        return [x for k in parts for x in _entries(item[k], space.sub(k), label)]
    expression = _as_ufl(item, label)
    if set(ufl.domain.extract_domains(expression)) - {space.mesh.ufl_domain()}:
        raise ValueError(f"{label} is defined on another mesh than the problem's.")
    if expression.ufl_shape != shape or expression.ufl_free_indices:
        by_field = " Or give a list with an item for each field, such as (0, 1)." * bool(parts)
        raise ValueError(
            f"{label} has shape {expression.ufl_shape}, but {shape} is needed.{by_field}"
        )
    return [expression[k] for k in np.ndindex(shape)] if shape else [expression]


def _suits(function: fem.Function, space: Any) -> bool:
    return function.ufl_element() == space.ufl_element()


def _as_ufl(item: Any, label: str) -> Any:
    try:
        found = ufl.as_tensor(item) if isinstance(item, list | tuple) else ufl.as_ufl(item)
    except (ValueError, TypeError, AttributeError):
        found = None
    if not isinstance(found, ufl.core.expr.Expr) or ufl.algorithms.extract_arguments(found):
        raise TypeError(
            f"{label} must be a number, a UFL expression with no trial or test function, or a "
            f"Function, not this {type(item).__name__}. A constant is [1.0], and a rotation "
            "[(-x[1], x[0])] with x = ufl.SpatialCoordinate(mesh)."
        )
    return found
