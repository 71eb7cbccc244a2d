"""The solvers of large models, tried on a small one against the direct solver."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_box
from models import (
    WORLD,
    arguments,
    assert_gradients,
    at_root,
    ends,
    hold,
    solved,
)
from numpy.testing import assert_allclose
from petsc4py import PETSc

import dolfinx_hybrid as dh
from dolfinx_hybrid._real import COMPLEX_BUILD
from dolfinx_hybrid.assembly import dofs
from dolfinx_hybrid.assembly.operators import Operator
from dolfinx_hybrid.forms import terms
from dolfinx_hybrid.forms.packing import packed
from dolfinx_hybrid.problems import nonlinear
from dolfinx_hybrid.solvers import linear, multigrid
from dolfinx_hybrid.solvers.linear import LinearSolver


class Block:
    def __init__(self, comm=WORLD):
        self.mesh = create_box(comm, [(0, 0, 0), (2, 1, 0.6)], (8, 4, 3), CellType.hexahedron)
        self.solid = dh.structures.Solid(self.mesh)
        E = dh.RandomField(self.mesh, 2e11, 2e10, dh.Exponential(2.0), "lognormal", 3)
        self.stiffness, self.bcs = self.solid.stiffness(E, 0.3), self.solid.pin(at_root)

    def modal(self, modes=2, rho=7850.0, **options):
        return dh.ModalProblem(self.stiffness, self.solid.mass(rho), self.bcs, modes, **options)

    def static(self, load=1e6, point=(2, 0, 0), **options):
        u = fem.Function(self.solid.space)
        L = self.solid.traction(
            lambda x: np.isclose(x[0], 2), (0, 0, fem.Constant(self.mesh, load))
        )
        return dh.StaticProblem(
            self.stiffness, L, u, self.bcs, {"tip": dh.at(u[2], point)}, **options
        )


class Conductor:
    """A scalar model in 3-D, whose forms compile quickly, as every other kind of problem."""

    def __init__(self, degree=1):
        cells = np.array([8, 4, 4]) // degree
        mesh = create_box(WORLD, [(0, 0, 0), (2, 1, 0.6)], cells)
        V, self.u, self.v = arguments(mesh, degree)
        self.k, self.w, self.bcs = dh.IntervalField(mesh, 1, 2), fem.Function(V), hold(V)
        self.K = self.k * ufl.inner(ufl.grad(self.u), ufl.grad(self.v)) * ufl.dx
        self.M, self.load = self.u * self.v * ufl.dx, self.v * ufl.ds
        self.outputs = {"mean": self.w * ufl.dx}

    def static(self, wind=0.0, **options):
        a = self.K + fem.Constant(self.k.mesh, wind) * self.u.dx(0) * self.v * ufl.dx
        return dh.StaticProblem(a, self.load, self.w, self.bcs, self.outputs, **options)

    def modal(self, **options):
        return dh.ModalProblem(self.K, self.M, self.bcs, 1, **options)

    def nonlinear(self, **options):
        w = self.w
        F = self.k * (1 + w**2) * ufl.inner(ufl.grad(w), ufl.grad(self.v)) * ufl.dx - self.load
        w.x.array[:] = 0
        return dh.NonlinearProblem(F, w, self.bcs, self.outputs, **options)

    def transient(self, **options):
        span = {"duration": 1.0, "step": 0.25, "outputs": {"end": dh.at_time(self.w * ufl.dx, 1)}}
        given = self.K, self.M, self.w, self.bcs
        return dh.TransientProblem(*given, load=self.load, **span, **options)

    def harmonic(self, **options):
        given = {"load": self.load, "frequencies": [0.4], "outputs": self.outputs}
        damping = 0.01 * self.u * self.v * ufl.ds
        return dh.HarmonicProblem(
            self.K, self.M, self.w, self.bcs, damping=damping, **given, **options
        )

    def buckling(self, **options):
        geometric = -self.w * self.u * self.v * ufl.dx
        return dh.BucklingProblem(self.static(), geometric, modes=2, **options)


@pytest.fixture
def as_large(monkeypatch):
    def switch():
        monkeypatch.setattr(dofs, "LARGE", 0)
        monkeypatch.setattr(terms, "_LARGE", 0)
        monkeypatch.setattr(multigrid, "FACTOR_BYTES", 0)

    return switch


@pytest.mark.paired
@pytest.mark.parametrize("kind", [Block.modal, Block.static])
def test_multigrid_gives_the_direct_solvers_results(kind, as_large):
    block = Block()
    nominal, samples = solved(kind(block)), ends(dh.sample(kind(block), 12, method="full"))
    as_large()
    problem = kind(block)
    assert_allclose(solved(problem), nominal, rtol=1e-7)
    assert_allclose(ends(dh.sample(problem, 12, method="reduced")), samples, rtol=1e-4)
    assert "gamg" in problem.options.defaults.values()
    problem = kind(block, petsc_options={"pc_type": "cholesky"})
    problem.solve()
    assert not problem.options.defaults


OTHERS = [Conductor.nonlinear, Conductor.transient, Conductor.harmonic, Conductor.buckling]


@pytest.fixture
def linear_solvers(monkeypatch):
    """All of PETSc's that the package has set up since."""
    found, original = [], linear.set_defaults

    def set_defaults(ksp, factorisation):
        found.append(ksp)
        original(ksp, factorisation)

    for module in (linear, nonlinear):
        monkeypatch.setattr(module, "set_defaults", set_defaults)
    return found


