import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_cube
from models import WORLD, arguments, at_root, ends, hold, line, solved, square, truss_solution
from numpy.testing import assert_allclose

import dolfinx_hybrid as dh
from dolfinx_hybrid.structures import KirchhoffPlate, PlaneFrame, SpaceFrame, line_mesh

CANTILEVER = np.array([1.87510407, 4.69409113, 7.85475744]) ** 2 / (2 * np.pi)


def everywhere(x):
    return np.ones(x.shape[1], dtype=bool)


# ωa²√(ρt/D) of square plates with ν = 0.3: Navier's solution, and converged Ritz values.
PLATES = [
    ({"supported": everywhere}, np.pi**2 * np.array([2, 5, 5, 8])),
    ({"clamped": everywhere}, [35.985, 73.394, 73.394, 108.22]),
    ({"clamped": at_root}, [3.4710, 8.5063, 21.285, 27.199]),
]


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize(("edges", "expected"), PLATES)
def test_square_plates(cell, edges, expected):
    plate = KirchhoffPlate(mesh := square(16, cell), **edges)
    E = dh.IntervalField(mesh, 12 * 0.91, 4 * 12 * 0.91)
    result = dh.bounds(
        dh.ModalProblem(plate.stiffness(E, 0.3, 1.0), plate.mass(1.0, 1.0), plate.bcs)
    )
    assert result.method == "monotone"
    assert_allclose(2 * np.pi * ends(result), np.outer([1, 2], expected), rtol=1e-3)


def test_one_cell_is_the_classical_beam_element():
    mesh, _ = line_mesh(WORLD, [(1, 1), (1.6, 1.8)], [(1, 0)])
    frame = PlaneFrame(mesh)
    forms = frame.stiffness(1.0, 1e4, 1.0), frame.mass(1.0, 1.0)
    found = solved(dh.ModalProblem(*forms, frame.clamp((1, 1)), modes=3))
    roots = 612 + 96 * np.sqrt(39) * np.array([-1, 1])
    assert_allclose((2 * np.pi * found) ** 2, [*roots, 3e4], rtol=1e-10)


def test_free_beam_on_a_fine_mesh():
    frame = PlaneFrame(line_mesh(WORLD, [(0, 0), (1, 0)], [(0, 1)], divisions=200)[0])
    found = solved(dh.ModalProblem(frame.stiffness(1.0, 1e5, 1.0), frame.mass(1.0, 1.0), modes=5))
    assert_allclose(2 * np.pi * found, np.square([0, 0, 0, 4.73004074, 7.85320462]), rtol=1e-6)


@pytest.mark.parametrize("tip", [(1, 0, 0), (0, 0, 1), (2 / 3, -1 / 3, 2 / 3)])
def test_space_cantilever_bends_both_ways_and_twists(tip):
    frame = SpaceFrame(line_mesh(WORLD, [(0, 0, 0), tip], [(0, 1)], divisions=40)[0])
    forms = frame.stiffness(1.0, 0.4, 1e4, 1.0, 4.0, 90.0), frame.mass(1.0, 1.0, Ip=1.0)
    found = solved(dh.ModalProblem(*forms, frame.clamp((0, 0, 0)), modes=4))
    assert_allclose(found, [CANTILEVER[0], 2 * CANTILEVER[0], 1.5, CANTILEVER[1]], rtol=1e-4)


@pytest.mark.parametrize(("up", "factor"), [((0, 0, 1), 1), ((1, 1, 0), 2)])
def test_section_orientation(up, factor):
    mesh, _ = line_mesh(WORLD, [(0, 0, 0), (1, 0, 0)], [(0, 1)], divisions=10)
    frame = SpaceFrame(mesh, up=fem.Constant(mesh, np.array(up, dtype=float)))
    forms = frame.stiffness(1.0, 1.0, 1e4, 1.0, 4.0, 1.0), frame.mass(1.0, 1.0)
    problem = dh.ModalProblem(*forms, frame.clamp((0, 0, 0)), modes=2)
    problem.solve()
    along_z = problem.mode_shapes[factor - 1].sub(0).collapse().x.array[2::3]
    assert max(WORLD.allgather(np.abs(along_z).max(initial=0))) == pytest.approx(2, rel=1e-4)


def test_a_joint_of_six_members():
    angles = np.arange(6) * np.pi / 3
    rim = np.column_stack([np.cos(angles), np.sin(angles)])
    mesh, tags = line_mesh(WORLD, [(0, 0), *rim], [(0, k + 1) for k in range(6)], divisions=12)
    frame, E = PlaneFrame(mesh), dh.IntervalField.by_tag(mesh, tags, 1.0, 4.0)
    forms = frame.stiffness(E, 1e7, 1.0), frame.mass(1.0, 1.0)
    result = dh.bounds(dh.ModalProblem(*forms, frame.clamp(rim), modes=6))
    # The hub turns as the pin of six propped beams, or rests between clamped ones.
    expected = np.square([3.92660231] + [4.73004074] * 5) / (2 * np.pi)
    assert_allclose(ends(result), np.outer([1, 2], expected), rtol=1e-4)


