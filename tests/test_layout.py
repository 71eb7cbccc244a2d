"""Imports run one way, and importing the package loads nothing heavy."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import dolfinx_hybrid as dh

pytestmark = pytest.mark.serial
ROOT = Path(dh.__file__).parent
QUESTIONS = ["analyses", "propagation", "search", "runtime"]
MODELS = ["problems", "enclosures", "reduction", "outputs", "solvers", "assembly", "forms"]
SHARED = ["interfaces", "parameters", "tables", "results"]
MAY_IMPORT = {
    **{name: {*side[k:], *SHARED} for side in (QUESTIONS, MODELS) for k, name in enumerate(side)},
    **{name: set(SHARED[k:]) for k, name in enumerate(SHARED)},
    "structures": {"structures"},
    "surrogates": {"surrogates"},
}
MAY_IMPORT["analyses"].add("surrogates")


def imports():
    """The modules that each imports, anywhere in it. The top one only lists the public names."""
    paths = {path.relative_to(ROOT).with_suffix("").parts: path for path in ROOT.rglob("*.py")}
    found = {}
    for parts, path in paths.items():
        found[parts] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*parts[: -node.level], *filter(None, (node.module or "").split(".")))
                for alias in node.names:
                    choices = (*base, alias.name), (*base, alias.name, "__init__"), base
                    found[parts].add(next((x for x in choices if x in paths), (*base, "__init__")))
            elif isinstance(node, ast.Import | ast.ImportFrom) and parts != ("__main__",):
                assert "dolfinx_hybrid" not in ast.unparse(node), f"{path} needs a relative import"
    del found["__init__",]
    return found


def test_imports_run_one_way():
    for module, used in imports().items():
        folders = {other[0] for other in used} & set(MAY_IMPORT)
        if module[0] in MAY_IMPORT:
            assert folders <= MAY_IMPORT[module[0]], module
        elif module[0].startswith("_") and module != ("__main__",):
            assert not folders, module
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} <= set(MAY_IMPORT)


def test_imports_make_no_circle():
    graph = imports()
    assert set(graph) <= set(graphlib.TopologicalSorter(graph).static_order())


def test_heavy_packages_wait_until_they_are_needed():
    script = "import sys, dolfinx_hybrid as dh; dh.sample, dh.ModalProblem, dh.RandomField; "
    loaded = subprocess.check_output([sys.executable, "-c", script + "print(*sys.modules)"])
    assert not {b"chaospy", b"matplotlib", b"optuna", b"sklearn"} & set(loaded.split())


def test_private_names_of_other_packages_are_in_one_file():
    trees = {path: ast.parse(path.read_text()) for path in ROOT.rglob("*.py")}
    nodes = [
        node for path, tree in trees.items() if path.stem != "_compat" for node in ast.walk(tree)
    ]
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    used = set()
    for node in nodes:
        if isinstance(node, ast.Attribute | ast.Name):
            name = node.attr if isinstance(node, ast.Attribute) else node.id
            (own if isinstance(node.ctx, ast.Store) else used).add(name)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            used.add(getattr(node.args[1], "value", ""))
    own |= {node.name for node in nodes if isinstance(node, ast.ClassDef)}
    assert not {name for name in used - own if re.match(r"_[a-z]|cpp$", str(name))}