def preconditioners(solvers):
    return {ksp.getPC().getType() for ksp in solvers}


def test_no_kind_of_problem_factorises(as_large, linear_solvers):
    model = Conductor()
    expected = [solved(kind(model)) for kind in OTHERS]
    as_large()
    linear_solvers.clear()
    for kind, values in zip(OTHERS, expected, strict=True):
        problem = kind(model)
        stiffness = Operator(model.K, problem.unknowns, "stiffness").assemble()
        LinearSolver(stiffness, problem.options, "cholesky")  # as reduced models do
        assert_allclose(solved(problem), values, rtol=1e-7)
        problem.study(None)
        assert_gradients(problem, 1e-2, rtol=1e-3)
        problem.reset()
    assert preconditioners(linear_solvers) == {"gamg"}


def test_hypre_takes_symmetric_scalar_models_of_higher_degree(as_large, linear_solvers):
    model = Conductor(degree=2)
    hypre = "hypre" if PETSc.Sys.hasExternalPackage("hypre") and not COMPLEX_BUILD else "gamg"
    expected = [solved(model.static()), solved(model.static(wind=1.0)), solved(model.modal())]
    as_large()
    for wind, values, name in zip((0.0, 1.0), expected, (hypre, "gamg"), strict=False):
        linear_solvers.clear()
        problem = model.static(wind)
        assert_allclose(solved(problem), values, rtol=1e-7)
        assert_gradients(problem, 1e-2, rtol=1e-3)
        problem.reset()
        assert preconditioners(linear_solvers) == {name}
    problem = model.modal()
    assert_allclose(solved(problem), expected[2], rtol=1e-6)
    assert problem.eigensolver.multigrid.getType() == hypre


def test_other_kinds_fall_back_and_obey_the_user(as_large, linear_solvers):
    model = Conductor()
    expected = [solved(kind(model)) for kind in OTHERS]
    as_large()
    for kind, values in zip(OTHERS, expected, strict=True):
        with pytest.warns(UserWarning, match="Multigrid failed.*direct solver is used"):
            found = solved(kind(model, petsc_options={"ksp_max_it": 1}))
        assert_allclose(found, values, rtol=1e-7)
        problem = kind(model, petsc_options={"pc_type": "lu"})
        assert_allclose(solved(problem), values, rtol=1e-7)
        assert not problem.options.defaults


