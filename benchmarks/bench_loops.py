"""Full solves of every kind of problem, beside a careful hand-written loop, in CPU time."""

import sys
import time

import basix.ufl
import numpy as np
import ufl
from common import PlainModes, plane_stress, report, sheet
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from slepc4py import SLEPc

import dolfinx_hybrid as dh

STEPS, STEP, DAMPING = 200, 3e-4, (5.0, 2e-5)


class Refilled:
    """A matrix that is compiled once and refilled in place, and its factorisation by MUMPS."""

    def __init__(self, form, bcs, kind="cholesky", diagonal=1.0):
        self.form, self.bcs, self.diagonal = fem.form(form), bcs, diagonal
        self.matrix = petsc.create_matrix(self.form)
        self.ksp = factorised(self.matrix, kind)

    def fill(self):
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self.form, bcs=self.bcs, diag=self.diagonal)
        self.matrix.assemble()
        return self.matrix


def factorised(matrix, kind):
    ksp = PETSc.KSP().create()
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType(kind)
    ksp.getPC().setFactorSolverType("mumps")
    return ksp


def vector(form, bcs):
    found = petsc.assemble_vector(fem.form(form))
    petsc.set_bc(found, bcs, alpha=0.0)
    return found


def plain_statics(a, L, w, bcs, output):
    A, load, row = Refilled(a, bcs), vector(L, bcs), vector(ufl.derivative(output, w), bcs)

    def solve():
        A.fill()
        A.ksp.solve(load, w.x.petsc_vec)
        return row.dot(w.x.petsc_vec)

    return A, solve


