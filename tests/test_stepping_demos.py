"""The demos of time loops are run as they stand, and their numbers are checked."""

from pathlib import Path

import numpy as np
import pytest
from models import ends
from numpy.testing import assert_allclose

pytestmark = pytest.mark.serial


def test_heat_in_a_wall(demo):
    """Fourier's series, with the implicit step's factor in place of each mode's exponential."""
    run = demo("heat_in_a_wall")
    result, odd = run["result"], np.arange(1, 200, 2)
    assert result.method == "reduced"
    for index in (0, ends(result)[1, :, -1].argmax()):
        for side, capacity in enumerate((2.4e6, 2.0e6)):
            result.realize("back (°C)@4", "upper", index)
            rates = float(run["k"].value.real) / capacity * (odd * np.pi / 0.3) ** 2
            left = (1 + 240 * rates) ** -np.arange(15, 61, 15)[:, None]
            exact = 600 - 580 * left @ (4 / np.pi / odd * (-1) ** (odd // 2))
            assert_allclose(ends(result)[side, index], exact, rtol=2e-4)
    assert Path("output/heat_in_a_wall/back.png").exists()


@pytest.mark.long
def test_elastoplastic_cycle(demo):
    """The tie is statically determinate, and each cell hardens up to its greatest stress."""
    found = ends(demo("elastoplastic_cycle")["result"])
    stress = 38e3 / (100 + 40 * (np.arange(16) + 0.5) / 16)
    assert_allclose(found[:, 0], 100 * np.mean((stress - [[275], [235]]).clip(0) / 20e3, axis=1))
    assert Path("output/elastoplastic_cycle/loops.png").exists()
