"""The page to hand on, and the command that shows saved results."""

import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import pytest
from models import WORLD, line, rod
from scipy import stats

import dolfinx_hybrid as dh

FILES = Path(__file__).parent / "files"
NAME = '<script>document.title="run"</script> $x_$ & "σ"'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def results():
    """Of a bar whose tip moves by F/k."""
    k = dh.IntervalField(mesh := line(2), 1.0, 2.0, name=NAME)
    force = dh.RandomVariable(mesh, stats.norm(1, 0.1), name="F")
    problem = rod(mesh, k, force, lambda w: {NAME: dh.at(w, 1.0)})
    with pytest.warns(UserWarning, match="Sampling stopped"):
        risk = dh.reliability(problem, dh.above(NAME, 1.1), "sampling", samples=200)
    return dh.bounds(problem), dh.sample(problem, 64), dh.moments(problem), risk


def test_a_report_has_the_answers_and_keeps_names_as_text(folder):
    found = results()
    dh.report(folder / f"{WORLD.rank}.html", *found, title=NAME)
    page = Page((folder / f"{WORLD.rank}.html").read_text())
    assert "script" not in page.tags | Page(found[0]._repr_html_()).tags
    assert len(page.links) == 4 and all(x.startswith("data:image/png") for x in page.links)
    for words in (
        f"{NAME} is between 0.5 and 1, and no value of the intervals takes it further. exact",
        "its standard deviation is between 0.05 and 0.1",
        "Only limits in each cell: all within 1 to 2",
        "A distribution, of mean 1",
        "WarningsSampling stopped",
        f"dolfinx_hybrid {dh.__version__}",
    ):
        assert words in page.text
    assert [len(x.warnings) for x in found] == [0, 0, 0, 1]


@pytest.mark.serial
def test_old_files_of_every_kind_are_shown_without_dolfinx(tmp_path):
    script = (
        "import runpy, sys; sys.modules.update(dolfinx=None, mpi4py=None, petsc4py=None); "
        "runpy.run_module('dolfinx_hybrid', run_name='__main__')"
    )
    show, files = [sys.executable, "-c", script, "show"], sorted(FILES.glob("*_1.npz"))
    printed = subprocess.check_output([*show, *files, "--report", tmp_path / "r.html"], text=True)
    assert all(str(dh.load(path)) in printed for path in files)
    page = Page((tmp_path / "r.html").read_text())
    assert len(page.links) == len(files) and "between 0.00135 and 0.02275" in page.text
    refused = subprocess.run([*show, tmp_path / "r.html"], capture_output=True, text=True)
    assert refused.returncode == 1 and refused.stderr.startswith(
        f"{tmp_path / 'r.html'} is damaged"
    )


@pytest.mark.serial
def test_what_is_no_result_is_refused(tmp_path):
    with pytest.raises(TypeError, match="result of an analysis, not Interval"):
        dh.report(tmp_path / "r.html", dh.Interval(0, 1))
    with pytest.raises(TypeError, match="path first"):
        dh.report(dh.load(FILES / "bounds_1.npz"))
    assert not list(tmp_path.iterdir())


@pytest.mark.long
@pytest.mark.serial
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_runs_none_of_the_names(tmp_path):
    dh.report(tmp_path / "r.html", *results(), title=NAME)
    browser = [
        "chromium",
        "--headless",
        "--no-sandbox",
        f"--user-data-dir={tmp_path}",
        "--dump-dom",
    ]
    page = Page(subprocess.check_output([*browser, (tmp_path / "r.html").as_uri()], text=True))
    assert "script" not in page.tags and page.text.strip().startswith(NAME)
