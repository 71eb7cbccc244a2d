"""Careful hand-written solvers, which a plain Monte Carlo loop would call.

Each compiles its forms once, refills its matrices in place and keeps its symbolic factorisation.
`solve` works at the present values of the parameters.
"""

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy.sparse import csr_array
from slepc4py import SLEPc


class Matrix:
    """A symmetric form and its matrix."""

    def __init__(self, form, bcs, diagonal=1.0):
        self.form = fem.form(form)
        self.bcs = bcs
        self.diagonal = diagonal
        self.matrix = petsc.create_matrix(self.form)

    def refill(self):
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self.form, bcs=self.bcs, diag=self.diagonal)
        self.matrix.assemble()
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return self.matrix


def vector(form, bcs):
    """A linear form's vector, which is zero at the supports."""
    values = petsc.assemble_vector(fem.form(form))
    petsc.set_bc(values, bcs, alpha=0.0)
    return values


def cholesky(ksp):
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorSolverType("mumps")
    return ksp


def eigensolver(modes):
    eps = SLEPc.EPS().create()
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setDimensions(modes)
    cholesky(eps.getST().getKSP())
    return eps


class PlainModes:
    """The lowest frequencies, by shift-and-invert."""

    def __init__(self, stiffness, mass, bcs, modes=4):
        self.K = Matrix(stiffness, bcs)
        self.M = Matrix(mass, bcs, diagonal=0.0)
        self.modes = modes
        self.eps = eigensolver(modes)
        self.eps.setTarget(0.0)
        self.eps.getST().setType("sinvert")

    def solve(self):
        self.eps.setOperators(self.K.refill(), self.M.refill())
        self.eps.solve()
        values = [self.eps.getEigenvalue(k).real for k in range(self.modes)]
        return np.sqrt(values) / (2 * np.pi)


class PlainStatics:
    """One factorisation and one solve. `output()` reads the answer from `u`.

    Dirichlet values other than zero need `lift`, which costs a vector's assembly in each solve.
    """

    def __init__(self, a, L, u, bcs, output, lift=False):
        self.K = Matrix(a, bcs)
        self.load = vector(L, bcs)
        self.u = u
        self.output = output
        self.lift = lift
        self.ksp = cholesky(PETSc.KSP().create())

    def solve(self):
        load = self.load
        if self.lift:
            load = load.copy()
            petsc.apply_lifting(load, [self.K.form], [self.K.bcs])
            petsc.set_bc(load, self.K.bcs)
        self.ksp.setOperators(self.K.refill())
        self.ksp.solve(load, self.u.x.petsc_vec)
        return self.output()


class PlainSearch:
    """Adjoint searches over an interval field, each from its last worst case.

    Every cell moves to the end that its gradient points to, for as long as the first-order gain is
    above 1e-4 of the width.
    """

    def __init__(self, a, L, u, bcs, output, field):
        value = fem.form(output)
        self.statics = PlainStatics(a, L, u, bcs, lambda: fem.assemble_scalar(value))
        self.z = fem.Function(u.function_space)
        energy = ufl.replace(a, dict(zip(a.arguments(), (self.z, u), strict=True)))
        self.adjoint_load = fem.form(ufl.derivative(output, u))
        self.slope = fem.form(ufl.derivative(output - energy, field))
        self.field = field
        self.ends = field.lower.x.array, field.upper.x.array
        self.starts = {sense: np.mean(self.ends, axis=0) for sense in (-1, 1)}

    def solve(self, values):
        self.field.x.array[:] = values
        output = self.statics.solve()
        self.statics.ksp.solve(vector(self.adjoint_load, self.statics.K.bcs), self.z.x.petsc_vec)
        return output, fem.assemble_vector(self.slope).array

    def extreme(self, sense):
        low, high = self.ends
        best = -np.inf
        trial = self.starts[sense]
        while (found := self.solve(trial))[0] * sense > best:
            best = sense * found[0]
            slope = sense * found[1]
            self.starts[sense] = trial
            trial = np.where(slope > 0, high, low)
            if slope @ (trial - self.starts[sense]) < 1e-4 * np.abs(slope) @ (high - low):
                break
        return sense * best

    def bounds(self):
        return np.array([self.extreme(-1), self.extreme(1)])


