"""Algebraic multigrid for 3-D models that are too large to factorise."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import linalg

from .._caller import warn
from .._memory import require_memory
from .._parallel import total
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


def linear_options(prefix: str = "") -> dict[str, Any]:
    """PETSc's options for a symmetric, positive matrix."""
    return {
        prefix + key: x
        for key, x in (_GAMG | {"ksp_type": "cg", "ksp_rtol": 1e-9, "ksp_max_it": 2000}).items()
    }


def eigen_options() -> dict[str, Any]:
    """SLEPc's options for the lowest modes. An eigenvalue errs by the tolerance squared."""
    own = {f"st_{key}": value for key, value in _GAMG.items()}
    # A mode that is locked at this tolerance keeps the later ones from ever reaching it.
    own["eps_lobpcg_locking"] = False
    return own | {"eps_type": "lobpcg", "eps_tol": 1e-3, "eps_max_it": 500}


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
    """Let a solver use the levels of a similar matrix, which saves their memory."""
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(_Borrowed(pc))


def give_up(unknowns: Unknowns, options: Options, error: Exception) -> None:
    """Factorise from now on, where that fits in memory, and say so."""
    failure = f"Multigrid failed on this model. {error}"
    factor = 15 * unknowns.count ** (4 / 3) / unknowns.comm.size  # by nested dissection
    require_memory(unknowns.comm, factor, f"{failure} A direct solver", "Use more nodes.")
    warn(f"{failure} A direct solver is used instead.")
    options.defaults = {}
