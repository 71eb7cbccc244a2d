"""The models of the speed table, on a 4 m × 1 m rectangle.

Each takes the even number of cells over the depth of a plane-stress sheet. Other kinds of model
scale it, to have as many unknowns: about 12,000 for 38, and 47,000 for 76.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.stats
import ufl
from baselines import (
    PlainBuckling,
    PlainModes,
    PlainMotion,
    PlainNewton,
    PlainResponse,
    PlainStatics,
    vector,
)
from common import plane_stress, sheet
from dolfinx import fem
from dolfinx.mesh import create_rectangle

import dolfinx_hybrid as dh

TIP = (4, 0.5)
DAMPING = (5.0, 2e-5)


@dataclass
class Model:
    """Our problem and the hand-written solver, on the same parameters.

    Attributes:
        build: Makes our problem.
        baseline: One plain solve, which returns the outputs in the problem's order.
        unknowns: Their number, with those at the supports.
        ends: The plain solves that a sample takes: two if there are intervals.
        tolerance: Ours.
    """

    build: Callable
    baseline: Callable
    unknowns: int
    ends: int = 1
    tolerance: float = 1e-4


def lognormal(mesh, mean, cov=0.1, length=1.0, terms=40):
    return dh.RandomField(mesh, mean, cov * mean, dh.Exponential(length), "lognormal", terms=terms)


def rectangle(rows):
    return create_rectangle(MPI.COMM_WORLD, [(0, 0), (4, 1)], (4 * rows, rows))


def on_edge(mesh, x):
    """One on the edge at this x, and zero on the others."""
    return ufl.conditional(abs(ufl.SpatialCoordinate(mesh)[0] - x) < 1e-9, 1, 0)


def unknown_at(component, point):
    """The index of a subspace's unknown at a node."""
    spaces = component, component.collapse()[0]
    found = fem.locate_dofs_geometrical(spaces, lambda x: np.isclose(x[:2].T, point).all(axis=1))
    return int(found[0].item())


class Cantilever:
    """A steel sheet with a random modulus, whose forms most rows share."""

    def __init__(self, rows, interval_modulus=False, **scatter):
        self.mesh, V, bc = sheet(rows)
        self.bcs = [bc]
        self.u = ufl.TrialFunction(V)
        self.v = ufl.TestFunction(V)
        self.w = fem.Function(V)
        self.unknowns = len(self.w.x.array)
        self.tip = unknown_at(V.sub(1), TIP)
        self.E = lognormal(self.mesh, 210e9, **scatter)
        if interval_modulus:
            self.E = self.E * dh.IntervalField(self.mesh, 0.9, 1.1)
        self.stiffness = ufl.inner(plane_stress(self.u, self.E), ufl.grad(self.v)) * ufl.dx
        self.load = -1e6 * on_edge(self.mesh, 4) * self.v[1] * ufl.ds

    def mass(self, density=7850.0):
        return density * ufl.inner(self.u, self.v) * ufl.dx


def frequencies(rows, modes=4):
    """4 frequencies, with an interval density"""
    beam = Cantilever(rows)
    density = dh.IntervalField(beam.mesh, lambda x: 7700 + 10 * x[0], 8000.0)
    forms = beam.stiffness, beam.mass(density), beam.bcs, modes
    return Model(lambda: dh.ModalProblem(*forms), PlainModes(*forms).solve, beam.unknowns, ends=2)


def many_frequencies(rows):
    """20 frequencies, with an interval density"""
    return frequencies(rows, modes=20)


def rough_frequencies(rows):
    """4 frequencies at CoV 30 %, l = L/15, 150 terms"""
    beam = Cantilever(rows, cov=0.3, length=4 / 15, terms=150)
    forms = beam.stiffness, beam.mass(), beam.bcs
    return Model(lambda: dh.ModalProblem(*forms), PlainModes(*forms).solve, beam.unknowns)


def displacement(rows):
    """A displacement, with an interval field"""
    beam = Cantilever(rows, interval_modulus=True)
    forms = beam.stiffness, beam.load, beam.w, beam.bcs
    plain = PlainStatics(*forms, lambda: beam.w.x.array[beam.tip])

    def build():
        return dh.StaticProblem(*forms, {"tip": dh.at(beam.w[1], TIP)})

    return Model(build, plain.solve, beam.unknowns, ends=2)