class PlainMotion:
    """The peak of one unknown under load · factor(t), by Newmark's method on one factorisation."""

    def __init__(self, stiffness, mass, bcs, damping, load, factor, unknown, step, steps):
        c0, c1 = damping
        self.weights = 2 / step**2 + c0 / step, 0.5 + c1 / step
        self.K = Matrix(stiffness, bcs)
        self.M = Matrix(mass, bcs).refill()  # it is the same in every sample
        self.A = self.M.copy()
        self.load = vector(load, bcs)
        self.factors = [factor((n + 0.5) * step) for n in range(steps)]
        self.unknown = unknown
        self.step = step
        self.ksp = cholesky(PETSc.KSP().create())

    def solve(self):
        K = self.K.refill()
        self.A.zeroEntries()
        for weight, matrix in zip(self.weights, (self.M, K), strict=True):
            self.A.axpy(weight, matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.ksp.setOperators(self.A)
        d, v, move, forces = (K.createVecRight() for _ in range(4))
        peak = 0.0
        for factor in self.factors:
            self.M.mult(v, forces)
            K.mult(d, move)
            forces.axpby(-1, 2 / self.step, move)
            forces.axpy(factor, self.load)
            self.ksp.solve(forces, move)
            d.axpy(1, move)
            v.axpby(2 / self.step, -1, move)
            peak = max(peak, abs(d.array_r[self.unknown]))
        return peak


class PlainResponse:
    """The amplitudes of one unknown at the angular frequencies ω, by modal superposition.

    Residual vectors stand for the other modes: the static deflections under the load and under a
    force at the unknown, and those under their inertia. All use the eigensolver's factorisation.
    """

    def __init__(self, stiffness, mass, bcs, damping, load, unknown, omegas, modes):
        self.modal = PlainModes(stiffness, mass, bcs, modes)
        self.M = self.modal.M.refill()  # it is the same in every sample
        self.damping = damping
        self.load = vector(load, bcs)
        self.force = 0 * self.load
        self.force.array[unknown] = 1.0
        self.unknown = unknown
        self.omegas = omegas

    def deflection(self, force):
        x = force.duplicate()
        self.modal.eps.getST().getKSP().solve(force, x)
        return x

    def solve(self):
        K = self.modal.K.refill()
        eps = self.modal.eps
        eps.setOperators(K, self.M)
        eps.solve()
        modes = [K.createVecRight() for _ in range(self.modal.modes)]
        for k, mode in enumerate(modes):
            eps.getEigenvector(k, mode)
        static = [self.deflection(force) for force in (self.load, self.force)]
        inertial = [self.deflection(self.M @ x) for x in static]

        V = np.linalg.qr(np.array([x.array for x in modes + static + inertial]).T)[0]
        reduced = (V.T @ (csr_array(A.getValuesCSR()[::-1]) @ V) for A in (K, self.M))
        squares, shapes = scipy.linalg.eigh(*reduced)
        residues = (V[self.unknown] @ shapes) * (self.load.array @ V @ shapes)
        c0, c1 = self.damping
        w = self.omegas[:, None]
        return np.abs((1 / (squares - w**2 + 1j * w * (c0 + c1 * squares))) @ residues)


class PlainBuckling:
    """The prestress, then the greatest 1/λ of −K_G φ = K φ / λ, on one factorisation of K."""

    def __init__(self, stiffness, load, u, bcs, geometric_stiffness):
        self.G = Matrix(-geometric_stiffness, bcs, diagonal=0.0)
        self.eps = eigensolver(1)
        self.eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        self.statics = PlainStatics(stiffness, load, u, bcs, self.G.refill)
        self.statics.ksp = self.eps.getST().getKSP()

    def solve(self):
        self.eps.setOperators(self.statics.solve(), self.statics.K.matrix)
        self.eps.solve()
        return 1 / self.eps.getEigenvalue(0).real


class PlainNewton:
    """One unknown of a nonlinear problem, by Newton's method from the nominal solution."""

    # Convergence is quadratic, so a step of this relative size leaves an error near 1e-6.
    LAST_STEP = 2e-4

    def __init__(self, residual, u, bcs, unknown):
        self.residual = fem.form(residual)
        self.tangent = Matrix(ufl.derivative(residual, u), bcs)
        self.u = u
        self.unknown = unknown
        self.ksp = cholesky(PETSc.KSP().create())
        self.start = 0.0
        self.solve()
        self.start = u.x.array.copy()

    def solve(self):
        u = self.u.x.array
        u[:] = self.start
        step = self.u.x.petsc_vec.duplicate()
        for _ in range(25):
            self.ksp.setOperators(self.tangent.refill())
            self.ksp.solve(vector(self.residual, self.tangent.bcs), step)
            u -= step.array
            if step.norm() < self.LAST_STEP * np.linalg.norm(u):
                return u[self.unknown]
        raise RuntimeError("Newton's method did not converge in 25 steps.")
