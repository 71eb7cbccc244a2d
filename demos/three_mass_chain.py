"""First-passage failure of three masses between two walls, directly and on a surrogate.

The data are those of Feng (2019), chapter 6. The duration is inferred.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_interval, meshtags
from scipy.stats import lognorm, norm

import dolfinx_hybrid as dh


def lognormal(mean, cov):
    return lognorm(np.sqrt(np.log1p(cov**2)), scale=mean / np.sqrt(1 + cov**2))


def pulse(t):
    return np.exp(-0.5 * t) * np.cos(4 * t)


def chain(cov):
    """Each cell is a spring and a dashpot, and each inner vertex a mass."""
    mesh = create_interval(MPI.COMM_WORLD, 4, [0, 4])
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    w = fem.Function(V)
    x = ufl.SpatialCoordinate(mesh)[0]
    numbers = mesh.topology.original_cell_index.astype(np.int32)
    links = meshtags(mesh, 1, np.arange(len(numbers), dtype=np.int32), numbers)
    k = dh.RandomField.by_tag(mesh, links, lognormal(95, cov), name="k")
    c = dh.RandomField.by_tag(mesh, links, lognormal(0.475, cov), name="c")
    m = sum(
        dh.RandomVariable(mesh, lognormal(3, cov)) * ufl.conditional(abs(x - i) < 0.5, 1, 0)
        for i in (1, 2, 3)
    )
    F = dh.RandomVariable(mesh, norm(5, 5 * cov), name="F")
    walls = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: abs(x[0] - 2) > 1.5), V)
    return dh.TransientProblem(
        k * u.dx(0) * v.dx(0) * ufl.dx,
        m * u * v * ufl.dP,
        w,
        [walls],
        damping=c * u.dx(0) * v.dx(0) * ufl.dx,
        load=[(dh.structures.point_loads(v, [1.0], F), pulse)],
        duration=10,
        step=0.005,
        outputs={"peak": dh.peak(dh.at(w, 1.0))},
    )


def exact_peak(F, **parts):
    """The same chain, exact in time and for many samples at once, from its complex modes."""
    k, c, m = (np.transpose([x for name, x in parts.items() if name[0] == kind]) for kind in "kcm")
    B = np.diff(np.eye(5))[1:-1]
    A = np.tile(np.eye(6, k=3), (len(F), 1, 1))
    A[:, 3:] = -np.concatenate([B * own[:, None] @ B.T for own in (k, c)], axis=2) / m[..., None]
    poles, modes = np.linalg.eig(A)
    shares = modes[:, 0] * np.linalg.inv(modes)[:, :, 3] * (F / m[:, 0])[:, None]
    rates = np.c_[poles, np.tile([-0.5 + 4j, -0.5 - 4j], (len(F), 1))]
    free = shares[..., None] / (poles[..., None] - rates[:, None, 6:]) / 2
    terms, turn, peak = np.c_[free.sum(axis=2), -free.sum(axis=1)], np.exp(0.01 * rates), 0
    for _ in range(1000):
        terms *= turn
        peak = np.maximum(peak, abs(terms.real @ np.ones(8)))
    return {"peak": peak}


def formula(cov):
    laws = {"k": (95, 4), "c": (0.475, 4), "m": (3, 3)}
    inputs = {
        f"{key}{i}": lognormal(mean, cov) for key, (mean, n) in laws.items() for i in range(n)
    }
    return dh.FunctionProblem(exact_peak, inputs | {"F": norm(5, 5 * cov)}, vectorized=True)


failure = dh.above("peak", 0.085)
if __name__ == "__main__":
    direct = [
        dh.reliability(formula(cov), failure, "sampling", cov=0.02) for cov in (0.025, 0.05, 0.1)
    ]
    cheap = dh.reliability(dh.surrogate(chain(0.05), dh.XSVR(), 100), failure, "sampling", cov=0.01)
    if MPI.COMM_WORLD.rank == 0:
        print("With coefficients of variation of 2.5, 5 and 10 %:", *direct, sep="\n")
        print("\nAt 5 %, from 100 runs of the finite element model:", cheap, sep="\n")