def stress(rows, interval_modulus=True):
    """The greatest von Mises stress, with an interval field"""
    beam = Cantilever(rows, interval_modulus)
    forms = beam.stiffness, beam.load, beam.w, beam.bcs
    s = plane_stress(beam.w, beam.E)
    von_mises = ufl.sqrt(1.5 * ufl.inner(s, s) - 0.5 * ufl.tr(s) ** 2)
    in_cells = fem.Expression(von_mises, np.array([[1 / 3, 1 / 3]]))
    cells = np.arange(beam.mesh.topology.index_map(2).size_local, dtype=np.int32)
    plain = PlainStatics(*forms, lambda: in_cells.eval(beam.mesh, cells).max())

    def build():
        return dh.StaticProblem(*forms, {"stress": dh.maximum(von_mises)})

    return Model(build, plain.solve, beam.unknowns, ends=1 + interval_modulus)


def coarse_stress(rows):
    """The same, to a tolerance of 1e-2"""
    return replace(stress(rows), tolerance=1e-2)


def random_stress(rows):
    """The greatest von Mises stress, with no interval"""
    return stress(rows, interval_modulus=False)


def transient(rows, step=3e-4, steps=200):
    """A transient's peak, 200 steps"""
    beam = Cantilever(rows)
    forms = beam.stiffness, beam.mass()

    def ramp(time):
        return min(100 * time, 1)

    def build():
        return dh.TransientProblem(
            *forms,
            beam.w,
            beam.bcs,
            damping=DAMPING,
            load=[(beam.load, ramp)],
            duration=steps * step,
            step=step,
            outputs={"tip": dh.peak(dh.at(beam.w[1], TIP))},
        )

    plain = PlainMotion(*forms, beam.bcs, DAMPING, beam.load, ramp, beam.tip, step, steps)
    return Model(build, plain.solve, beam.unknowns)


def sweep(rows, modes=6):
    """A harmonic sweep of 50 frequencies"""
    beam = Cantilever(rows)
    forms = beam.stiffness, beam.mass()
    hertz = np.linspace(10, 500, 50)

    def build():
        return dh.HarmonicProblem(
            *forms,
            beam.w,
            beam.bcs,
            damping=DAMPING,
            load=beam.load,
            frequencies=hertz,
            outputs={"tip": dh.at(beam.w[1], TIP)},
        )

    plain = PlainResponse(*forms, beam.bcs, DAMPING, beam.load, beam.tip, 2 * np.pi * hertz, modes)
    return Model(build, plain.solve, beam.unknowns)


def vibration(rows, modes=4, level=1e-4, cutoff=3000.0):
    """Random vibration"""
    beam = Cantilever(rows)
    forms = beam.stiffness, beam.mass()

    def build():
        noise = dh.spectra.white_noise(level, cutoff)
        outputs = {"tip": dh.at(beam.w[1], TIP)}
        return dh.RandomVibrationProblem(
            *forms, beam.w, beam.bcs, DAMPING, [beam.load], noise, outputs=outputs
        )

    # The narrowest resonance is 7 rad/s wide.
    omegas = np.linspace(0, cutoff, 3001)
    plain = PlainResponse(*forms, beam.bcs, DAMPING, beam.load, beam.tip, omegas, modes)

    def moments():
        spectrum = level * plain.solve() ** 2
        return 0.0, np.trapezoid(spectrum, omegas), np.trapezoid(omegas**2 * spectrum, omegas)

    return Model(build, moments, beam.unknowns)


def buckling(rows):
    """A buckling factor"""
    beam = Cantilever(rows)
    thrust = -1e8 * on_edge(beam.mesh, 4) * beam.v[0] * ufl.ds
    forms = beam.stiffness, thrust, beam.w, beam.bcs
    prestress = plane_stress(beam.w, beam.E)
    geometric = ufl.inner(ufl.grad(beam.u) * prestress, ufl.grad(beam.v)) * ufl.dx

    def build():
        return dh.BucklingProblem(dh.StaticProblem(*forms), geometric)

    return Model(build, PlainBuckling(*forms, geometric).solve, beam.unknowns)


