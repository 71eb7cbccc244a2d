"""Each demo is run as it stands, and its numbers are checked."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from dolfinx.fem.petsc import NonlinearProblem
from models import WORLD, ends, solved
from numpy import cos, exp, pi, sin
from numpy.testing import assert_allclose

import dolfinx_hybrid as dh

ROOT = Path(__file__).parents[1]


@pytest.mark.paired
def test_cantilever_plate(demo):
    """The data are Feng's (2019); the values are from a Ritz solution on the substitute outline."""
    run = demo("cantilever_plate")
    assert_allclose(ends(run["at_means"])[:, :2], [[0.8296, 3.8582], [0.8508, 3.9347]], rtol=2e-3)
    samples = ends(run["result"])[..., :2]
    assert run["result"].method == "reduced"
    assert_allclose(samples.mean(axis=1), [[0.8285, 3.8525], [0.8496, 3.9290]], rtol=5e-3)
    assert_allclose(samples.std(axis=1), [[0.0271, 0.1147], [0.0278, 0.1171]], rtol=0.08)
    WORLD.barrier()
    assert {"pbox.png", "modes.pvd", "worst_cases.pvd"} <= {p.name for p in Path().rglob("*")}

    def bump(height, wave):
        return exp(-height * (wave + 1.2))

    mesh, plate = run["mesh"], run["plate"]
    E = dh.IntervalField(
        mesh,
        lambda x: (
            71.5e9
            - 2e9 * bump(3.5, sin(pi * (x[0] / 2 + x[1] / 3.9)))
            + 2e9 * bump(1.5, sin(pi * (x[0] / 1.8 + x[1] / 4.2)))
        ),
        lambda x: (
            75e9
            + 2e9 * bump(3.5, sin(pi * (x[0] / 5 + x[1] / 4)))
            + 2e9 * bump(1.5, sin(pi * (x[0] / 2 + x[1] / 1.53)))
        ),
    )
    rho = dh.IntervalField(
        mesh,
        lambda x: (
            2700
            + 100 * bump(1.5, cos(pi * (x[0] - x[1]) / 3.64))
            - 100 * bump(3.5, cos(pi * (x[0] + x[1]) / 5.83))
        ),
        lambda x: (
            2800
            + 100 * bump(1.5, cos(pi * (x[0] - x[1]) / 5.64))
            + 100 * bump(2.5, cos(pi * (x[0] + x[1]) / 6.83))
        ),
    )
    problem = dh.ModalProblem(plate.stiffness(E, 0.3, 0.198), plate.mass(rho, 0.198), plate.bcs)
    expected = [[0.8290, 3.8531, 8.5428, 10.138], [0.8715, 4.0624, 9.0277, 10.663]]
    assert_allclose(ends(dh.bounds(problem)), expected, rtol=2e-3)


@pytest.mark.serial
def test_i_section_cantilever(demo):
    found = ends(demo("i_section_cantilever")["result"])
    assert_allclose(found, [[238.211, 1492.649], [248.098, 1554.722]], rtol=1e-4)  # Feng (2019)
    assert_allclose(found, [[238.211, 1492.666], [248.091, 1554.732]], rtol=2e-5)  # converged


@pytest.mark.serial
@pytest.mark.long
def test_l_shaped_plate(demo):
    found = ends(demo("l_shaped_plate")["result"])
    feng_2019 = np.array(
        [
            [32.836, 62.958, 114.393, 153.421, 156.995, 228.147],
            [34.834, 66.473, 121.211, 161.942, 165.310, 240.649],
        ]
    )
    bicubic = [
        [32.776, 62.919, 114.241, 152.904, 156.679, 227.657],
        [34.772, 66.431, 121.056, 161.402, 164.968, 240.143],
    ]
    assert_allclose(found, feng_2019, rtol=5e-3)
    assert_allclose(found, bicubic, rtol=1e-3)
    assert_allclose(found[1] / found[0], feng_2019[1] / feng_2019[0], rtol=2e-4)


