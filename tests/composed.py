"""Small models put together at random, each with a dense twin that uses nothing of the package.

A model is a bar of six cells, with a stiffness, a bed, a mass, loads and a support. A formula is
written once, in functions that serve UFL and numpy alike.
"""

import itertools
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx.mesh import create_interval
from models import WORLD, arguments, by_position, tags_by
from scipy import optimize, stats

import dolfinx_hybrid as dh

CELLS = 6
UFL = SimpleNamespace(
    exp=ufl.exp, sin=ufl.sin, sqrt=ufl.sqrt, larger=ufl.max_value, where=ufl.conditional
)
NUMPY = SimpleNamespace(exp=np.exp, sin=np.sin, sqrt=np.sqrt, larger=np.maximum, where=np.where)
# Positive for any p from 0.2 to 3. The later ones turn, bend or jump.
FUNCTIONS = {
    "plain": lambda m, p: p,
    "cube": lambda m, p: p**3,
    "inverse": lambda m, p: 1 / (0.5 + p),
    "root": lambda m, p: m.sqrt(p) * m.exp(p / 3),
    "hill": lambda m, p: 1.5 + m.sin(3 * p),
    "bowl": lambda m, p: 0.5 + (p - 1.1) ** 2,
    "kink": lambda m, p: m.larger(p, 1.05),
    "softening": lambda m, p: m.where(p < 1, 1.0, 1 / p),
    "jump": lambda m, p: m.where(p < 1.07, p, 2 * p),
}
KINDS = ("static", "advection", "modal", "nonlinear", "harmonic", "transient")
STEPS, STEP, OMEGA, DAMPING = 12, 0.05, 2.0, 0.4


@dataclass
class Model:
    """A problem, and `dense(values)`: its outputs for the values of each parameter by name."""

    words: str
    problem: dh.Problem = None
    dense: object = None
    intervals: dict = field(default_factory=dict)  # the ends, and which entry each cell takes
    random: dict = field(default_factory=dict)
    parameters: dict = field(default_factory=dict)
    rough: bool = False  # whether an output can jump

    def present(self):
        """The values that the parameters have now."""
        return {
            name: by_position(p) if isinstance(p, fem.Function) else p.value.real.copy()
            for name, p in self.parameters.items()
        }

    def points(self, generator, count=60):
        """Corners and inner points of the box, with random inputs at their means."""
        for k in range(count):
            point = {name: law.mean() for name, law in self.random.items()}
            for name, (low, high, pick) in self.intervals.items():
                t = generator.random(CELLS) if k % 2 else generator.integers(2, size=CELLS)
                point[name] = (low + (high - low) * t)[pick]
            yield point


def _parameter(model, mesh, generator, name, cellwise):
    kinds = ["variable", "random", *(["field", "field", "tagged"] if cellwise else [])]
    kind = "variable" if not model.intervals and not cellwise else generator.choice(kinds)
    low, high = generator.choice([0.5, 0.8, 0.95]), generator.choice([1.1, 1.4, 2.0])
    if kind == "random":
        model.random[name] = stats.beta(4, 4, low, high - low)
        p = dh.RandomVariable(mesh, model.random[name], name)
    elif kind == "variable":
        p, model.intervals[name] = dh.IntervalVariable(mesh, low, high, name), (low, high, 0)
    elif kind == "field":
        p = dh.IntervalField(mesh, low, high, name)
        model.intervals[name] = low, high, np.arange(CELLS)
    else:
        middle = WORLD.allreduce(mesh.geometry.x.max(), max) / 2
        p = dh.IntervalField.by_tag(mesh, tags_by(mesh, lambda x: x[0] > middle), low, high, name)
        model.intervals[name] = low, high, np.arange(CELLS) // 3
    model.parameters[name] = p
    model.words += f", {name} {kind} in [{low}, {high}]"


def _coefficients(model, mesh, generator, places):
    """For each place, its formula of the parameters. Some parameters stand in two places."""
    factors = {place: [] for place in places}
    for name in "abc"[: generator.integers(1, 4)]:
        own = generator.choice(places, generator.integers(1, 3), replace=False)
        _parameter(model, mesh, generator, name, "support" not in own)
        for place in own:
            if place == "support":  # which takes one variable, as it is
                factors[place] = [(name, "plain")]
            else:
                factors[place].append((name, generator.choice(list(FUNCTIONS))))
    for name in set(model.parameters) - {name for own in factors.values() for name, _ in own}:
        for listed in (model.parameters, model.intervals, model.random):
            listed.pop(name, None)  # another has taken its only place
    model.words += "".join(f", {place} {own}" for place, own in factors.items() if own)
    model.rough = any(kind == "jump" for own in factors.values() for _, kind in own)

    def coefficient(place, m, values):
        found = 1.0
        for name, kind in factors[place]:
            found = found * FUNCTIONS[kind](m, values[name])
        return found

    return coefficient


def _matrix(weights, element):
    found = np.zeros((CELLS + 1, CELLS + 1))
    for e, weight in enumerate(np.broadcast_to(weights, CELLS)):
        found[e : e + 2, e : e + 2] += weight * np.array(element)
    return found


