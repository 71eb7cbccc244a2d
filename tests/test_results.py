import csv
import json
import resource
import subprocess
import sys
import xml.etree.ElementTree as xml

import numpy as np
import pytest
from models import WORLD, bar, ends, line, square
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dolfinx_hybrid as dh
from dolfinx_hybrid.results.pbox import Samples


def quantiles(distribution, n=2000):
    return distribution.ppf((np.arange(n) + 0.5) / n)


def samples_of(name="y"):
    x = quantiles(stats.norm(5, 1), 200)
    outputs = {name: dh.PBox(name, x, x + 1, 1e-5)}
    return Samples(outputs=outputs, method="full", solves=3, samples=200, seed=7, rule="sobol")


@pytest.mark.serial
class TestPlainValues:
    def test_interval(self):
        interval = dh.Interval(1, 4)
        assert (tuple(interval), interval.midpoint, interval.radius) == ((1, 4), 2.5, 1.5)
        assert 2 in interval
        assert dh.Interval(0, 2) not in interval
        for ends_given in [(2, 1), (np.nan, 1)]:
            with pytest.raises(ValueError, match=r"exceeds|NaN"):
                dh.Interval(*ends_given)

    def test_the_lower_variable_gives_the_upper_cdf(self):
        box = dh.PBox("y", np.array([1.0, 2, 3, 4]), np.array([2.0, 4, 6, 8]))
        assert box.cdf(3.0) == dh.Interval(0.25, 0.75)
        assert box.mean == box.quantile(0.5) == dh.Interval(2.5, 5)
        assert box.cdf(0, confidence=0.95).upper == pytest.approx(1 - 0.025**0.25)
        assert box.quantile(0.99, confidence=0.95).upper == np.inf

    def test_density(self):
        x = quantiles(stats.norm(5, 1))
        assert_allclose(dh.PBox("y", x, x + 1).density([5]), [[0.3989], [0.2420]], rtol=0.03)

    FAMILIES = (
        ("normal", stats.norm(1, 2)),
        ("lognormal", stats.lognorm(0.6)),
        ("gamma", stats.gamma(3)),
        ("gumbel", stats.gumbel_r(-1, 2)),
        ("logistic", stats.logistic(1, 2)),
        ("log-logistic", stats.fisk(4)),
        ("weibull", stats.weibull_min(5)),
        ("rayleigh", stats.rayleigh()),
    )

    @pytest.mark.parametrize("unit", [1e-9, 1e9])
    @pytest.mark.parametrize(("family", "distribution"), FAMILIES)
    def test_each_family_is_recognised_in_any_unit(self, family, distribution, unit):
        x = unit * quantiles(distribution)
        fits = dh.PBox("y", x, x).fit()
        assert (len(fits.lower), fits.upper[0].family) == (8, family)
        assert fits.lower[0].distribution.std() == pytest.approx(
            unit * distribution.std(), rel=0.01
        )

    def test_statistics_of_a_fit(self):
        x = np.array([-1.0, 1.0])
        normal = next(fit for fit in dh.PBox("y", x, x).fit("ks").lower if fit.family == "normal")
        low, high = stats.norm.cdf(x)
        assert normal.aic == pytest.approx(4 + 2 * (1 + np.log(2 * np.pi)))
        assert normal.ks == pytest.approx(0.5 - low)
        assert normal.ad == pytest.approx(-2 - np.log(low) - 3 * np.log(high))

    def test_names_stay_text(self, tmp_path):
        result = samples_of("=1+$\\oops{$")
        result.to_csv(tmp_path / "table.csv")
        (row,) = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
        assert row["output"] == "'=1+$\\oops{$"
        assert float(row["mean upper"]) == pytest.approx(6)
        for kind in ("cdf", "pdf"):
            assert len(result.plot(tmp_path / "figure.png", kind=kind).axes[0].lines) == 2

    def test_damaged_foreign_and_newer_files(self, tmp_path):
        path = tmp_path / "result.npz"
        samples_of().save(path)
        whole = path.read_bytes()
        for damaged in (b"", b"text", whole[:-40], whole[:900] + b"\0" * 50 + whole[950:]):
            path.write_bytes(damaged)
            with pytest.raises(ValueError, match="damaged"):
                dh.load(path)
        np.savez(path, header=np.array([{}], dtype=object))
        with pytest.raises(ValueError, match="damaged"):
            dh.load(path)
        header = json.dumps({"format": "dolfinx_hybrid result", "version": 99})
        np.savez(path, header=np.frombuffer(header.encode(), np.uint8))
        with pytest.raises(ValueError, match="version 99, newer"):
            dh.load(path)

    def test_without_dolfinx_results_open_and_the_rest_says_how_to_get_it(self, tmp_path):
        samples_of().save(tmp_path / "result")
        script = (
            "import sys; sys.modules.update(dict.fromkeys(['dolfinx', 'mpi4py', 'ufl']));"
            "import dolfinx_hybrid as dh; print(dh.load('result')['y'].mean); dh.IntervalField"
        )
        run = subprocess.run(
            [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
        )
        assert run.stdout == "Interval(5, 6)\n"
        assert "pip install 'dolfinx-hybrid[binary]'" in run.stderr

    def test_the_installation_checks_itself(self):
        run = subprocess.run(
            [sys.executable, "-m", "dolfinx_hybrid"], capture_output=True, text=True
        )
        assert (run.returncode, run.stdout.count("works")) == (0, 2)

    def test_the_package_works_as_a_first_import(self):
        script = "import dolfinx_hybrid as dh, dolfinx; [getattr(dh, name) for name in dh.__all__]"
        assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_results_survive_a_file(folder):
    mesh = line(2)
    problem = bar(
        mesh, dh.RandomVariable(mesh, stats.uniform(1, 1)), dh.IntervalField(mesh, 1, 2), 2
    )
    for result in (dh.bounds(problem), dh.sample(problem, 12)):
        result.save(folder / "result")
        loaded = dh.load(folder / "result")
        WORLD.barrier()
        assert str(loaded) == str(result)
        assert_array_equal(ends(loaded), ends(result))
    with pytest.raises(RuntimeError, match="no model"):
        loaded.realize("f1", "lower", 0)
    with pytest.raises(KeyError, match="f1, f2"):
        result["f3"]


def test_worst_cases_for_paraview(folder):
    mesh = line(2)
    result = dh.bounds(bar(mesh, dh.IntervalField(mesh, 1, 2, name='<E & "co">'), 1.0, modes=1))
    result.write(folder / "new" / "cases.pvd")
    WORLD.barrier()
    found = {}
    for piece in (folder / "new").glob("*.vtu"):
        for array in xml.parse(piece).iter("DataArray"):
            found.setdefault(array.get("Name"), set()).update((array.text or "").split())
    assert set(map(float, found['<E & "co"> at upper f1'])) == {2}
    assert "mode 1 at lower f1" in found
    with pytest.raises(OSError, match=r"cases\.pvd"):
        result.write(folder / "new" / "cases.pvd" / "below.pvd")


@pytest.mark.serial
def test_a_flipped_bit_is_refused_or_harmless(tmp_path):
    path, generator = tmp_path / "r.npz", np.random.default_rng(0)
    result = dh.sample(dh.FunctionProblem(lambda x: x, {"x": stats.norm()}, True), 3000)
    result.save(path)
    whole = path.read_bytes()
    start = whole.rindex(b"\x93NUMPY")
    for place in [*range(start, start + 80), *range(len(whole) - 200, len(whole)), *range(99)]:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << generator.integers(8)
        path.write_bytes(damaged)
        try:
            assert np.array_equal(dh.load(path)["value"].upper, result["value"].upper)
        except ValueError as error:
            assert "is damaged" in str(error)


def test_files_for_paraview_are_whole_and_their_own(folder):
    mesh = square(20)
    for value in (0.5, 0.8):
        dh.write(folder / f"E_{value}.pvd", dh.IntervalField(mesh, value, value, name="E"))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    field = dh.IntervalField(mesh, 7, 7, name="E")
    if WORLD.rank == WORLD.size - 1:
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
    try:
        with pytest.raises(OSError, match="could not be written whole"):
            dh.write(folder / "E_0.5.pvd", field)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    for value in (0.5, 0.8):
        pieces = next(xml.parse(folder / f"E_{value}.pvd").iter("DataSet")).get("file")
        for piece in xml.parse(folder / pieces).iter("Piece"):
            found = xml.parse(folder / piece.get("Source")).find(".//CellData/*[@Name='E']")
            assert set(map(float, found.text.split())) == {value}
