"""The solvers of large models, tried on a small one against the direct solver."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import CellType, create_box
from models import (
    WORLD,
    at_root,
    ends,
    solved,
)
from numpy.testing import assert_allclose
from petsc4py import PETSc

import dolfinx_hybrid as dh
from dolfinx_hybrid.assembly import dofs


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


@pytest.fixture
def as_large(monkeypatch):
    return lambda: monkeypatch.setattr(dofs, "LARGE", 0)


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
