"""Pin-jointed trusses in the plane and in space."""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem

from .lines import axis
from .loads import point_loads
from .places import fixed


class Truss:
    """Bars on a mesh of lines in 2-D or 3-D, with one cell for each bar.

    Properties are numbers, parameters or UFL expressions. Tension is positive.

    Attributes:
        space: The space of the displacements.
        tangent: The unit vector along each bar.
    """

    def __init__(self, mesh: Any):
        self.mesh, self.tangent = mesh, axis(mesh)[0]
        self.space = fem.functionspace(mesh, ("Lagrange", 1, (mesh.geometry.dim,)))
        self._trial, self._test = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)

    def strain(self, u: Any) -> Any:
        """The axial strain."""
        return ufl.dot(ufl.dot(ufl.grad(u), self.tangent), self.tangent)

    def stress(self, u: Any, E: Any) -> Any:
        """The axial stress."""
        return E * self.strain(u)

    def force(self, u: Any, E: Any, A: Any) -> Any:
        """The axial force."""
        return A * self.stress(u, E)

    def stiffness(self, E: Any, A: Any) -> Any:
        """The stiffness form."""
        work = ufl.inner(self.force(self._trial, E, A), self.strain(self._test))
        return work * ufl.dx(domain=self.mesh)

    def mass(self, rho: Any, A: Any) -> Any:
        """The consistent mass form."""
        return rho * A * ufl.inner(self._trial, self._test) * ufl.dx(domain=self.mesh)

    def loads(self, points: Any, forces: Any) -> Any:
        """The linear form of a force vector at each of some nodes. Collective."""
        return point_loads(self._test, points, forces)

    def pin(self, where: Any, axes: Sequence[int] | None = None) -> list[Any]:
        """Hold the displacements along some or all axes: at points, or where a callable holds."""
        held = range(self.mesh.geometry.dim) if axes is None else axes
        return fixed(self.space, (self.space.sub(i) for i in held), where)