@pytest.mark.serial
def test_many_steps_share_a_factorisation_that_is_small_enough(monkeypatch, linear_solvers):
    monkeypatch.setattr(dofs, "LARGE", 0)
    problem = Conductor().transient()
    problem.solve()
    assert preconditioners(linear_solvers) == {"cholesky"} and problem.options.defaults


@pytest.mark.serial
def test_a_large_nonlinear_model_needs_supports(as_large):
    as_large()
    model = Conductor()
    F = ufl.action(model.K, model.w) - model.v.dx(0) * ufl.dx  # a load that is in balance
    with pytest.raises(ValueError, match="lacks a support"):
        dh.NonlinearProblem(F, model.w, [], model.outputs).solve()


@pytest.mark.parametrize(("axes", "rigid"), [([], 6), ([0], 3)])
def test_a_free_structure(axes, rigid, as_large):
    block = Block()
    block.bcs = block.solid.pin(at_root, axes)
    expected = solved(block.modal(rigid + 2))
    assert np.sum(expected == 0) == rigid
    as_large()
    problem = block.modal(rigid + 2)
    for _ in range(2):
        assert_allclose(solved(problem), expected, rtol=1e-6)
    assert "gamg" in problem.options.defaults.values()
    assert not solved(block.modal(2)).any()
    with pytest.raises(ValueError, match="lacks a support"):
        block.static().solve()


@pytest.mark.paired
@pytest.mark.parametrize(
    ("kind", "key"), [(Block.modal, "eps_max_it"), (Block.static, "ksp_max_it")]
)
def test_where_multigrid_fails_the_direct_solver_takes_over(kind, key, as_large):
    block = Block()
    expected = solved(kind(block))
    as_large()
    with pytest.warns(UserWarning, match="Multigrid failed.*direct solver is used"):
        assert_allclose(solved(kind(block, petsc_options={key: 2})), expected, rtol=1e-9)


@pytest.mark.serial
@pytest.mark.parametrize("prefix", ["", "dh_static_"])
def test_command_line_options_override_the_choice(prefix, as_large):
    as_large()
    block, database = Block(), PETSc.Options(prefix)
    database["pc_type"] = "jacobi"
    try:
        for options, expected in [({}, "jacobi"), ({"pc_type": "lu"}, "lu")]:
            problem = block.static(petsc_options=options)
            problem.solve()
            assert problem.equations.solver.ksp.getPC().getType() == expected
    finally:
        del database["pc_type"]


@pytest.mark.paired
def test_a_checkpoint_knows_a_large_model_without_a_solve(folder, as_large):
    as_large()
    block, moved = Block(), Block()
    moved.bcs = moved.bcs + moved.solid.pin([(0.25, 0, 0)], [1])
    for kind, others in [
        (Block.modal, [block.modal(rho=7851.0), moved.modal()]),
        (Block.static, [block.static(1.001e6), block.static(point=(2, 1, 0)), moved.static()]),
    ]:
        path = folder / kind.__name__
        if WORLD.rank == 0:
            dh.sample(kind(Block(MPI.COMM_SELF)), 1, checkpoint=path)
        assert dh.sample(kind(block), 1, checkpoint=path).solves == 0
        for other in others:
            other.solve = None
            with pytest.raises(ValueError, match="model or parameter set differs"):
                dh.sample(other, 1, checkpoint=path)


@pytest.mark.serial
def test_element_matrices_keep_each_number_once():
    skew = np.random.default_rng(0).normal(size=(5, 4, 4))
    symmetric = skew @ skew.mT
    mass = np.kron(symmetric, np.eye(3))
    for matrices, block, count in ((symmetric, 1, 10), (symmetric, 2, 10), (mass, 3, 11)):
        kept = packed(matrices, block)
        assert kept.numbers.shape == (5, count)
        assert_allclose(kept[1:3], matrices[1:3], rtol=1e-14)
    assert packed(skew, 2) is skew
