"""Kirchhoff plates, by the C0 interior-penalty method."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from .._checks import whole_number
from .places import entities_where, fixed


class KirchhoffPlate:
    """A thin plate on triangles or quadrilaterals in 2-D. Edges are free unless named. Collective.

    Properties are numbers, parameters or UFL expressions. Each cell carries its own side of the
    facet terms, with a penalty that makes its share of the stiffness positive semidefinite. So
    the frequencies provably rise with each cell's modulus.

    Args:
        mesh: The mesh. In parallel it needs `GhostMode.shared_facet`.
        clamped: A callable of x that holds on the clamped edges.
        supported: One that holds on the simply supported edges, or the points of point supports.
        degree: The polynomial degree of the deflection, at least 2.

    Attributes:
        space: The space of the deflection.
        bcs: The Dirichlet conditions to give the problem.
    """

    def __init__(self, mesh: Any, *, clamped: Any = None, supported: Any = None, degree: int = 3):
        if (mesh.topology.dim, mesh.geometry.dim) != (2, 2):
            raise ValueError("A KirchhoffPlate needs a 2-D mesh with 2 coordinates (gdim=2).")
        _require_ghosts(mesh)
        self.mesh, self.degree = mesh, whole_number(degree, "degree", 2)
        self.space = fem.functionspace(mesh, ("Lagrange", degree))
        self._trial, self._test = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        held = [where for where in (clamped, supported) if where is not None]
        self.bcs = [bc for where in held for bc in fixed(self.space, [self.space], where, dim=1)]
        self._clamped = None
        if clamped is not None:
            facets = np.sort(entities_where(mesh, 1, clamped, dmesh.locate_entities_boundary))
            self._clamped = dmesh.meshtags(mesh, 1, facets, 1)

    def moments(self, w: Any, E: Any, nu: Any, thickness: Any) -> Any:
        """The tensor of bending moments for each unit of length, D·((1 − ν) ∇∇w + ν Δw I)."""
        curvature = ufl.grad(ufl.grad(w))
        shape = (1 - nu) * curvature + nu * ufl.tr(curvature) * ufl.Identity(2)
        return _rigidity(E, nu, thickness) * shape

    def stiffness(self, E: Any, nu: Any, thickness: Any) -> Any:
        """The stiffness form."""
        mesh, u, v, n = self.mesh, self._trial, self._test, ufl.FacetNormal(self.mesh)
        Mu, Mv = (self.moments(w, E, nu, thickness) for w in (u, v))
        mu, mv = (ufl.dot(ufl.dot(M, n), n) for M in (Mu, Mv))
        penalty = _rigidity(E, nu, thickness) * self._trace_constant()
        # Exact on parallelograms and triangles, where UFL's own estimate is far too high.
        degree = 2 * self.degree
        form = ufl.inner(Mu, ufl.grad(ufl.grad(v))) * ufl.dx(domain=mesh, degree=degree)

        ju, jv = ufl.jump(ufl.grad(u), n), ufl.jump(ufl.grad(v), n)
        kinks = ufl.inner(ufl.avg(penalty) * ju - ufl.avg(mu), jv) - ufl.inner(ju, ufl.avg(mv))
        form += kinks * ufl.dS(domain=mesh, degree=degree)
        if self._clamped is not None:
            su, sv = ufl.dot(ufl.grad(u), n), ufl.dot(ufl.grad(v), n)
            edge = ufl.ds(1, domain=mesh, subdomain_data=self._clamped, degree=degree)
            form += (ufl.inner(2 * penalty * su - mu, sv) - ufl.inner(su, mv)) * edge
        return form

    def _trace_constant(self) -> Any:
        """The penalty over D that keeps a cell's share semidefinite, with a margin of 1.5.

        A polynomial of degree p has ‖·‖² on an edge ≤ C · |edge|/|cell| · ‖·‖² on the cell.
        """
        cell, k = self.mesh.basix_cell(), self.degree
        edges, trace = (
            (3, k * (k - 1) / 2) if cell == basix.CellType.triangle else (4, (k + 1) ** 2)
        )
        area = basix.cell.volume(cell) * abs(ufl.JacobianDeterminant(self.mesh))
        edge = ufl.geometry.FacetJacobianDeterminant(self.mesh)
        return 1.5 * edges * trace / 2 * edge / area

    def geometric_stiffness(self, forces: Any) -> Any:
        """The form for `BucklingProblem`, of the tensor of membrane forces for a unit of length."""
        work = ufl.inner(forces * ufl.grad(self._trial), ufl.grad(self._test))
        return work * ufl.dx(domain=self.mesh)

    def mass(self, rho: Any, thickness: Any) -> Any:
        """The consistent mass form, without rotary inertia."""
        return rho * thickness * ufl.inner(self._trial, self._test) * ufl.dx(domain=self.mesh)


def _rigidity(E: Any, nu: Any, thickness: Any) -> Any:
    return E * thickness**3 / (12 * (1 - nu**2))


def _require_ghosts(mesh: Any) -> None:
    shared = mesh.comm.allreduce(mesh.topology.index_map(0).num_ghosts)
    if shared and not mesh.comm.allreduce(mesh.topology.index_map(2).num_ghosts):
        raise ValueError(
            "A KirchhoffPlate couples neighbouring cells, so in parallel its mesh must be made or "
            "read with GhostMode.shared_facet."
        )
