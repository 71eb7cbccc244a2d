"""Heat conduction in time beside a hand-written loop, and the solves that bounds take.

    python bench_models.py                            all, at full size
    python bench_models.py --samples 500 --mesh 20    a quick look

Run it on one rank. It is timed as `bench_speed.py` is.
"""

import argparse

import basix.ufl
import numpy as np
import ufl
from baselines import Matrix, cholesky
from common import check, plane_stress, report, sheet, timed
from dolfinx import fem
from dolfinx.fem import petsc
from models import lognormal, on_edge, rectangle, thermoelastic
from petsc4py import PETSc

import dolfinx_hybrid as dh

STEPS, DT, PROBE = 100, 0.02, (1, 0.5)


class Heat:
    """A sheet whose left edge is held at 1 from the start, by implicit Euler steps."""

    def __init__(self, rows, conductivity):
        mesh = rectangle(rows)
        self.V = V = fem.functionspace(mesh, ("Lagrange", 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.T, self.T_old = fem.Function(V), fem.Function(V)
        self.edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        self.bcs = [fem.dirichletbc(1.0, self.edge, V)]
        self.mass = u * v * ufl.dx
        self.a = self.mass + DT * conductivity(mesh) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
        self.F = self.a - self.T_old * v * ufl.dx

    def problem(self):
        times, outputs = DT * np.arange(1, STEPS + 1), {"probe": dh.at(self.T, PROBE)}
        return dh.TimeSteppingProblem(
            self.F, self.T, self.T_old, self.bcs, times=times, outputs=outputs
        )


class PlainHeat:
    """One assembly and one factorisation, and then a product and a back-substitution a step."""

    def __init__(self, model):
        self.model = model
        self.A = Matrix(model.a, model.bcs)
        self.M = Matrix(model.mass, []).refill()
        self.ksp = cholesky(PETSc.KSP().create())
        self.x, self.b = self.M.createVecs()
        at_probe = fem.locate_dofs_geometrical(model.V, lambda x: np.isclose(x[:2].T, PROBE).all(1))
        self.probe = at_probe.item()

    def solve(self):
        model, x, b = self.model, self.x, self.b
        self.ksp.setOperators(self.A.refill())
        lifting = petsc.create_vector(model.V)
        petsc.apply_lifting(lifting, [self.A.form], [model.bcs])
        x.zeroEntries()
        for _ in range(STEPS):
            self.M.multAdd(x, lifting, b)
            b.array[model.edge] = 1.0
            self.ksp.solve(b, x)
        return x.array[self.probe]


def sampled_heat(rows, samples):
    small = Heat(4, lambda mesh: lognormal(mesh, 1.0, terms=4))
    dh.sample(small.problem(), 16, method="reduced", tolerance=1e-2)  # fills the compiler's cache
    model = Heat(rows, lambda mesh: lognormal(mesh, 1.0))
    seconds, result = timed(lambda: dh.sample(model.problem(), samples))
    solve, error = check(PlainHeat(model).solve, result)
    work = f"Heat, {STEPS} steps, {len(model.T.x.array):,} unknowns, {samples:,} samples"
    figure = f"{seconds:.1f} s, {samples * solve / seconds:.0f} × the loop, error {error:.0e}"
    report(work, figure, "200 ×")
    print(f"    {result.solves} full solves.", *(x for x in result.notes if "educed" in x))
    problem = model.problem()
    problem.solve()
    times = []
    for index in range(3):
        result.realize("probe", "lower", index)
        times.append(timed(problem.solve)[0])
    report("    One full solve", f"{np.median(times):.3f} s, and the loop's {solve:.3f} s")


def plasticity(rows, read):
    """A cantilever in plane strain under a load cycle, by von Mises' law with hardening."""
    mesh, V, clamp = sheet(rows)
    elements = [basix.ufl.quadrature_element("triangle", shape, degree=1) for shape in [(3, 3), ()]]
    plastic, cumulated = (fem.Function(fem.functionspace(mesh, x)) for x in elements)
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(mesh, 0.0)
    shear, bulk, hardening = 80e3, 170e3, 20e3

    def strain(w):
        e = ufl.sym(ufl.grad(w))
        return ufl.as_tensor([[e[0, 0], e[0, 1], 0], [e[1, 0], e[1, 1], 0], [0, 0, 0]])

    trial = 2 * shear * (ufl.dev(strain(u)) - plastic)
    size = ufl.sqrt(1.5 * ufl.inner(trial, trial))
    limit = dh.IntervalField(mesh, 235.0, 275.0) + hardening * cumulated
    slip = ufl.max_value(size - limit, 0) / (3 * shear + hardening)
    flow = 1.5 * slip * trial / ufl.max_value(size, limit)
    stress = bulk * ufl.div(u) * ufl.Identity(3) + trial - 2 * shear * flow
    load = 22 * ufl.sin(2 * np.pi * t) * on_edge(mesh, 4) * v[1] * ufl.ds
    return dh.TimeSteppingProblem(
        ufl.inner(stress, strain(v)) * ufl.dx(degree=1) - load,
        u,
        None,
        [clamp],
        times=np.arange(1, 17) / 16,
        time=t,
        updates=[(plastic, plastic + flow), (cumulated, cumulated + slip)],
        outputs={"tip": read(dh.at(u[1], (4, 0.5)))},
    )


def stretched(rows):
    """The first frequency of a sheet with two interval dimensions and an interval modulus."""
    mesh, V, clamp = sheet(rows)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    stiffness = ufl.inner(plane_stress(u, dh.IntervalField(mesh, 190e9, 230e9)), ufl.grad(v))
    shape = ufl.elem_mult(dh.IntervalVariable(mesh, [-0.01, -0.05], [0.01, 0.05]), x)
    forms = stiffness * ufl.dx, 7850 * ufl.inner(u, v) * ufl.dx
    return dh.ModalProblem(*forms, [clamp], modes=1, shape=shape)


def solves_of_bounds(rows):
    heat = Heat(rows, lambda mesh: dh.IntervalField(mesh, 0.9, 1.1)).problem()
    problems = {
        "heat": heat,
        "thermoelasticity": thermoelastic(2 * round(rows / 8**0.5)).build(),
        "a frequency, with two dimensions": stretched(round(rows / 2**0.5)),
        "plasticity, under full load": plasticity(rows // 9, lambda tip: dh.at_time(tip, 0.25)),
        "plasticity, the peak of a cycle": plasticity(rows // 9, dh.peak),
        # Its extremes lie inside the intervals, so the search is long, and the mesh is coarse.
        "plasticity, the permanent set": plasticity(4, lambda tip: tip),
    }
    for name, problem in problems.items():
        result = dh.bounds(problem)
        (bound,) = result.values()
        figure = f"{result.solves} solves, for [{bound.lower:.5g}, {bound.upper:.5g}]"
        work = f"Bounds: {name}, {problem.unknowns.count:,} unknowns"
        report(work, figure, "≤ 30")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help="sampling, bounds")
    parser.add_argument("--samples", type=int, default=10_000)
    parser.add_argument("--mesh", type=int, default=108, help="an even number of cells in depth")
    options = parser.parse_args()
    if "sampling" in options.parts or not options.parts:
        sampled_heat(options.mesh, options.samples)
    if "bounds" in options.parts or not options.parts:
        solves_of_bounds(options.mesh)


if __name__ == "__main__":
    main()