def compose(seed):
    generator = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    length, modulus, force = (10.0 ** generator.choice(x) for x in ([0, -3, 2], [0, 11], [0, 5]))
    model = Model(f"{kind}, seed {seed}, units {length:g} {modulus:g} {force:g}")
    mesh = create_interval(WORLD, CELLS, [0, length])
    stationary = kind in ("static", "advection", "nonlinear")
    places = ["stiffness", "bed"] + ["mass"] * (not stationary) + ["load"] * (kind != "modal")
    coefficient = _coefficients(model, mesh, generator, places + ["support"] * stationary)

    # In units of these, the bar has a length, a modulus and a load of 1.
    L, E, size = (fem.Constant(mesh, x) for x in (length, modulus, force * length / modulus))
    V, u, v = arguments(mesh)
    w, given = fem.Function(V), model.parameters
    k, bed = (coefficient(place, UFL, given) for place in ("stiffness", "bed"))
    a = E * (k * u.dx(0) * v.dx(0) + bed / L**2 * u * v) * ufl.dx
    if kind == "advection":
        a += E / L * u.dx(0) * v * ufl.dx
    root = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9 * length)
    support = coefficient("support", UFL, given) if stationary else 1.0
    supported = isinstance(support, fem.Constant)
    scale = 1.0 if supported else float(size)
    size.value = scale
    bcs = [fem.dirichletbc(support if supported else 0.0, root, V)]
    if kind != "modal":
        pressure = E * size / L**2 * coefficient("load", UFL, given)
        load = pressure * v * ufl.dx - 0.3 * E * size / L * v * ufl.ds
    if not stationary:
        mass = E / L**2 * coefficient("mass", UFL, given) * u * v * ufl.dx

    shapes = {
        "tip": (dh.at(w, length), lambda y, k: y[-1]),
        "mean": (w / L * ufl.dx, lambda y, k: np.trapezoid(y) / CELLS),
        "force": (dh.at(L * k * w.dx(0), 0.6 * length), lambda y, k: CELLS * k[3] * (y[4] - y[3])),
    }
    if stationary:
        level = scale * (0.7 if supported else 0.05)
        limit = fem.Constant(mesh, level)
        flag = size * ufl.conditional(w > limit, 1.0, 0.0)
        shapes |= {
            "square": (dh.at(w**2 / size, length / 2), lambda y, k: y[3] ** 2 / scale),
            "peak": (dh.maximum(abs(L * w.dx(0))), lambda y, k: CELLS * abs(np.diff(y)).max()),
            "flag": (dh.at(flag, length / 2), lambda y, k: scale * (y[3] > level)),
            "excess": (
                dh.at(ufl.max_value(w - limit, 0), length / 2),
                lambda y, k: max(y[3] - level, 0),
            ),
        }
    names = generator.choice(list(shapes), 2, replace=False).tolist()
    outputs = {name: shapes[name][0] for name in names}
    model.words += f", outputs {names}" * (kind != "modal")
    model.rough |= "flag" in names and kind != "modal"

    if kind == "modal":
        model.problem = dh.ModalProblem(a, mass, bcs, 2)
    elif kind == "nonlinear":
        hardening = E / L**2 / size**2 * w**3 * v * ufl.dx
        model.problem = dh.NonlinearProblem(ufl.action(a, w) + hardening - load, w, bcs, outputs)
    elif kind == "harmonic":
        sweep = {"damping": (DAMPING, 0), "load": load, "frequencies": [OMEGA / (2 * np.pi)]}
        model.problem = dh.HarmonicProblem(a, mass, w, bcs, outputs=outputs, **sweep)
    elif kind == "transient":
        span = {"duration": STEPS * STEP, "step": STEP, "load": load}
        last = {name: dh.at_time(output, STEPS * STEP) for name, output in outputs.items()}
        model.problem = dh.TransientProblem(a, mass, w, bcs, outputs=last, **span)
    else:
        model.problem = dh.StaticProblem(a, load, w, bcs, outputs)

    def dense(values):
        at = {x: np.broadcast_to(coefficient(x, NUMPY, values), CELLS) for x in places}
        consistent = np.array([[2, 1], [1, 2]]) / (6 * CELLS)
        K = _matrix(at["stiffness"] * CELLS, [[1, -1], [-1, 1]]) + _matrix(at["bed"], consistent)
        K += _matrix(0.5 * (kind == "advection"), [[-1, 1], [-1, 1]])
        M = _matrix(at.get("mass", 1.0), consistent)[1:, 1:]
        if kind == "modal":
            return np.sqrt(scipy.linalg.eigvalsh(K[1:, 1:], M)[:2]) / (2 * np.pi)
        first = float(np.ravel(coefficient("support", NUMPY, values))[0]) if supported else 0.0
        f = _matrix(at["load"], consistent).sum(axis=1) - 0.3 * np.eye(CELLS + 1)[-1]
        y = _SOLVERS[kind](K[1:, 1:], M, (f - first * K[:, 0])[1:], first)
        found = np.array([shapes[x][1](scale * np.r_[first, y], at["stiffness"]) for x in names])
        return np.abs(found) if kind == "harmonic" else found

    model.dense = dense
    return model


def _hardening(K, M, f, first):
    points, weights = np.polynomial.legendre.leggauss(3)
    basis = np.array([1 - points, 1 + points]) / 2

    def residual(y):
        cubes = (np.array(list(itertools.pairwise([first, *y]))) @ basis) ** 3
        left, right = (cubes * weights @ basis.T).T / (2 * CELLS)
        return K @ y + right + np.r_[left[1:], 0] - f

    return optimize.root(residual, np.linalg.solve(K + M, f), tol=1e-13).x


def _newmark(K, M, f, first):
    d = v = np.zeros(CELLS)
    for _ in range(STEPS):
        move = np.linalg.solve(2 * M / STEP**2 + K / 2, f - K @ d + 2 * M @ v / STEP)
        d, v = d + move, 2 * move / STEP - v
    return d


_SOLVERS = {
    "static": lambda K, M, f, first: np.linalg.solve(K, f),
    "advection": lambda K, M, f, first: np.linalg.solve(K, f),
    "nonlinear": _hardening,
    "harmonic": lambda K, M, f, first: np.linalg.solve(K + (1j * DAMPING - OMEGA) * OMEGA * M, f),
    "transient": _newmark,
}