def test_faulty_structures():
    with pytest.raises(ValueError, match="numbered from 0 to 1"):
        line_mesh(WORLD, [(0, 0), (1, 0)], [(1, 2)])
    with pytest.raises(ValueError, match="no length"):
        line_mesh(WORLD, [(0, 0), (0, 0)], [(0, 1)])
    with pytest.raises(ValueError, match="no vertex at"):
        KirchhoffPlate(square(), supported=[(0.01, 0)])
    with pytest.raises(ValueError, match="holds nowhere"):
        KirchhoffPlate(square(), clamped=lambda x: x[0] > 2)


def outputs_of(model, stiffness, load, bcs, outputs):
    w = fem.Function(model.space)
    return solved(dh.StaticProblem(stiffness, load, w, bcs, outputs(w)))


def test_forces_in_a_tripod():
    nodes, members = [(0, 0, 0), (2, 0, 0), (0, 3, 0), (1, 1, 2)], [(0, 3), (3, 1), (2, 3)]
    truss = dh.structures.Truss(dh.structures.line_mesh(WORLD, nodes, members)[0])
    load = truss.loads([nodes[3], nodes[3]], [(1, 0, -5), (0, 2, 0)])
    found = outputs_of(
        truss,
        truss.stiffness(7.0, 0.1),
        load,
        truss.pin(nodes[:3]),
        lambda u: {"u": dh.at(u[2], nodes[3]), "N": dh.at(truss.force(u, 7.0, 0.1), (1.5, 0.5, 1))},
    )
    u, N = truss_solution(nodes, members, range(9), np.full(3, 0.7), [*[(0, 0, 0)] * 3, (1, 2, -5)])
    assert_allclose(found, [u[3, 2], N[1]])


@pytest.mark.parametrize("member", [(0, 1), (1, 0)])
def test_forces_and_moments_in_a_cantilever(member):
    mesh, _ = dh.structures.line_mesh(WORLD, [(0, 0), (2, 0)], [member], divisions=2)
    frame, sign = dh.structures.PlaneFrame(mesh), member[1] - member[0]
    load = frame.loads((2, 0), (5, 3)) + frame.couples((2, 0), 1.0)

    def outputs(w):
        forces = (
            frame.axial_force(w, 2.0, 3.0),
            frame.moment(w, 2.0, 4.0),
            frame.shear_force(w, 2.0, 4.0),
        )
        return {
            str(k): dh.at(x, (0.5, 0)) for k, x in enumerate([*forces, frame.displacement(w)[1]])
        }

    deflection = (3 * 0.25 * 5.5 / 6 + 0.25 / 2) / 8
    found = outputs_of(frame, frame.stiffness(2.0, 3.0, 4.0), load, frame.clamp((0, 0)), outputs)
    assert_allclose(found, [5, sign * 5.5, -3, deflection])


def test_moments_in_a_space_frame_under_a_line_load():
    mesh, _ = dh.structures.line_mesh(WORLD, [(0, 0, 0), (2, 0, 0), (2, 1, 0)], [(0, 1), (1, 2)])
    frame = dh.structures.SpaceFrame(mesh)
    arm = ufl.conditional(abs(frame.tangent[1]) > 0.5, 1.0, 0.0)

    def outputs(w):
        forces = [*frame.moments(w, 2, 1, 3, 4, 5), frame.shear_forces(w, 2, 3, 4)[0]]
        return {str(k): dh.at(x, (0, 0, 0)) for k, x in enumerate(forces)}

    forms = frame.stiffness(2, 1, 9, 3, 4, 5), frame.line_load((0, 0, -6 * arm))
    assert_allclose(
        outputs_of(frame, *forms, frame.clamp((0, 0, 0)), outputs), [-3, 12, 0, -6], atol=1e-10
    )


@pytest.mark.parametrize(
    ("kind", "stretch", "mises"),
    [("PlaneStress", 1, 1), ("PlaneStrain", 0.91, 0.79**0.5), ("Solid", 1, 1)],
)
def test_uniform_tension(kind, stretch, mises):
    mesh = create_unit_cube(WORLD, 1, 1, 2) if kind == "Solid" else square(2)
    body, axes = getattr(dh.structures, kind)(mesh), range(mesh.geometry.dim)
    bcs = [bc for i in axes for bc in body.pin(lambda x, i=i: np.isclose(x[i], 0), [i])]
    pull = body.traction(lambda x: np.isclose(x[0], 1), [5.0 * (i == 0) for i in axes])

    def outputs(u):
        return {"u": dh.at(u[0], (1, 0.3, 0)), "s": dh.maximum(body.von_mises(u, 10.0, 0.3))}

    assert_allclose(
        outputs_of(body, body.stiffness(10.0, 0.3), pull, bcs, outputs), [stretch / 2, 5 * mises]
    )


@pytest.mark.serial
def test_hundreds_of_uncertain_point_loads():
    mesh = line(300)
    V, u, v = arguments(mesh)
    x, w = np.linspace(0, 1, 301)[1:], fem.Function(V)
    load = dh.structures.point_loads(v, x[:, None], dh.IntervalVariable(mesh, -x, 2.0))
    problem = dh.StaticProblem(u.dx(0) * v.dx(0) * ufl.dx, load, w, hold(V), {"y": dh.at(w, 1)})
    assert_allclose(list(dh.bounds(problem)["y"].outer), [-x @ x, 2 * x.sum()])
