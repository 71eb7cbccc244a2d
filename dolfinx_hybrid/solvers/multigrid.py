"""Algebraic multigrid for 3-D models that are too large to factorise."""

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import linalg

from .._caller import warn
from .._memory import require_memory
from .._parallel import total
from .._real import COMPLEX_BUILD
from .._typing import Array
from ..assembly.dofs import Unknowns
from ..assembly.operators import diagonal, multiply
from .options import Options

_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.0,
    "pc_gamg_reuse_interpolation": True,
    "mg_levels_ksp_max_it": 2,
}
_BOOMERAMG = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_agg_nl": 1,
}
_KRYLOV = {"ksp_rtol": 1e-9, "ksp_max_it": 2000}
# An eigenvalue errs by the tolerance squared. A mode that is locked at this tolerance keeps the
# later ones from ever reaching it.
LOBPCG = {"eps_type": "lobpcg", "eps_tol": 1e-3, "eps_max_it": 500, "eps_lobpcg_locking": False}

FACTOR_BYTES = 2e9  # on a rank: the largest factor that is preferred to multigrid
_UNKNOWNS_A_SOLVE = 10_000  # a factorisation costs one solve by multigrid for so many unknowns


def linear_options(prefix: str = "", hypre: bool = False) -> dict[str, Any]:
    """PETSc's options for a positive matrix. `LinearSolver` adds the Krylov method."""
    return {prefix + key: x for key, x in ((_BOOMERAMG if hypre else _GAMG) | _KRYLOV).items()}


def offer(unknowns: Unknowns, options: Options, *rivals: str) -> None:
    """Make multigrid a large model's default, unless the user chose a solver. Collective.

    `rivals` are further options by which a user does that.
    """
    if not unknowns.large:
        return
    options.rigid_motions = rigid_motions(unknowns)
    prefix, element = options.linear_prefix, unknowns.space.ufl_element()
    if not options.chooses(f"{prefix}pc_type", f"{prefix}pc_factor_mat_solver_type", *rivals):
        # GAMG is the faster on linear elements, and several times so in elasticity.
        suits_hypre = element.degree > 1 and not element.reference_value_shape
        hypre = suits_hypre and not COMPLEX_BUILD and PETSc.Sys.hasExternalPackage("hypre")
        options.defaults = linear_options(prefix, hypre)


def allow_transposes(options: Options) -> None:
    """Prepare for a matrix that is not symmetric: hypre does not solve with its transpose."""
    if "hypre" in options.defaults.values():
        options.replace_defaults(linear_options(options.linear_prefix))


def _factor_numbers(count: int, comm: MPI.Comm) -> float:
    """The size on each rank of a factor of so many unknowns in 3-D, by nested dissection."""
    return 15 * count ** (4 / 3) / comm.size


def factor_pays(unknowns: Unknowns, solves: int) -> bool:
    """Whether a factorisation is small enough, and faster for so many solves with one matrix.

    The free memory has no say, so that a run takes the same solver on any machine.
    """
    fits = 8 * _factor_numbers(unknowns.count, unknowns.comm) <= FACTOR_BYTES
    return fits and solves * _UNKNOWNS_A_SOLVE >= unknowns.count


def rigid_motions(unknowns: Unknowns) -> Any:
    """The motions of next to no energy, which multigrid must keep on its coarse levels."""
    space, comm, motions = unknowns.space, unknowns.comm, np.ones((len(unknowns.free), 1))
    if space.dofmap.bs == 3:
        nodes, axes = np.divmod(unknowns.free, 3)
        x, along = space.tabulate_dof_coordinates()[nodes], np.eye(3)[axes]
        x -= total(comm, x.sum(axis=0)) / unknowns.count
        motions = np.hstack([along, np.cross(x, along)])
    motions = motions @ np.linalg.inv(np.linalg.cholesky(total(comm, motions.T @ motions))).T
    vectors = [
        PETSc.Vec().createWithArray(column.astype(PETSc.ScalarType), comm=comm)
        for column in motions.T
    ]
    return PETSc.NullSpace().create(vectors=vectors, comm=comm)


def unresisted(stiffness: Any, motions: Any) -> Array:
    """The combinations of the rigid motions that no support or spring resists, as columns."""
    comm, Z = (
        stiffness.comm.tompi4py(),
        np.column_stack([x.array_r.real for x in motions.getVecs()]),
    )
    energy = total(comm, Z.T @ multiply(stiffness, Z))
    size = total(comm, Z.T * np.abs(diagonal(stiffness)) @ Z)
    shares, mixing = comm.bcast(linalg.eigh((energy + energy.T) / 2, size))
    return Z @ mixing[:, np.abs(shares) < 1e-14]


class _Borrowed:
    """Applies a preconditioner that belongs to another matrix."""

    def __init__(self, inner: Any):
        self._inner = inner

    def apply(self, _: Any, x: Any, y: Any) -> None:
        self._inner.apply(x, y)


class _Wrapped(_Borrowed):
    def __init__(self, inner: Any, motions: Any):
        self._inner, self._motions = inner, motions

    def setUp(self, pc: Any) -> None:
        if self._motions:
            pc.getOperators()[1].setNearNullSpace(self._motions)
        self._inner.setOperators(*pc.getOperators())


def wrapped(pc: Any, motions: Any) -> Any:
    """A preconditioner without its block apply, in which GAMG crashes under LOBPCG in parallel."""
    return PETSc.PC().createPython(_Wrapped(pc, motions), pc.comm)


def lend(pc: Any, ksp: Any) -> None:
    """Let a solver use the levels of a similar matrix, or anything else with an `apply(x, y)`."""
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(_Borrowed(pc))


def give_up(matrix: PETSc.Mat, options: Options, error: Exception | str) -> None:
    """Factorise from now on, where that fits in memory, and say so. Collective."""
    failure, comm = f"Multigrid failed on this model. {error}", matrix.comm.tompi4py()
    factor = _factor_numbers(matrix.getSize()[0], comm)
    require_memory(comm, factor, f"{failure} A direct solver", "Use more nodes.")
    warn(f"{failure} A direct solver is used instead.")
    options.replace_defaults({})
