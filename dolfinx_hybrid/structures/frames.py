"""Plane and space frames of Euler-Bernoulli members with rigid joints.

The unknowns are the displacements u and rotations θ of the nodes, in global axes, so any number
of members can meet at a joint. Inside a cell the deflection is the Hermite cubic of those values,
written out in UFL. The matrices are those of the classical beam element, with no penalty.
"""

from collections.abc import Sequence
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem

from .lines import axis
from .loads import point_loads
from .places import fixed


class _Frame:
    """What plane and space frames share. A plane frame is worked in 3-D, turning about z.

    Attributes:
        space: The mixed space of displacements and rotations.
        tangent: The unit vector along each cell.
    """

    dimension: int

    def __init__(self, mesh: Any):
        self.tangent, self._length = axis(mesh)
        if mesh.geometry.dim != self.dimension:
            raise ValueError(
                f"A {type(self).__name__} needs nodes of {self.dimension} coordinates."
            )
        self.mesh, self._t = mesh, _in_space(self.tangent)
        shapes = (self.dimension,), ((3,) if self.dimension == 3 else None)
        parts = [basix.ufl.element("Lagrange", "interval", 1, shape=shape) for shape in shapes]
        self.space = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
        self._trial, self._test = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        # The distance from each cell's middle, in cell lengths.
        self._s = fem.Function(fem.functionspace(mesh, ("DG", 1)))
        self._s.x.array[self._s.function_space.dofmap.list] = -0.5, 0.5

    def _dx(self, degree: int) -> Any:
        return ufl.dx(domain=self.mesh, degree=degree)

    def _parts(self, w: Any) -> tuple[Any, Any, Any, Any]:
        """u, θ and their derivatives along the cell, as vectors in 3-D."""
        u, theta = ufl.split(w)
        rates = (ufl.dot(ufl.grad(part), self.tangent) for part in (u, theta))
        u, theta, du, dtheta = map(_in_space, (u, theta, *rates))
        return u, theta, du, dtheta

    def _lag(self, w: Any) -> Any:
        """The mean rotation of a cell's ends less that of its chord, without the twist."""
        _, theta, du, dtheta = self._parts(w)
        middle = theta - dtheta * self._s * self._length
        return middle - ufl.dot(middle, self._t) * self._t - ufl.cross(self._t, du)

    def strain(self, w: Any) -> Any:
        """The axial strain."""
        return ufl.dot(self._parts(w)[2], self._t)

    def _curvature(self, w: Any) -> Any:
        """The rate of rotation along the member: twist and both curvatures, in global axes."""
        return self._parts(w)[3] + 12 * self._s / self._length * self._lag(w)

    def displacement(self, w: Any) -> Any:
        """The displacement, cubic in each cell, as masses and distributed loads feel it."""
        u, _, _, dtheta = self._parts(w)
        h, s = self._length, self._s
        turn = h * (s**2 - 0.25) * (h * dtheta / 2 + 2 * s * self._lag(w))
        whole = u + ufl.cross(turn, self._t)
        return ufl.as_vector([whole[i] for i in range(self.dimension)])

    def _translation(self, rho: Any, A: Any) -> Any:
        return rho * A * ufl.inner(*map(self.displacement, (self._trial, self._test)))

    def _stretching(self, E: Any, A: Any) -> Any:
        return E * A * ufl.inner(self.strain(self._trial), self.strain(self._test))

    def _turning(self, rigidity: Any, about: Any) -> Any:
        trial, test = (ufl.dot(self._curvature(w), about) for w in (self._trial, self._test))
        return rigidity * ufl.inner(trial, test)

    def axial_force(self, w: Any, E: Any, A: Any) -> Any:
        """The axial force, positive in tension."""
        return E * A * self.strain(w)

    def geometric_stiffness(self, force: Any) -> Any:
        """The form for `BucklingProblem`, of an axial force that is positive in tension."""
        slopes = [
            ufl.dot(ufl.grad(self.displacement(w)), self.tangent) for w in (self._trial, self._test)
        ]
        along = [ufl.dot(slope, self.tangent) for slope in slopes]
        across = ufl.inner(*slopes) - ufl.inner(*along)
        return force * across * self._dx(5)

    def loads(self, points: Any, forces: Any) -> Any:
        """The linear form of a force vector at each of some nodes. Collective."""
        return point_loads(ufl.split(self._test)[0], points, forces)

    def couples(self, points: Any, moments: Any) -> Any:
        """The linear form of a moment, in global axes, at each of some nodes. Collective."""
        return point_loads(ufl.split(self._test)[1], points, moments)

    def line_load(self, load: Any) -> Any:
        """The linear form of a force vector for each unit of length."""
        return ufl.inner(ufl.as_vector(load), self.displacement(self._test)) * self._dx(5)

    def pin(self, where: Any, axes: Sequence[int] | None = None) -> list[Any]:
        """Hold the displacements along some or all axes: at points, or where a callable holds."""
        held = range(self.dimension) if axes is None else axes
        return fixed(self.space, (self.space.sub(0).sub(i) for i in held), where)

    def clamp(self, where: Any) -> list[Any]:
        """Hold displacements and rotations: at points, or where a callable of x holds."""
        rotation = self.space.sub(1)
        parts = [rotation.sub(i) for i in range(3)] if self.dimension == 3 else [rotation]
        return self.pin(where) + fixed(self.space, parts, where)