def stokes(rows):
    """Stokes flow with a random viscosity"""
    mesh = rectangle(round(rows * 2**0.5 / 3))
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(mesh, basix.ufl.mixed_element([velocity, pressure]))
    V, _ = W.sub(0).collapse()
    walls = fem.locate_dofs_geometrical((W.sub(0), V), lambda x: np.isclose(abs(x[1] - 0.5), 0.5))
    no_slip = fem.dirichletbc(fem.Function(V), walls, W.sub(0))

    u, p = ufl.TrialFunctions(W)
    v, q = ufl.TestFunctions(W)
    w = fem.Function(W)
    viscous = lognormal(mesh, 1.0) * ufl.inner(ufl.grad(u), ufl.grad(v))
    a = (viscous - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    forms = a, on_edge(mesh, 0) * v[0] * ufl.ds, w, [no_slip]
    middle = unknown_at(W.sub(0).sub(0), (2, 0.5))
    plain = PlainStatics(*forms, lambda: w.x.array[middle])

    def build():
        return dh.StaticProblem(*forms, {"speed": dh.at(w[0], (2, 0.5))})

    return Model(build, plain.solve, len(w.x.array))


def hyperelastic(rows):
    """Hyperelastic deflection, of a third of the length"""
    mesh, V, bc = sheet(rows)
    u = fem.Function(V)
    v = ufl.TestFunction(V)
    F = ufl.variable(ufl.Identity(2) + ufl.grad(u))
    volume = ufl.ln(ufl.det(F))
    energy = lognormal(mesh, 1e6) * ((ufl.inner(F, F) - 2) / 2 - volume + volume**2)
    residual = ufl.inner(ufl.diff(energy, F), ufl.grad(v)) * ufl.dx
    residual += 1.7e4 * on_edge(mesh, 4) * v[1] * ufl.ds

    own = fem.Function(V)  # so that our problem does not start from the baseline's solution
    plain = PlainNewton(ufl.replace(residual, {u: own}), own, [bc], unknown_at(V.sub(1), TIP))

    def build():
        return dh.NonlinearProblem(residual, u, [bc], {"tip": dh.at(u[1], TIP)})

    return Model(build, plain.solve, len(u.x.array))


def seepage(rows):
    """Seepage at CoV 100 %, 60 terms"""
    mesh = rectangle(round(rows * 2**0.5))
    V = fem.functionspace(mesh, ("Lagrange", 1))
    upstream = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    downstream = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 4))
    heads = [fem.dirichletbc(1.0, upstream, V), fem.dirichletbc(0.0, downstream, V)]

    h = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    head = fem.Function(V)
    k = lognormal(mesh, 1e-5, cov=1.0, terms=60)
    a = k * ufl.inner(ufl.grad(h), ufl.grad(v)) * ufl.dx
    forms = a, fem.Constant(mesh, 0.0) * v * ufl.dx, head, heads
    discharge = -k * head.dx(0) / 4 * ufl.dx
    compiled = fem.form(discharge)
    plain = PlainStatics(*forms, lambda: fem.assemble_scalar(compiled), lift=True)

    def build():
        return dh.StaticProblem(*forms, {"discharge": discharge})

    return Model(build, plain.solve, len(head.x.array))


def thermoelastic(rows):
    """Thermoelasticity: random conductivity, interval modulus"""
    mesh, V, bc = sheet(rows)
    S = fem.functionspace(mesh, ("Lagrange", 1))
    T, w = fem.Function(S), fem.Function(V)
    u, v, q = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TestFunction(S)
    cooled = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(S, lambda x: x[1] < 1e-9), S)
    conduction = lognormal(mesh, 50.0) * ufl.inner(ufl.grad(ufl.TrialFunction(S)), ufl.grad(q))
    thermal = conduction * ufl.dx, 1e4 * q * ufl.dx, T, [cooled]

    E = dh.IntervalField(mesh, 190e9, 230e9)
    stiffness = ufl.inner(plane_stress(u, E), ufl.grad(v)) * ufl.dx
    elastic = stiffness, E * 1.2e-5 / 0.7 * T * ufl.div(v) * ufl.dx, w, [bc]
    tip = unknown_at(V.sub(1), TIP)
    first = PlainStatics(*thermal, lambda: None)
    second = PlainStatics(*elastic, lambda: w.x.array[tip])
    load = fem.form(elastic[1])

    def plain():
        first.solve()
        second.load = vector(load, [bc])
        return second.solve()

    def build():
        heat = dh.StaticProblem(*thermal)
        return dh.StaticProblem(*elastic, {"tip": dh.at(w[1], TIP)}, after=[heat])

    return Model(build, plain, len(w.x.array), ends=2)


def dimensions(rows):
    """4 frequencies, with two uncertain dimensions"""
    mesh, V, bc = sheet(rows)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stiffness = ufl.inner(plane_stress(u, lognormal(mesh, 210e9)), ufl.grad(v)) * ufl.dx
    forms = stiffness, 7850 * ufl.inner(u, v) * ufl.dx, [bc]
    length = dh.RandomVariable(mesh, scipy.stats.norm(4, 0.04))
    depth = dh.IntervalVariable(mesh, 0.95, 1.05)
    x, nodes, modes = ufl.SpatialCoordinate(mesh), mesh.geometry.x.copy(), PlainModes(*forms)
    shape = ufl.as_vector([(length / 4 - 1) * x[0], (depth - 1) * x[1]])

    def plain():
        mesh.geometry.x[:] = nodes * [float(length) / 4, float(depth), 1]
        found = modes.solve()
        mesh.geometry.x[:] = nodes
        return found

    return Model(lambda: dh.ModalProblem(*forms, shape=shape), plain, len(nodes) * 2, ends=2)
