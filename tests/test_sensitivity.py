"""Sobol indices, pinching, and where to measure."""

import xml.etree.ElementTree as xml

import numpy as np
import pytest
from models import WORLD, line, rod
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh


@pytest.mark.serial
@pytest.mark.parametrize("rule", ["sobol", "halton", "latin_hypercube", "random"])
def test_ishigami(rule):
    def ishigami(a, b, c):
        return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)

    inputs = dict.fromkeys("abc", stats.uniform(-np.pi, 2 * np.pi))
    item = dh.sensitivity(dh.FunctionProblem(ishigami, inputs, True), 2**15, rule=rule)["value"]
    assert_allclose(list(item.first.values()), [0.3139, 0.4424, 0], atol=0.02)
    assert_allclose(list(item.total.values()), [0.5576, 0.4424, 0.2437], atol=0.02)


def test_a_field_counts_as_one_and_the_map_shows_where_to_measure(folder):
    mesh = line(4)
    soft = dh.RandomField(mesh, 1, 0.1, dh.Exponential(1e9), terms=1, name="soft")
    give = dh.IntervalField(
        mesh, lambda x: 1 - 0.4 * (x[0] > 0.5), lambda x: 1 + 0.4 * (x[0] > 0.5), name="$give"
    )
    F = dh.RandomVariable(mesh, stats.norm(1, 0.2), name="F")
    extra = dh.IntervalVariable(mesh, -0.3, 0.3, name="extra")
    result = dh.sensitivity(rod(mesh, 1 / (soft * (give + extra)), F), 1024)
    item, variance = result["tip"], 1.01 * 1.04 - 1
    assert_allclose(
        [item.first["soft"], item.total["F"]], [0.01 / variance, 0.0404 / variance], atol=0.01
    )
    assert_allclose([item.pinching["$give"], item.pinching["extra"]], [0.4, 0.6], rtol=1e-3)
    assert len(result.plot(folder / f"bars{WORLD.rank}.png").axes[0].patches) == 6
    result.write(folder / "map.pvd")
    WORLD.barrier()
    arrays = (a for piece in folder.glob("*.vtu") for a in xml.parse(piece).iter("DataArray"))
    shown = {
        round(float(x), 1)
        for a in arrays
        if "measuring" in a.get("Name", "")
        for x in (a.text or "").split()
    }
    assert shown == {0, 0.8}