@pytest.mark.serial
def test_arch_bridge(demo):
    """The geometry is a substitute, so the checks are full solves and the laws of scaling."""
    run = demo("arch_bridge")
    result, problem = run["result"], run["problem"]
    found = ends(result)
    assert result.method == "reduced"
    assert_allclose(found.mean(axis=1), ends(dh.bounds(problem)), rtol=3e-3)
    # Four independent fields scatter less than one density would: 10 % / 2 / √4.
    assert np.all(found.std(axis=1) / found.mean(axis=1) < 0.025)
    for i in (0, found[0, :, 0].argmin(), found[0, :, 2].argmax()):
        result.realize("f1", "lower", i)
        assert_allclose(found[0, i], solved(problem), rtol=1e-4)


@pytest.mark.serial
@pytest.mark.long
def test_elastic_block(demo):
    result = demo("elastic_block")["result"]
    beam = 1.87510407**2 / (2 * pi * 2**2) * np.sqrt(210e9 * 0.1**2 / 12 / np.array([8000, 7700]))
    assert_allclose(list(result["f1"].mean), beam, rtol=0.01)
    assert_allclose(list(result["f2"].mean), 2 * beam, rtol=0.01)


def test_six_bar_truss(demo):
    """The exact ranges are over all vertices. The enclosure is from R. Mullen's interval_hybrid."""
    result = demo("six_bar_truss")["result"]
    exact = [
        [2.2954655036, 7.8584558824, 1.2867647059, 5.4967861957],
        [2.7160477593, 9.0401785714, 1.5329978625, 6.3987823490],
    ]
    published = [
        (2.2825612562, 2.7174387438),
        (7.8327225800, 9.0422774200),
        (1.2786107006, 1.5338892994),
        (5.4738259208, 6.4011740792),
    ]
    assert_allclose(1e5 * ends(result)[:, :4], exact, rtol=1e-8)
    for bound, (lower, upper) in zip(result.values(), published, strict=False):
        assert lower < 1e5 * bound.outer.lower < 1e5 * bound.outer.upper < upper


@pytest.mark.serial
@pytest.mark.long
def test_plate_in_tension(demo):
    """The values are from an independent adjoint search on the substitute geometry."""
    run = demo("plate_in_tension")
    units, problem = [1e3, 1e-6], run["problem"]
    found, samples = ends(run["at_mean"]) * units, ends(run["result"]) * units
    assert_allclose(found, [[0.48212, 98.753], [0.51938, 101.333]], rtol=1e-4)
    assert_allclose(samples.mean(axis=1), [[0.492, 98.7], [0.531, 101.6]], rtol=0.02)
    assert_allclose(samples.std(axis=1), [[0.066, 5.7], [0.077, 5.9]], rtol=0.12)
    uniform = []
    for mean, end in itertools.product(run["mean"], (run["nu"].lower, run["nu"].upper)):
        run["E"].x.array[:], run["nu"].x.array[:] = mean, end.x.array
        uniform.append(problem.solve()["stress"] / 1e6)
    assert np.ptp(uniform) < 0.01 * np.ptp(found[:, 1])


@pytest.mark.serial
def test_elliptic_membrane(demo):
    run = demo("elliptic_membrane")
    assert_allclose(run["nominal"]["stress"], 92.7e6, rtol=3e-3)  # NAFEMS LE1
    ux = run["result"]["ux"]
    assert dh.Interval(run["nominal"]["ux"] / 0.98, run["nominal"]["ux"] / 1.02) in dh.Interval(*ux)
    assert ux.gap < 0.01


def moments_of(result):
    return np.array([[*item.mean, *item.std] for item in result.values()])