class Cantilever:
    """Each method gives a problem, and a hand-written solve for its first output."""

    def __init__(self, rows):
        self.mesh, V, bc = sheet(rows)
        self.u = u = ufl.TrialFunction(V)
        self.v = v = ufl.TestFunction(V)
        self.w = w = fem.Function(V)
        self.E = dh.RandomField(self.mesh, 210e9, 21e9, dh.Exponential(2.0), "lognormal", terms=40)
        self.end = ufl.conditional(ufl.SpatialCoordinate(self.mesh)[0] > 4 - 1e-9, 1, 0)
        self.K = ufl.inner(plane_stress(u, self.E), ufl.grad(v)) * ufl.dx
        self.M = 7850 * ufl.inner(u, v) * ufl.dx
        self.load = 1e6 * self.end * v[1] * ufl.ds
        self.tip = self.end * w[1] * ufl.ds
        self.bcs = [bc]

    def static(self):
        given = self.K, self.load, self.w, self.bcs
        return dh.StaticProblem(*given, {"tip": self.tip}), plain_statics(*given, self.tip)[1]

    def stokes(self):
        rows = round((len(self.w.x.array) / 36) ** 0.5)
        mesh = sheet(rows)[0]
        parts = [basix.ufl.element("P", "triangle", *x) for x in ((2,), (1,))]
        parts[0] = basix.ufl.blocked_element(parts[0], (2,))
        W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
        (u, p), (v, q), w = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W)
        mu = dh.RandomField(mesh, 1.0, 0.1, dh.Exponential(2.0), "lognormal", terms=40)
        a = (mu * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
        V = W.sub(0).collapse()[0]
        walls = fem.locate_dofs_geometrical((W.sub(0), V), lambda x: np.isclose(x[1] ** 2, x[1]))
        given = a, v[0] * ufl.dx, w, [fem.dirichletbc(fem.Function(V), walls, W.sub(0))]
        flow = w[0] * ufl.dx
        return dh.StaticProblem(*given, {"flow": flow}), plain_statics(*given, flow)[1]

    def modal(self):
        plain = PlainModes(self.K, self.M, self.bcs)
        return dh.ModalProblem(self.K, self.M, self.bcs), lambda: plain.solve()[0]

    def buckling(self):
        given = self.K, -1e6 * self.end * self.v[0] * ufl.ds, self.w, self.bcs
        geometric = ufl.inner(ufl.grad(self.u) * plane_stress(self.w, self.E), ufl.grad(self.v))
        K, prestress = plain_statics(*given, self.tip)
        G = Refilled(-geometric * ufl.dx, self.bcs, diagonal=0.0)
        eps = SLEPc.EPS().create()
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.getST().setKSP(K.ksp)  # one factorisation serves both solves

        def solve():
            prestress()
            eps.setOperators(G.fill(), K.matrix)
            eps.solve()
            return 1 / eps.getEigenvalue(0).real

        return dh.BucklingProblem(dh.StaticProblem(*given), geometric * ufl.dx), solve

    def nonlinear(self):
        w, F = self.w, ufl.Identity(2) + ufl.grad(self.w)
        logJ = ufl.ln(ufl.det(F))
        energy = self.E / 2.6 * ((ufl.inner(F, F) - 2) / 2 - logJ + 0.75 * logJ**2)
        residual = ufl.derivative(energy * ufl.dx, w, self.v) - 300 * self.load
        A, form = Refilled(ufl.derivative(residual, w), self.bcs, "lu"), fem.form(residual)
        row, (b, step) = vector(ufl.derivative(self.tip, w), self.bcs), A.matrix.createVecs()

        def solve():  # Newton's method from the last solution
            x = w.x.petsc_vec
            for _ in range(25):
                b.zeroEntries()
                petsc.set_bc(petsc.assemble_vector(b, form), self.bcs)
                A.fill()
                A.ksp.solve(b, step)
                x.axpy(-1, step)
                if step.norm() < 1e-6 * x.norm():  # which leaves an error of its square
                    return row.dot(x)

        return dh.NonlinearProblem(residual, w, self.bcs, {"tip": self.tip}), solve

    def transient(self):
        c0, c1 = DAMPING
        A = Refilled((2 / STEP**2 + c0 / STEP) * self.M + (0.5 + c1 / STEP) * self.K, self.bcs)
        K, M = Refilled(self.K, self.bcs), Refilled(self.M, self.bcs).fill()
        load, row = vector(self.load, self.bcs), vector(ufl.derivative(self.tip, self.w), self.bcs)

        def ramp(time):
            return min(100 * time, 1)

        def solve():
            A.fill()
            K.fill()
            d, v, move, forces = (M.createVecRight() for _ in range(4))
            peak = 0.0
            for n in range(STEPS):
                M.mult(v, forces)
                K.matrix.mult(d, move)
                forces.axpby(-1, 2 / STEP, move)
                forces.axpy(ramp((n + 0.5) * STEP), load)
                A.ksp.solve(forces, move)
                d.axpy(1, move)
                v.axpby(2 / STEP, -1, move)
                peak = max(peak, abs(row.dot(d)))
            return peak

        span = {"duration": STEPS * STEP, "step": STEP, "outputs": {"tip": dh.peak(self.tip)}}
        given = self.K, self.M, self.w, self.bcs
        return dh.TransientProblem(*given, damping=DAMPING, load=[(self.load, ramp)], **span), solve

    def harmonic(self, frequencies=(100.0, 200.0, 300.0, 400.0, 500.0)):
        """The loop solves for the real and the imaginary part at each frequency."""
        W = fem.functionspace(self.mesh, ("Lagrange", 1, (2, 2)))
        U, V, w = ufl.TrialFunction(W), ufl.TestFunction(W), fem.Function(W)
        omega, (c0, c1) = fem.Constant(self.mesh, 0.0), DAMPING

        def pencil(k, m, i, j):
            stiffness = ufl.inner(plane_stress(U[j, :], self.E), ufl.grad(V[i, :]))
            return (k * stiffness + m * 7850 * ufl.inner(U[j, :], V[i, :])) * ufl.dx

        a = pencil(1, -(omega**2), 0, 0) - pencil(1, -(omega**2), 1, 1)
        a -= pencil(omega * c1, omega * c0, 0, 1) + pencil(omega * c1, omega * c0, 1, 0)
        root = fem.locate_dofs_geometrical(W, lambda x: np.isclose(x[0], 0))
        bcs = [fem.dirichletbc(fem.Function(W), root)]
        A, load = Refilled(a, bcs), vector(1e6 * self.end * V[0, 1] * ufl.ds, bcs)
        rows = [vector(self.end * V[i, 1] * ufl.ds, bcs) for i in (0, 1)]

        def amplitude(frequency):
            omega.value = 2 * np.pi * frequency
            A.fill()
            A.ksp.solve(load, w.x.petsc_vec)
            return np.hypot(*(row.dot(w.x.petsc_vec) for row in rows))

        given = {"load": self.load, "frequencies": frequencies, "outputs": {"tip": self.tip}}
        problem = dh.HarmonicProblem(self.K, self.M, self.w, self.bcs, damping=DAMPING, **given)
        return problem, lambda: next(iter([amplitude(f) for f in frequencies]))

    def one_frequency(self):
        return self.harmonic((300.0,))


def compare(kind, rows, seconds=1.5):
    """The best of three rounds in turn. Both sides take the same samples of the field."""
    problem, plain = kind(Cantilever(rows))
    inputs = problem.inputs

    def loop(count):
        for xi in np.random.default_rng(0).standard_normal((count, inputs.random_size)):
            inputs.set(xi, inputs.midpoint)
            found = plain()
        return found

    def ours(count):
        result = dh.sample(problem, count, method="full", rule="random")
        return result[problem.names[0]].lower[-1]

    def each(work, count):
        start = time.process_time()
        work(count)
        return (time.process_time() - start) / count

    error = abs(ours(2) / loop(2) - 1)
    count = int(np.clip(seconds / each(loop, 2), 5, 200))
    # What an analysis costs once is left out.
    rounds = [[each(loop, count), each(ours, count + 1), each(ours, 1)] for _ in range(3)]
    theirs, many, one = np.min(rounds, axis=0)
    own = (many * (count + 1) - one) / count
    figure = f"{1e3 * own:.1f} ms, {theirs / own:.2f} ×, set-up {one / own - 1:.1f} solves"
    figure += f", error {error:.0e}"
    report(f"{kind.__name__}, {problem.unknowns.count:,} unknowns", figure, "≥ 0.9 ×")


KINDS = "static", "stokes", "modal", "buckling", "nonlinear", "transient", "harmonic"

if __name__ == "__main__":
    for name in sys.argv[1:] or (*KINDS, "one_frequency"):
        for rows in (19, 38):
            compare(getattr(Cantilever, name), rows)
