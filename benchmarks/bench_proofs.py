"""Proven over attained widths of static outputs, with E ± 10 % in each cell unless noted."""

import numpy as np
import ufl
from common import plane_stress, report, run, sheet, timed
from dolfinx import fem, mesh

import dolfinx_hybrid as dh

POINT = 1.003, 0.907


def mises(s):
    return ufl.sqrt(s[0, 0] ** 2 - s[0, 0] * s[1, 1] + s[1, 1] ** 2 + 3 * s[0, 1] ** 2)


def show(work, problem, target, **options):
    seconds, found = timed(lambda: dh.bounds(problem, **options))
    for name, bound in found.items():
        ratio = "no proof" if bound.outer is None else f"{1 + bound.gap:.3f}"
        report(f"{work}: {name}", f"{ratio} ({found.solves} solves, {seconds:.1f} s)", target)


def cantilever(rows, outputs):
    domain, V, clamp = sheet(rows)
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    E, x = dh.IntervalField(domain, 0.9 * 210e9, 1.1 * 210e9), ufl.SpatialCoordinate(domain)
    a = ufl.inner(plane_stress(u, E), ufl.grad(v)) * ufl.dx
    L = ufl.conditional(x[0] > 4 - 1e-9, -1e6, 0) * v[1] * ufl.ds
    return dh.StaticProblem(a, L, w, [clamp], outputs(plane_stress(w, E), x))


def stress():
    problem = cantilever(50, lambda s, x: {"σxx": dh.at(s[0, 0], POINT)})
    show("20,000 cells", problem, "≤ 1.5")
    show("20,000 cells", cantilever(50, lambda s, x: {"von Mises": dh.at(mises(s), POINT)}), "≤ 2")


def region():
    def outputs(s, x):
        near = ufl.And(abs(x[0] - 1) < 0.2, x[1] > 0.8)
        return {"its maximum in 400 cells": dh.maximum(ufl.conditional(near, mises(s), 0))}

    show("20,000 cells", cantilever(50, outputs), "≤ 2")


def fine():
    show("199,712 cells", cantilever(158, lambda s, x: {"σxx": dh.at(s[0, 0], POINT)}), "≤ 1.8")


def together():
    domain, V, _ = sheet(25)
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    E, x = dh.IntervalField(domain, 0.9e3, 1.1e3), ufl.SpatialCoordinate(domain)
    bed, load = dh.IntervalVariable(domain, 40, 60), dh.IntervalVariable(domain, 0.8, 1.2)
    settlement = dh.IntervalVariable(domain, -0.002, 0.001)
    root = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
    held = [fem.locate_dofs_topological(V.sub(k), 1, root) for k in (0, 1)]
    bcs = [fem.dirichletbc(0.0, held[0], V.sub(0)), fem.dirichletbc(settlement, held[1], V.sub(1))]
    a = ufl.inner(plane_stress(u, E), ufl.grad(v)) * ufl.dx
    a += ufl.conditional(x[1] < 1e-9, bed, 0) * u[1] * v[1] * ufl.ds
    L = -ufl.conditional(x[1] > 1 - 1e-9, load, 0) * v[1] * ufl.ds
    outputs = {"deflection": dh.at(w[1], (3, 1))}
    show("A bed, a load and a support", dh.StaticProblem(a, L, w, bcs, outputs), "≤ 1.3")

    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, T = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    k, h = dh.IntervalField(domain, 45, 55), dh.IntervalVariable(domain, 8, 12)
    air, wall = dh.IntervalVariable(domain, 288, 298), dh.IntervalVariable(domain, 370, 380)
    source = dh.IntervalVariable(domain, 0, 100)
    bc = fem.dirichletbc(wall, fem.locate_dofs_topological(V, 1, root), V)
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + h * u * v * ufl.ds
    L = source * v * ufl.dx + h * air * v * ufl.ds
    outputs = {"temperature": dh.at(T, (3, 0.5)), "heat loss": h * (T - air) * ufl.ds}
    show("A Robin term, a source and a wall", dh.StaticProblem(a, L, T, [bc], outputs), "≤ 1.3")


def thermal():
    domain, V, _ = sheet(25)
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    E, rise = dh.IntervalField(domain, 189e3, 231e3), dh.IntervalVariable(domain, 80, 120)
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - 2), 2))
    held = E / 0.7 * 1.2e-5 * rise * ufl.Identity(2)
    a, L = (ufl.inner(s, ufl.grad(v)) * ufl.dx for s in (plane_stress(u, E), held))
    s = plane_stress(w, E) - held
    outputs = {"σxx": dh.at(s[0, 0], POINT), "von Mises": dh.at(mises(s), POINT)}
    problem = dh.StaticProblem(a, L, w, [fem.dirichletbc(np.zeros(2), ends, V)], outputs)
    show("Thermal stress", problem, "a proof")


def fibres():
    domain, V, clamp = sheet(12)
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    Q = ufl.as_matrix([[140, 3, 0], [3, 10, 0], [0, 0, 20]])
    for kind, options in (dh.IntervalVariable, {"tolerance": 1e-3}), (dh.IntervalField, {}):
        angle = kind(domain, *np.radians([25, 35]))
        R = ufl.as_matrix([[ufl.cos(angle), ufl.sin(angle)], [-ufl.sin(angle), ufl.cos(angle)]])
        along = [R * ufl.sym(ufl.grad(x)) * R.T for x in (u, v)]
        first, second = (ufl.as_vector([e[0, 0], e[1, 1], e[0, 1]]) for e in along)
        a, outputs = ufl.dot(Q * first, second) * ufl.dx, {"tip": dh.at(w[1], (4, 0.5))}
        problem = dh.StaticProblem(a, -v[1] * ufl.dx, w, [clamp], outputs)
        show(
            f"A fibre angle ± 5°, as an {kind.__name__} {options or ''}",
            problem,
            "a proof",
            **options,
        )


if __name__ == "__main__":
    run(stress, region, together, thermal, fibres, fine)
