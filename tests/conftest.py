import os
import runpy
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest
from dolfinx import jit

WORLD = MPI.COMM_WORLD

# The models are small, so compiling takes longer than running. Two workers may want one form.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O0", "-g0"], "")
jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (120, "")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if WORLD.rank:  # one report is enough
        config.pluginmanager.unregister(name="terminalreporter")
        # Ranks that share a root race to remove the folders of old runs.
        root = tempfile.TemporaryDirectory()
        os.environ["PYTEST_DEBUG_TEMPROOT"] = root.name
        config.add_cleanup(root.cleanup)


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    if report.failed and WORLD.size > 1:  # the other ranks may be waiting for this one
        print(f"\nRank {WORLD.rank}: {report.nodeid}\n{report.longreprtext}", file=sys.stderr)
        sys.stderr.flush()
        WORLD.Abort(1)


@pytest.fixture
def folder(tmp_path):
    """An empty folder, the same on all ranks."""
    return Path(WORLD.bcast(str(tmp_path)))


@pytest.fixture
def demo(folder, monkeypatch):
    """Runs a demo in an empty folder, and gives its variables."""
    monkeypatch.chdir(folder)
    return lambda name: runpy.run_path(
        str(Path(__file__).parents[1] / "demos" / f"{name}.py"), run_name="__main__"
    )


def pytest_addoption(parser):
    parser.addoption("--one-case", choices=["first", "last"], help="of each parametrised test")


def pytest_collection_modifyitems(config, items):
    """Runs on several ranks are slow, so CI gives each of them one case of a test."""
    if side := config.getoption("--one-case"):
        ordered = items if side == "last" else items[::-1]
        kept = {(item.path, item.originalname): item for item in ordered}.values()
        items[:] = [item for item in items if item in kept]
