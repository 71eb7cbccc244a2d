"""Isotropic linear elasticity: plane stress, plane strain and solids."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from .._checks import whole_number
from .loads import point_loads
from .places import entities_where, fixed


class Solid:
    """An elastic body on a 3-D mesh. Properties are numbers, parameters or UFL expressions.

    Attributes:
        space: The space of the displacements, of the given `degree`.
    """

    dimension = 3

    def __init__(self, mesh: Any, degree: int = 1):
        if (mesh.topology.dim, mesh.geometry.dim) != (self.dimension,) * 2:
            raise ValueError(f"A {type(self).__name__} needs a {self.dimension}-D mesh.")
        self.mesh, self._dx = mesh, ufl.dx(domain=mesh)
        element = "Lagrange", whole_number(degree, "degree"), (self.dimension,)
        self.space = fem.functionspace(mesh, element)
        self._trial, self._test = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)

    def _lame(self, E: Any, nu: Any) -> Any:
        return E * nu / ((1 + nu) * (1 - 2 * nu))

    def strain(self, u: Any) -> Any:
        """The strain tensor."""
        return ufl.sym(ufl.grad(u))

    def stress(self, u: Any, E: Any, nu: Any) -> Any:
        """The stress tensor, of the mesh's dimension."""
        pressure = self._lame(E, nu) * ufl.div(u) * ufl.Identity(self.dimension)
        return E / (1 + nu) * self.strain(u) + pressure

    def von_mises(self, u: Any, E: Any, nu: Any) -> Any:
        """The von Mises stress, with any stress across the plane."""
        deviator = ufl.dev(self._whole_stress(u, E, nu))
        return ufl.sqrt(1.5 * ufl.inner(deviator, deviator))

    def _whole_stress(self, u: Any, E: Any, nu: Any) -> Any:
        return self.stress(u, E, nu)

    def stiffness(self, E: Any, nu: Any, thickness: Any = 1.0) -> Any:
        """The stiffness form. Only a plane model has a thickness."""
        work = ufl.inner(self.stress(self._trial, E, nu), self.strain(self._test))
        return thickness * work * self._dx

    def mass(self, rho: Any, thickness: Any = 1.0) -> Any:
        """The consistent mass form."""
        return rho * thickness * ufl.inner(self._trial, self._test) * self._dx

    def traction(self, where: Any, traction: Any) -> Any:
        """The linear form of a force for each unit of the boundary where a callable holds."""
        dim = self.dimension - 1
        facets = entities_where(self.mesh, dim, where, dmesh.locate_entities_boundary)
        # Forms with facet tags of their own cannot be added, so a function marks the facets.
        marker = fem.Function(fem.functionspace(self.mesh, ("Lagrange", 1)))
        marker.x.array[fem.locate_dofs_topological(marker.function_space, dim, facets)] = 1
        marked = ufl.conditional(ufl.gt(ufl.real(marker), 1 - 1e-9), 1.0, 0.0)
        force = ufl.as_vector(list(traction)) if np.iterable(traction) else traction
        return marked * ufl.inner(force, self._test) * ufl.ds(domain=self.mesh)

    def loads(self, points: Any, forces: Any) -> Any:
        """The linear form of a force vector at each of some vertices. Collective."""
        return point_loads(self._test, points, forces)

    def pin(self, where: Any, axes: Sequence[int] | None = None) -> list[Any]:
        """Hold some or all axes: at points, or on the boundary where a callable of x holds."""
        held = range(self.dimension) if axes is None else axes
        return fixed(self.space, (self.space.sub(i) for i in held), where, self.dimension - 1)


class PlaneStrain(Solid):
    """A slice of a long body, on a 2-D mesh."""

    dimension = 2

    def _across(self, u: Any, E: Any, nu: Any) -> Any:
        return self._lame(E, nu) * ufl.div(u)

    def _whole_stress(self, u: Any, E: Any, nu: Any) -> Any:
        s, across = self.stress(u, E, nu), self._across(u, E, nu)
        return ufl.as_matrix([[s[0, 0], s[0, 1], 0], [s[1, 0], s[1, 1], 0], [0, 0, across]])


class PlaneStress(PlaneStrain):
    """A thin sheet loaded in its plane, on a 2-D mesh."""

    def _lame(self, E: Any, nu: Any) -> Any:
        return E * nu / ((1 + nu) * (1 - nu))

    def _across(self, u: Any, E: Any, nu: Any) -> Any:
        return 0
