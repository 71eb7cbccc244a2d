"""Algebraic multigrid for 3-D models that are too large to factorise."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from .._parallel import total

LARGE = 120_000  # free unknowns

_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.0,
    "pc_gamg_reuse_interpolation": True,
    "mg_levels_ksp_max_it": 2,
}


def suits(unknowns: Any) -> bool:
    """Whether a space is large, 3-D, and one of displacements or of a scalar field."""
    element, mesh = unknowns.space.ufl_element(), unknowns.space.mesh
    plain = (
        not element.is_mixed
        and element.family_name in ("P", "Q", "Lagrange")
        and not element.discontinuous
    )
    return (
        unknowns.count > LARGE
        and mesh.topology.dim == 3
        and plain
        and element.reference_value_shape in ((), (3,))
    )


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
    return own | {"eps_type": "lobpcg", "eps_tol": 1e-3, "eps_lobpcg_locking": False}


def rigid_motions(unknowns: Any) -> Any:
    """The motions of next to no energy, which multigrid must keep on its coarse levels."""
    space = unknowns.space
    if space.dofmap.bs != 3:
        return PETSc.NullSpace().create(constant=True, comm=unknowns.comm)
    nodes, axes = np.divmod(unknowns.free, 3)
    x, along = space.tabulate_dof_coordinates()[nodes], np.eye(3)[axes]
    x -= total(unknowns.comm, x.sum(axis=0)) / unknowns.count
    motions = np.hstack([along, np.cross(x, along)])
    motions = (
        motions @ np.linalg.inv(np.linalg.cholesky(total(unknowns.comm, motions.T @ motions))).T
    )
    vectors = [
        PETSc.Vec().createWithArray(column.copy(), comm=unknowns.comm) for column in motions.T
    ]
    return PETSc.NullSpace().create(vectors=vectors, comm=unknowns.comm)
