"""Transients and sweeps on a reduced model, beside a loop of full solves."""

import numpy as np
import ufl
from common import plane_stress, report, run, sheet, timed
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import dolfinx_hybrid as dh

STEPS, STEP, DAMPING = 200, 3e-4, (5.0, 2e-5)


def ramp(time):
    return min(100 * time, 1)


class PlainMotion:
    """Newmark's method by hand: compiled once, refilled in place, one Cholesky factor a sample."""

    def __init__(self, K, M, load, output, u, bc):
        c0, c1 = DAMPING
        step = (2 / STEP**2 + c0 / STEP) * M + (0.5 + c1 / STEP) * K
        self.forms, self.bcs = fem.form([step, K, M]), [bc]
        self.matrices = [petsc.create_matrix(form) for form in self.forms]
        self.load, self.output = map(
            petsc.assemble_vector, fem.form([load, ufl.derivative(output, u)])
        )
        petsc.set_bc(self.load, self.bcs)
        self.ksp = PETSc.KSP().create()
        self.ksp.setType("preonly")
        self.ksp.getPC().setType("cholesky")
        self.ksp.getPC().setFactorSolverType("mumps")

    def solve(self):
        for matrix, form in zip(self.matrices, self.forms, strict=True):
            matrix.zeroEntries()
            petsc.assemble_matrix(matrix, form, bcs=self.bcs)
            matrix.assemble()
        A, K, M = self.matrices
        self.ksp.setOperators(A)
        d, v, move, forces = (A.createVecRight() for _ in range(4))
        peak = 0.0
        for n in range(STEPS):
            M.mult(v, forces)
            K.mult(d, move)
            forces.axpby(-1, 2 / STEP, move)
            forces.axpy(ramp((n + 0.5) * STEP), self.load)
            self.ksp.solve(forces, move)
            d.axpy(1, move)
            v.axpby(2 / STEP, -1, move)
            peak = max(peak, abs(self.output.dot(d)))
        return {"tip": peak}


def cantilever(rows):
    mesh, V, bc = sheet(rows)
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    E = dh.RandomField(mesh, 210e9, 21e9, dh.Exponential(2.0), "lognormal", terms=40)
    end = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] > 4 - 1e-9, 1, 0)
    K, M = ufl.inner(plane_stress(u, E), ufl.grad(v)) * ufl.dx, 7850 * ufl.inner(u, v) * ufl.dx
    return K, M, 1e6 * end * v[1] * ufl.ds, end * w[1] * ufl.ds, w, bc


def compare(title, build, baseline, samples, target):
    """The baseline is timed on the 20 most extreme samples, which also gives the error."""
    dh.sample(build(), 1, method="full")  # compiles
    seconds, result = timed(lambda: dh.sample(build(), samples, method="reduced"))
    values = np.array([box.lower for box in result.values()]).T
    remoteness = np.max(np.abs(values - values.mean(axis=0)) / values.std(axis=0), axis=1)
    times, errors = [], []
    for row in np.argsort(-remoteness)[:20].tolist():
        result.realize(next(iter(result)), "lower", row)
        time, exact = timed(baseline.solve)
        times.append(time)
        errors.append(np.abs(values[row] / list(exact.values()) - 1).max())
    gain = samples * np.mean(times) / seconds
    report(
        f"{title}, {samples} samples",
        f"{seconds:.1f} s, {gain:.0f} ×, error {max(errors):.0e}",
        target,
    )
    print(result.notes[0], {stage: round(x, 1) for stage, x in result.timings.items()})


def study(rows, samples, targets):
    K, M, load, output, w, bc = cantilever(rows)
    size = f"{len(w.x.array):,} unknowns"

    def transient():
        span = {"duration": STEPS * STEP, "step": STEP, "outputs": {"tip": dh.peak(output)}}
        return dh.TransientProblem(K, M, w, [bc], damping=DAMPING, load=[(load, ramp)], **span)

    def sweep():
        given = {"load": load, "frequencies": np.linspace(10, 500, 50), "outputs": {"tip": output}}
        return dh.HarmonicProblem(K, M, w, [bc], damping=DAMPING, **given)

    compare(
        f"A peak, {size}", transient, PlainMotion(K, M, load, output, w, bc), samples, targets[0]
    )
    compare(f"50 frequencies, {size}", sweep, sweep(), samples, targets[1])


def small():
    study(38, 2000, ("60 ×", "10 ×"))


def large():
    study(76, 10_000, ("500 ×", "200 ×"))


run(small, large)
