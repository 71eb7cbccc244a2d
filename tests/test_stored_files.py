"""Files of every format version open whole. Most are of y = x + a, with a in [0, 1]."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from models import (
    WORLD,
    ends,
    hybrid,
)
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh

FILES = Path(__file__).parent / "files"
pytestmark = pytest.mark.serial


def test_results_of_version_1():
    found = {path.stem[:-2]: dh.load(path) for path in FILES.glob("*_1.npz")}
    assert found["samples"]["y"].mean.width == pytest.approx(1)
    assert_allclose([*found["bounds"]["tip"], *found["bounds"]["tip"].outer], [0.5, 1, 0.5, 1])
    assert_allclose([*found["moments"]["y"].mean, *found["moments"]["y"].std], [0, 1, 1, 1])
    assert_allclose(list(found["distributions"]["y"].cdf(0)), stats.norm.cdf([-1, 0]), atol=0.01)
    assert_allclose(list(found["reliability"].index), [2, 3])
    assert found["sensitivities"]["y"].pinching == {"a": 1}
    # Rice's formula, for one mass with k = c = 1 under white noise of level 2.
    least = np.exp(-10 / (2 * np.pi) * np.exp(-(6**2) / (2 * np.pi)))
    assert found["first_passage"].reliability.lower == pytest.approx(least, rel=1e-6)


def test_a_result_of_version_3():
    """The mean over 10 cells of a field with 3 terms."""
    x = np.arange(10) / 10
    sizes, modes = np.linalg.eigh(np.exp(-abs(x[:, None] - x) / 0.5))
    variances, found = sizes * modes.mean(axis=0) ** 2, dh.load(FILES / "moments_3.npz")
    kept, lost = variances[-3:].sum() ** 0.5, variances[:-3].sum() ** 0.5
    assert found["value"].std.upper == pytest.approx(kept)
    assert found.truncation == pytest.approx({"value": lost / kept}, rel=0.05)  # an estimate
    assert dh.load(FILES / "moments_1.npz").truncation == {}


def test_a_checkpoint_of_version_1(tmp_path):
    path = shutil.copy(FILES / "checkpoint_1.bin", tmp_path)
    problem = dh.FunctionProblem(lambda x: x**3, {"x": stats.norm()})
    resumed = dh.sample(problem, 12, rule="random", checkpoint=path)
    assert resumed.solves == 0
    assert_allclose(resumed["value"].lower, np.random.default_rng(0).standard_normal(12) ** 3)


@pytest.mark.parametrize(("version", "solves"), [(1, 4), (2, 1)])
def test_the_checkpoint_of_a_reduced_run(version, solves, tmp_path):
    shutil.copytree(FILES, tmp_path, dirs_exist_ok=True)
    problem, path = hybrid(WORLD), tmp_path / f"checkpoint_reduced_{version}.bin"
    before = path.read_bytes()
    resumed = dh.sample(problem, 12, checkpoint=path)
    assert resumed.solves == solves
    assert resumed["f1"].lower[5].tobytes() in before  # it was read, and not computed
    assert_allclose(ends(resumed), ends(dh.sample(problem, 12, method="full")), rtol=1e-4)


def test_files_with_unsolved_samples(tmp_path):
    """A result of version 2 and a checkpoint of version 3, of √x."""
    x = np.random.default_rng(0).standard_normal(12)
    problem = dh.FunctionProblem(lambda x: np.sqrt(x), {"x": stats.norm()})
    path = shutil.copy(FILES / "checkpoint_3.bin", tmp_path)
    resumed = dh.sample(problem, 12, rule="random", checkpoint=path, unsolved="widen")
    assert resumed.solves == 0
    for found in (resumed, dh.load(FILES / "samples_2.npz")):
        assert found.unsolved == np.flatnonzero(x < 0).tolist() and found.parameters == ("x",)
        assert_allclose(found["value"].upper, np.where(x < 0, np.inf, np.sqrt(abs(x))))


def test_a_checkpoint_of_version_3_knows_its_model(tmp_path):
    shutil.copytree(FILES, tmp_path, dirs_exist_ok=True)
    problem, path = hybrid(WORLD, kind="static"), tmp_path / "checkpoint_static_3.bin"
    resumed = dh.sample(problem, 4, checkpoint=path)
    assert resumed.solves == 0
    assert_allclose(ends(resumed), ends(dh.sample(problem, 4)))


@pytest.mark.parametrize(("version", "method"), [(3, "full"), (4, "reduced")])
def test_the_checkpoint_of_a_transient_keeps_its_route(version, method, tmp_path):
    shutil.copytree(FILES, tmp_path, dirs_exist_ok=True)
    problem, path = (
        hybrid(WORLD, kind="transient"),
        tmp_path / f"checkpoint_transient_{version}.bin",
    )
    before = path.read_bytes()
    resumed = dh.sample(problem, 12, checkpoint=path)
    assert (resumed.method, resumed.solves) == (method, 0)
    assert resumed["tip"].lower[5].tobytes() in before
    assert_allclose(ends(resumed), ends(dh.sample(problem, 12, method="full")), rtol=1e-4)