@pytest.mark.serial
@pytest.mark.long
def test_stepped_cantilever(demo):
    run = demo("stepped_cantilever")
    feng_2019 = [
        [[2.904, 7.019, 0.4357, 1.053], [12.69, 30.67, 1.904, 4.600]],
        [[2.716, 7.265, 0.2716, 0.7265], [11.87, 31.74, 0.8408, 2.249]],
        [[2.904, 7.019, 0.4357, 1.053], [15.81, 25.37, 2.914, 4.165]],
    ]
    closed_form = [
        [[2.90443, 7.01890, 0.435665, 1.05284], [12.6911, 30.6696, 1.90367, 4.60043]],
        [[2.74366, 7.33951, 0.283221, 0.757639], [11.9886, 32.0705, 0.876845, 2.34563]],
        [[2.90443, 7.01890, 0.435665, 1.05284], [16.0603, 25.6204, 3.00369, 4.24120]],
    ]
    assert_allclose([moments_of(x) for x in run["first_order"]], feng_2019, rtol=5e-4)
    assert_allclose([moments_of(x) for x in run["exact"]], closed_form, rtol=1e-4)


@pytest.mark.serial
@pytest.mark.long
def test_truss_bridge(demo):
    """As in the next four tests, the values are from an independent model of the substitute."""
    expected = [
        [-5.3200, -4.2872, 0.47963, 0.59449],
        [81.389, 99.908, 8.4195, 10.333],
        [-3366.6, -2669.8, 40.162, 49.529],
    ]
    assert_allclose(moments_of(demo("truss_bridge")["result"]), expected, rtol=1e-3)


@pytest.mark.serial
@pytest.mark.long
def test_multi_storey_frame(demo):
    run = demo("multi_storey_frame")
    assert_allclose(
        moments_of(run["random"])[:, ::2], [[14.657, 1.8503], [16.911, 1.7693]], rtol=1e-3
    )
    hybrid = moments_of(run["hybrid"])
    assert_allclose(hybrid[:, 2:], 0.06 * hybrid[:, :2], rtol=1e-6)  # only E is random
    assert np.all(hybrid[:, 1] > 1.1 / 0.94 * np.array([14.657, 16.911]))


@pytest.mark.serial
def test_portal_frame(demo):
    assert_allclose(
        moments_of(demo("portal_frame")["first"])[0, :2], [216.4000, 239.1649], rtol=1e-5
    )


@pytest.mark.serial
def test_crane_tower(demo):
    run = demo("crane_tower")
    mean = 44.94273 / np.array([1.05, 0.95])
    assert_allclose(moments_of(run["result"])[0], [*mean, *(0.05 * 2**0.5 * mean)], rtol=1e-6)
    ratio = 60 / mean[::-1]  # failure is F > ratio · E, which is linear in both
    assert_allclose(list(run["risk"].index), (ratio - 1) / (0.05 * np.hypot(1, ratio)), atol=0.04)


@pytest.mark.serial
@pytest.mark.long
def test_eleven_bar_truss(demo):
    run = demo("eleven_bar_truss")
    indices, expected = list(run["formula"].components.values()), [1.34176e-3, 1.12742e-2]
    assert_allclose([*indices[1], *indices[10]], [2.28287, 3.00282, 5.13060, 5.59506], rtol=1e-4)
    assert_allclose(list(run["formula"].probability), expected, rtol=1e-4)
    assert_allclose(list(run["sampled"].probability), expected, rtol=3 * run["sampled"].cov)


@pytest.mark.serial
@pytest.mark.long
def test_three_mass_chain(demo):
    """The values are from 262,144 Sobol samples of a solution that is exact in time."""
    run = demo("three_mass_chain")
    for result, expected in zip(run["direct"], (0.0879, 0.2815, 0.3862), strict=True):
        assert abs(result.probability.upper - expected) < 0.003 + 3 * result.errors[1]
    assert_allclose(list(run["cheap"].probability), 0.2815, rtol=0.12)
    assert_allclose(solved(run["chain"](0.05)), 0.0794917, rtol=5e-4)


@pytest.mark.serial
def test_ten_bar_truss(demo):
    item = demo("ten_bar_truss")["result"]["sag"]
    assert_allclose(list(item.mean), [0.92531e-2, 2.71451e-2], rtol=1e-3)
    assert_allclose(list(item.variance), [0.51161e-7, 4.36619e-7], rtol=0.04)  # Li and Chang
    assert_allclose(list(item.pbox.quantile(0.95)), [0.9631e-2, 2.8251e-2], rtol=5e-3)


