"""Sound from the inside of a rigid hollow sphere with a quarter removed, in an open fluid.

The layout follows Feng (2019), chapter 6. The pulse, the barrier and the coarse mesh are
substitutes. The model is the quarter of space that the two planes of symmetry leave.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_mesh
from scipy.stats import norm

import dolfinx_hybrid as dh


def ball(layers, halves, keep):
    """Hexahedra between spheres of the radii `layers`, from a grid of nested cubes."""
    n = len(layers) - 1
    spans = [range(1 - len(layers) if whole else 0, len(layers) - 1) for whole in halves]
    corners = np.stack(np.meshgrid(*spans, indexing="ij"), -1).reshape(-1, 1, 3)
    grid = corners + np.array(list(np.ndindex(2, 2, 2)))[:, ::-1]
    level = np.abs(grid).max(axis=2, keepdims=True)
    ray = np.tan(np.pi / 4 * grid / np.maximum(level, 1))
    x = (
        np.interp(level, range(n + 1), layers)
        * ray
        / np.maximum(np.linalg.norm(ray, axis=2, keepdims=True), 1)
    )
    kept = keep(level.min(axis=(1, 2)), x.mean(axis=1).T)
    _, first, cells = np.unique(
        grid[kept].reshape(-1, 3), axis=0, return_index=True, return_inverse=True
    )
    mine = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "hexahedron", 1, shape=(3,)))
    return create_mesh(
        MPI.COMM_WORLD, cells.reshape(-1, 8)[mine], element, x[kept].reshape(-1, 3)[first][mine]
    )


def acoustics(mesh, outer, inward, probe):
    """p_tt = c² ∇²p, with a flux on the unit sphere, and a boundary that absorbs at `outer`."""
    V = fem.functionspace(mesh, ("Lagrange", 1))
    p, q, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="pressure")
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    reach, ds, dx = ufl.dot(x, n), ufl.ds(mesh, degree=2), ufl.dx(mesh, degree=2)
    far = ufl.conditional(reach > 0.9 * outer, 1.0, 0.0)
    source = ufl.conditional(abs(reach - (1 if inward else -1)) < 0.1, 1.0, 0.0)
    c = dh.RandomVariable(mesh, norm(1, 0.1), "c")
    flux = dh.RandomVariable(mesh, norm(1, 0.1), "flux")
    return dh.TransientProblem(
        ufl.dot(ufl.grad(p), ufl.grad(q)) * dx + far / outer * p * q * ds,
        p * q / c**2 * dx,
        w,
        damping=far / c * p * q * ds,
        load=[(flux * source * q * ds, lambda t: np.sin(np.pi * t / 2) ** 2 * (t < 2))],
        duration=4,
        step=0.04,
        outputs={"peak": dh.peak(dh.at(w, probe))},
    )


if __name__ == "__main__":
    radii = np.r_[np.linspace(0, 1, 6), np.linspace(1.2, 3.6, 9)]
    fluid = ball(radii, (True, False, False), lambda level, x: (level != 5) | (x[0] > x[1]))
    problem = acoustics(fluid, 3.6, True, (0, 0, 0))
    nominal = problem.solve()["peak"]
    dh.write("output/acoustic_sphere/pressure.pvd", problem.u)
    stand_in = dh.surrogate(problem, dh.XSVR(), 40)
    result = dh.reliability(stand_in, dh.above("peak", 1.15 * nominal), "sampling", cov=0.02)
    if fluid.comm.rank == 0:
        print(f"Nominal peak at the centre: {nominal:.4f}", result, sep="\n")
