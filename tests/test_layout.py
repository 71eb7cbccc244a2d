"""Imports run one way, and importing the package loads nothing heavy."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import dolfinx_hybrid as dh

pytestmark = pytest.mark.serial
MAY_IMPORT = {
    "analyses": {"problems", "parameters", "surrogates", "results"},
    "problems": {"forms", "parameters", "results"},
    "forms": {"parameters"},
    "parameters": {"results"},
    "structures": set(),
    "surrogates": set(),
    "results": set(),
}


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    root = Path(dh.__file__).parent
    used = {
        node.module.split(".")[0]
        for path in (root / package).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom)
        and node.module
        and node.level == len(path.relative_to(root).parts)
    }
    assert used & set(MAY_IMPORT) <= MAY_IMPORT[package]


def test_heavy_packages_wait_until_they_are_needed():
    script = "import sys, dolfinx_hybrid as dh; dh.sample, dh.ModalProblem, dh.RandomField; "
    loaded = subprocess.check_output([sys.executable, "-c", script + "print(*sys.modules)"])
    assert not {b"chaospy", b"matplotlib", b"optuna", b"sklearn"} & set(loaded.split())


def test_private_names_of_other_packages_are_in_one_file():
    root = Path(dh.__file__).parent
    trees = {path: ast.parse(path.read_text()) for path in root.rglob("*.py")}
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
