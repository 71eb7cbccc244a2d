"""Groups of ranks that share out the work."""

from mpi4py import MPI

import pytest
from models import (
    WORLD,
    ends,
    hybrid,
    launched,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dolfinx_hybrid as dh


@pytest.fixture(scope="module")
def ensemble():
    return dh.Ensemble(WORLD, ranks_per_model=1)


@pytest.mark.parametrize(("samples", "kind"), [(1, "modal"), (40, "static"), (40, "modal")])
def test_an_ensemble_gives_the_results_of_one_rank(ensemble, samples, kind):
    for method in ("full", "auto"):
        shared = dh.sample(
            hybrid(ensemble.model_comm, kind=kind), samples, method=method, ensemble=ensemble
        )
        alone = dh.sample(hybrid(MPI.COMM_SELF, kind=kind), samples, method=method)
        assert_allclose(ends(shared), ends(alone), rtol=1e-9)
        assert shared.solves == alone.solves
        assert shared.timings["sampling"] > 0 == shared.timings["basis"] * (shared.method == "full")
        assert all(other == shared.timings for other in WORLD.allgather(shared.timings))


def test_every_analysis_that_samples_shares_its_calls(ensemble, folder):
    calls = []

    def f(x, a):
        calls.append(len(x))
        return x * (1 + a)

    analyses = [
        lambda p, **more: list(
            dh.reliability(p, dh.above("value", 3), "sampling", cov=0.3, **more).probability
        ),
        lambda p, **more: list(dh.moments(p, "sampling", points=2, **more)["value"].std),
        lambda p, **more: dh.sensitivity(p, 2048, **more)["value"].first["x"],
        lambda p, **more: dh.surrogate(p, dh.PolynomialChaos(2), 200, **more).y,
    ]
    for k, analysis in enumerate(analyses):
        found, counts, kept = [], [], {"ensemble": ensemble, "checkpoint": folder / str(k)}
        for more in ({}, kept, kept):
            found.append(
                analysis(
                    dh.FunctionProblem(f, {"x": stats.norm(), "a": dh.Interval(0, 0.1)}, True),
                    **more,
                )
            )
            counts.append(sum(calls))
            calls.clear()
        assert_array_equal(found[1:], [found[0]] * 2)
        assert counts[1] < counts[0] * (0.7 if WORLD.size > 1 else 1.1)
        assert counts[2] < counts[0] * 0.3


@pytest.mark.parametrize("when", [1, 5, 30])
def test_an_error_in_one_group_stops_all_with_its_cause(ensemble, when):
    calls = []

    def f(x):
        calls.append(x)
        if len(calls) == when and ensemble.group == ensemble.groups - 1:
            raise KeyError("the licence ran out")
        return x

    with pytest.raises(RuntimeError, match="the licence ran out"):
        dh.sample(dh.FunctionProblem(f, {"x": stats.norm()}), 200, ensemble=ensemble)


def test_bad_ensembles(ensemble):
    with pytest.raises(ValueError, match="does not divide"):
        dh.Ensemble(WORLD, 4)
    if WORLD.size > 1:
        with pytest.raises(ValueError, match=r"built on ensemble\.model_comm"):
            dh.sample(hybrid(WORLD), 4, ensemble=ensemble)


@pytest.mark.paired
def test_groups_share_the_nodes_of_a_search(ensemble):
    shared = dh.moments(hybrid(ensemble.model_comm), "chaos", tolerance=1e-3, ensemble=ensemble)
    alone = dh.moments(hybrid(MPI.COMM_SELF), "chaos", tolerance=1e-3)
    for name in alone:
        assert_allclose(list(shared[name].std), list(alone[name].std), rtol=1e-8)


def test_a_method_without_samples_says_so(ensemble):
    problem = dh.FunctionProblem(lambda x: x, {"x": stats.norm()})
    for result in (
        dh.moments(problem, ensemble=ensemble),
        dh.reliability(problem, dh.above("value", 2), "form", ensemble=ensemble),
    ):
        assert "takes no samples for an ensemble" in str(result)


GROUPS = """
groups = dh.Ensemble(WORLD, 2)
for kind in ("modal", "static"):
    problem = hybrid(groups.model_comm, kind=kind)
    dh.sample(problem, 20, ensemble=groups, checkpoint=kind).save(f"{kind}.npz")

def f(x):
    if WORLD.rank == 3 and x > 1:
        raise KeyError("licence")
    return x

import scipy.stats
try:
    dh.sample(dh.FunctionProblem(f, {"x": scipy.stats.norm()}), 100, ensemble=groups)
except RuntimeError as error:
    print("stopped" * ("licence" in str(error)))
"""


@pytest.mark.serial
@pytest.mark.long
def test_two_groups_of_two_ranks_with_an_empty_compiler_cache(tmp_path):
    job = launched(4, GROUPS, tmp_path, XDG_CACHE_HOME=str(tmp_path), PETSC_OPTIONS="-log_view")
    printed = job.communicate()[0]
    assert (job.returncode, printed.count("stopped")) == (0, 4)
    for stage in ("expansion", "search", "basis", "sampling", "checks"):
        assert f"hybrid {stage}" in printed
    for kind in ("modal", "static"):
        expected = ends(dh.sample(hybrid(WORLD, kind=kind), 20))
        assert_allclose(ends(dh.load(tmp_path / f"{kind}.npz")), expected, rtol=1e-9)
        resumed = dh.sample(hybrid(WORLD, kind=kind), 20, checkpoint=tmp_path / kind)
        assert_allclose(ends(resumed), expected, rtol=1e-9)
        assert resumed.solves <= 2