@pytest.mark.serial
def test_duffing_oscillator(demo):
    """The values are from 21 frequencies at both ends of the amplitude."""
    item = demo("duffing_oscillator")["result"]["peak"]
    assert_allclose(list(item.mean), [1.5389e-2, 1.8844e-2], rtol=2e-3)
    assert_allclose(list(item.variance), [0.896e-5, 1.541e-5], rtol=0.02)
    assert 0.92 < item.mean_at["upper"]["w"] < 1.04 < item.std_at["lower"]["w"] < 1.09
    assert_allclose(list(item.pbox.cdf(0.02)), [0.658, 0.946], atol=0.01)


@pytest.mark.paired
@pytest.mark.long
def test_acoustic_sphere(demo):
    """Outside a whole sphere, p = (cF/r) ∫ exp(−c(τ − s)) sin²(πs/2) ds, with τ = t − (r − 1)/c."""
    run = demo("acoustic_sphere")
    assert run["stand_in"].error["peak"] < 0.1
    assert_allclose(run["stand_in"].solve()["peak"], run["nominal"], rtol=0.01)
    radii = np.r_[np.zeros(8), np.linspace(1, 2.2, 13)]
    shell = run["ball"](radii, (False, False, False), lambda level, x: level >= 8)
    assert_allclose(solved(run["acoustics"](shell, 2.2, False, (2, 0, 0))), 0.271909, rtol=0.01)


@pytest.mark.serial
def test_truss_in_wind(demo):
    """c0 is that of Muscolino et al. (2014). The rest is from an independent model and its IRSE."""
    run = demo("truss_in_wind")
    assert_allclose(run["c0"], 3.517897, atol=5e-7, rtol=0)
    vertices = [
        [2.72201e-4, 6.9268e-8, 1.2526e-5, 8.00289e-4, 5.5654e-7, 1.0936e-4],
        [2.93359e-4, 8.0521e-8, 1.3958e-5, 8.40826e-4, 6.1530e-7, 1.1646e-4],
    ]
    series = [
        [2.71980e-4, 6.9030e-8, 1.2437e-5, 7.99953e-4, 5.5541e-7, 1.0864e-4],
        [2.93103e-4, 8.0259e-8, 1.3878e-5, 8.40431e-4, 6.1419e-7, 1.1602e-4],
    ]
    for result, expected in ((run["attained"], vertices), (run["series"], series)):
        assert_allclose(ends(result), expected, rtol=1e-3)
        assert_allclose(ends(result)[:, ::3], np.array(expected)[:, ::3], rtol=1e-5)
    passage, mean, std = run["passage"], 2.822836e-4, 7.45218e-8**0.5
    assert_allclose(
        [*passage.reliability, *passage.at(mean + 4 * std)],
        [0.3362, 0.7130, 0.8221, 0.9569],
        atol=3e-3,
    )
    assert_allclose(list(run["first_order"].reliability), [0.3477, 0.7363], atol=3e-3)
    assert_allclose((np.array([*passage.fractile(0.95)]) - mean) / std, [3.9651, 4.3502], atol=3e-3)
    governing = [11.85, 8.64, 11.46, 1.69, 0.74, 1.32, 0.05, 0.07, 0.03]
    assert_allclose(passage.importance["bar"][:9], governing, atol=0.02)


@pytest.mark.serial
@pytest.mark.long
def test_plate_under_noise(demo):
    """Only the first mode lies below the cut-off, and its variance has a closed form."""
    run = demo("plate_under_noise")
    squares = 4 * pi**4 * np.array([74e9, 66e9]) * 0.005**2 / (12 * 0.91 * 2700)
    gain = 16 / (pi**2 * 2700 * 0.005)
    assert_allclose(
        list(run["result"]["middle.variance"]), 10 * pi * gain**2 / (12 * squares), rtol=0.01
    )
    assert_allclose(run["envelope"]["middle@24"].upper, gain / (6 * 48 * pi), rtol=0.01)