def _in_space(x: Any) -> Any:
    """A vector of the plane, or a rotation in it, as a vector in 3-D."""
    if not x.ufl_shape:
        return ufl.as_vector([0, 0, x])
    return x if x.ufl_shape == (3,) else ufl.as_vector([x[0], x[1], 0])


class PlaneFrame(_Frame):
    """A frame on a mesh of lines in 2-D. Properties are numbers, parameters or UFL expressions."""

    dimension = 2

    def stiffness(self, E: Any, A: Any, I: Any) -> Any:
        """The stiffness form, for the area A and the second moment I."""
        bending = self._turning(E * I, ufl.as_vector([0, 0, 1]))
        return (self._stretching(E, A) + bending) * self._dx(3)

    def moment(self, w: Any, E: Any, I: Any) -> Any:
        """The bending moment EI·dθ/ds, with s running from a member's first node to its second."""
        return E * I * self._curvature(w)[2]

    def shear_force(self, w: Any, E: Any, I: Any) -> Any:
        """The shear force dM/ds, constant in each cell."""
        return 12 * E * I / self._length**2 * self._lag(w)[2]

    def mass(self, rho: Any, A: Any) -> Any:
        """The consistent mass form, without rotary inertia."""
        return self._translation(rho, A) * self._dx(7)


class SpaceFrame(_Frame):
    """A frame on a mesh of lines in 3-D. Properties are numbers, parameters or UFL expressions.

    Args:
        mesh: The mesh.
        up: A vector, or a UFL expression or Function of one, whose part across a member is the
            section's z axis. By default it is global z. For a member along it, global x serves,
            and for a member along both, global y.
    """

    dimension = 3

    def __init__(self, mesh: Any, up: Any = (0.0, 0.0, 1.0)):
        super().__init__(mesh)
        t = self._t
        side = ufl.cross(ufl.as_vector([0, 1, 0]), t)
        for choice in (ufl.as_vector([1, 0, 0]), ufl.as_vector(up)):
            across = ufl.cross(choice, t)
            usable = ufl.gt(ufl.real(ufl.dot(across, across) - 1e-12 * ufl.dot(choice, choice)), 0)
            side = ufl.conditional(usable, across, side)
        self._y = side / ufl.sqrt(ufl.dot(side, side))
        self._z = ufl.cross(t, self._y)

    def stiffness(self, E: Any, G: Any, A: Any, Iy: Any, Iz: Any, J: Any) -> Any:
        """The stiffness form. Iy resists deflection along the section's z, and J is torsion's."""
        rigidities = (G * J, self._t), (E * Iy, self._y), (E * Iz, self._z)
        turning = sum(self._turning(*pair) for pair in rigidities)
        return (self._stretching(E, A) + turning) * self._dx(3)

    def moments(self, w: Any, E: Any, G: Any, Iy: Any, Iz: Any, J: Any) -> Any:
        """The torque, and the bending moments about the section's y and z, as a vector."""
        rigidities = (G * J, self._t), (E * Iy, self._y), (E * Iz, self._z)
        return ufl.as_vector([k * ufl.dot(self._curvature(w), about) for k, about in rigidities])

    def shear_forces(self, w: Any, E: Any, Iy: Any, Iz: Any) -> Any:
        """The rates of the moments about y and z along the member, constant in each cell."""
        rate = 12 * E / self._length**2 * self._lag(w)
        return ufl.as_vector([Iy * ufl.dot(rate, self._y), Iz * ufl.dot(rate, self._z)])

    def mass(self, rho: Any, A: Any, Ip: Any = 0.0) -> Any:
        """The consistent mass form. With the polar moment Ip = Iy + Iz, twist has inertia too."""
        trial, test = (ufl.dot(self._parts(w)[1], self._t) for w in (self._trial, self._test))
        return (self._translation(rho, A) + rho * Ip * ufl.inner(trial, test)) * self._dx(7)
