"""One small model of each kind that has a reduced model, with or without intervals."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from models import WORLD, arguments, at_root, hold, stress, strip
from scipy import stats

import dolfinx_hybrid as dh


def scatter(mesh, mean, cov=0.1, terms=4):
    return dh.RandomField(mesh, mean, cov * mean, dh.Exponential(2.0), "lognormal", terms)


def moving(kind, damper=False, intervals=False, comm=WORLD):
    """A steel sheet: a "harmonic" one, one in a "transient", or one under "noise"."""
    V, u, v = arguments(mesh := strip(12, 3, comm), shape=(2,))
    w, E = fem.Function(V), scatter(mesh, 2e11)
    rho, push = 7850.0, 1e6
    if intervals:
        rho, push = dh.IntervalField(mesh, 7700, 8000), dh.IntervalVariable(mesh, 0.9e6, 1e6)
        E = E * dh.IntervalVariable(mesh, 0.98, 1.02)
    K, M = ufl.inner(stress(u, E, 0.3), ufl.grad(v)) * ufl.dx, rho * ufl.inner(u, v) * ufl.dx
    damping = 1e5 * u[1] * v[1] * ufl.ds + 1e-4 * K if damper else (5.0, 1e-4)
    outputs = {"tip": dh.at(w[1], (4, 0.5)), "stress": dh.at(stress(w, E, 0.3)[0, 0], (0.4, 0.9))}
    model, load = (K, M, w, hold(V)), push * v[1] * ufl.ds
    if kind == "harmonic":
        return dh.HarmonicProblem(
            *model, damping=damping, load=load, frequencies=[30, 200], outputs=outputs
        )
    if kind == "noise":

        def spectrum(omega):
            return np.array([[1, 0.5j], [-0.5j, 2]]) / (1 + (omega / 500) ** 4)

        loads = [load, 1e6 * v[0] * ufl.ds]
        return dh.RandomVibrationProblem(*model, damping, loads, spectrum, load, outputs)
    outputs = {"tip": dh.peak(outputs["tip"]), "stress": dh.at_time(outputs["stress"], 0.0123)}
    span = {"duration": 0.02, "step": 4e-4, "spectral_radius": 0.8, "outputs": outputs}
    x = ufl.SpatialCoordinate(mesh)
    if damper:
        span |= {"velocity": ufl.as_vector([0, (push * 1e-6 - 0.5) * x[0] ** 2])}
        span |= {"duration": 0.0125, "step": 1.25e-4}
        s = stress(w, E, 0.3)
        outputs["size"] = dh.peak(dh.at(ufl.sqrt(ufl.inner(s, s)), (0.4, 0.9)))
        time = fem.Constant(mesh, 0.0)
        load = push * ufl.sin(300 * time - x[0]) * v[1] * ufl.ds
        return dh.TransientProblem(*model, damping=damping, load=load, time=time, **span)
    return dh.TransientProblem(
        *model, damping=damping, load=[(load, lambda t: min(200 * t, 1))], **span
    )


def column(intervals=False, comm=WORLD, nx=12):
    """A sheet under a thrust and a side load."""
    V, u, v = arguments(mesh := strip(nx, nx // 4, comm), shape=(2,))
    w, E = fem.Function(V), scatter(mesh, 2e11)
    side = dh.RandomVariable(mesh, stats.norm(0, 1e6))
    if intervals:
        E, side = E * dh.IntervalField(mesh, 0.95, 1.05), dh.IntervalVariable(mesh, 1e6, 2e6)
    end = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] > 4 - 1e-9, 1, 0)
    a = ufl.inner(stress(u, E, 0.3), ufl.grad(v)) * ufl.dx
    static = dh.StaticProblem(a, end * (side * v[1] - 1e8 * v[0]) * ufl.ds, w, hold(V))
    geometric = ufl.inner(ufl.grad(u) * stress(w, E, 0.3), ufl.grad(v)) * ufl.dx
    return dh.BucklingProblem(static, geometric, modes=2)


def flow(kind, intervals=False, comm=WORLD):
    """ "stokes" flow that is driven by its inlet, or "darcy" flow with the pressure first."""
    mesh = strip(8, 2, comm)
    field, x = scatter(mesh, 1e-3, 0.2), ufl.SpatialCoordinate(mesh)
    if intervals:
        field = field * dh.IntervalField(mesh, 0.95, 1.05)
    element = basix.ufl.element
    if kind == "darcy":
        parts = [element("DG", "triangle", 0), element("RT", "triangle", 1)]
        W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
        (p, u), (q, v), w = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W)
        a = (1e12 * field * ufl.inner(u, v) - p * ufl.div(v) + q * ufl.div(u)) * ufl.dx
        L = 1e5 * x[0] ** 2 * ufl.dot(v, ufl.FacetNormal(mesh)) * ufl.ds
        outputs = {"pressure": dh.at(w[0], (1.1, 0.3)), "flux": w[1] * ufl.dx}
        return dh.StaticProblem(a, L, w, [], outputs)
    parts = [element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    (u, p), (v, q), w = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W)
    given = fem.Function(V := W.sub(0).collapse()[0])
    given.interpolate(lambda x: [x[1] * (1 - x[1]), 0 * x[0]])
    held = fem.locate_dofs_geometrical(
        (W.sub(0), V), lambda x: at_root(x) | np.isclose(abs(x[1] - 0.5), 0.5)
    )
    a = (field * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    L = fem.Constant(mesh, 0.0) * q * ufl.dx
    outputs = {"pressure": dh.at(w[2], (0, 0.5)), "speed": dh.at(w[0], (2.1, 0.3))}
    return dh.StaticProblem(a, L, w, [fem.dirichletbc(given, held, W.sub(0))], outputs)


def seepage(intervals=False, comm=WORLD, curved=False, nx=36, cov=1.0, terms=4):
    """Through a lognormal soil. The head is `curved` in the outputs, or linear."""
    V, u, v = arguments(mesh := strip(nx, nx // 4, comm))
    h, k, top = fem.Function(V), scatter(mesh, 1e-5, cov, terms), 1.0
    if intervals:
        k, top = k * dh.IntervalField(mesh, 0.9, 1.1), dh.IntervalVariable(mesh, 1, 2)
    held = [fem.dirichletbc(top, fem.locate_dofs_geometrical(V, at_root), V)]
    held += hold(V, lambda x: np.isclose(x[0], 4))
    forms = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, fem.Constant(mesh, 0.0) * v * ufl.dx
    head = dh.at(h**2 if curved else h, (1.3, 0.4))
    return dh.StaticProblem(*forms, h, held, {"discharge": -k * h.dx(0) * ufl.dx, "head": head})


def vibrating(intervals=False, comm=WORLD, nx=12, cov=0.3, terms=4):
    """A free sheet, whose first three frequencies are zero."""
    _, u, v = arguments(mesh := strip(nx, nx // 4, comm), shape=(2,))
    rho = dh.IntervalField(mesh, 7700, 8000) if intervals else 7850
    K = ufl.inner(stress(u, scatter(mesh, 2e11, cov, terms), 0.3), ufl.grad(v)) * ufl.dx
    return dh.ModalProblem(K, rho * ufl.inner(u, v) * ufl.dx, modes=6)


KINDS = {
    "modal": vibrating,
    "seepage": seepage,
    "curved": lambda **more: seepage(curved=True, **more),
    "stokes": lambda **more: flow("stokes", **more),
    "darcy": lambda **more: flow("darcy", **more),
    "harmonic": lambda **more: moving("harmonic", **more),
    "damped harmonic": lambda **more: moving("harmonic", True, **more),
    "noise": lambda **more: moving("noise", **more),
    "damped noise": lambda **more: moving("noise", True, **more),
    "transient": lambda **more: moving("transient", **more),
    "travelling wave": lambda **more: moving("transient", True, **more),
    "buckling": column,
}