def beam_peak(moduli, densities, step):
    """The mast in Hermite elements from its foot up, by the implicit midpoint rule."""
    h, size = 6 / len(moduli), 2 * len(moduli) + 2
    bending = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    inertia = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    K, M, load = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
    for cell, (E, rho) in enumerate(zip(moduli, densities, strict=True)):
        at = slice(2 * cell, 2 * cell + 4)
        K[at, at] += E * 0.4**4 / 12 / h**3 * bending
        M[at, at] += rho * 0.4**2 * h / 420 * inertia
        load[at] += 40e3 * h / 12 * np.array([6, 1, 6, -1])
    K, M, load = K[2:, 2:], M[2:, 2:], load[2:]
    inverse = np.linalg.inv(2 / step**2 * M + (2 * M + 2e-4 * K) / step + K / 2)
    u, v, peak = 0 * load, 0 * load, 0
    for time in np.arange(step / 2, 0.16, step):
        move = inverse @ ((1 - time / 0.02) * exp(-time / 0.02) * load - K @ u + 2 / step * M @ v)
        u, v = u + move, 2 / step * move - v
        peak = max(peak, 1e3 * abs(u[-2]))
    return peak


@pytest.mark.serial
def test_mast_under_blast(demo):
    run = demo("mast_under_blast")
    (box,), E, rho = run["result"].values(), run["E"], run["rho"]
    upwards = E.function_space.tabulate_dof_coordinates()[:, 1].argsort()

    def peak(density, step=2e-3):
        return beam_peak(E.x.array[upwards], density.x.array[upwards], step)

    for index in (box.lower.argmin(), box.upper.argmax()):
        for side in ("lower", "upper"):
            run["result"].realize(box.name, side, index)
            assert_allclose(getattr(box, side)[index], peak(rho), rtol=1e-4)
            assert_allclose(getattr(box, side)[index], peak(rho, step=1e-4), rtol=0.015)
        assert box.lower[index] < 1.0001 * peak(rho.upper)
        assert box.upper[index] > 0.9999 * peak(rho.lower)
    assert Path("output/mast_under_blast/pbox.png").exists()


@pytest.mark.paired
def test_bracket(demo, monkeypatch):
    monkeypatch.setattr("sys.argv", ["bracket.py", "--samples", "64", "--ranks-per-model", "1"])
    run = demo("bracket")
    found = ends(run["result"])
    assert_allclose(found[1] / found[0], np.sqrt(8000 / 7700))
    run["result"].realize("f1", "lower", 5)
    assert_allclose(found[0, 5], solved(run["problem"]), rtol=1e-3)


@pytest.mark.serial
def test_rubber_block(demo):
    """The reference is DOLFINx's own Newton solver on the same residual."""
    run = demo("rubber_block")
    u, options = run["u"], {"ksp_type": "preonly", "pc_type": "lu", "snes_rtol": 1e-10}
    plain = NonlinearProblem(
        run["residual"], u, bcs=[run["bc"]], petsc_options=options, petsc_options_prefix="plain_"
    )
    at_end = np.isclose(run["V"].tabulate_dof_coordinates(), [0.1, 0.02, 0.02]).all(axis=1)
    for pull, found in zip((0.9e6, 1.1e6), run["at_means"]["stretch"], strict=True):
        run["pull"].value = pull
        plain.solve()
        assert_allclose(u.x.array[::3][at_end], found, rtol=1e-7)


PAGES = [
    page
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    if "```python" in page.read_text()
]


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
@pytest.mark.serial
def test_the_examples_in_the_docs_print_their_tables(page, folder, monkeypatch, capsys):
    """A page's examples go on from the README's."""
    monkeypatch.chdir(folder)
    text = "".join(p.read_text() for p in dict.fromkeys([ROOT / "README.md", page]))
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    assert "full solves" in capsys.readouterr().out
