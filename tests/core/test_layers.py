"""Data flows one way, so a method can never see an exact answer."""

import ast
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import masterbench

ROOT = Path(__file__).parents[2]
SOLVER_NUMERICS = ("numerics", "jit", "model.generator", "model.state_space", "solving", "registry")
FORBIDDEN = {
    "methods": ("cases", "case", "harness", "reporting", "commands", "cli", "methods"),
    "cases": ("methods", "method", "harness", "cases", *SOLVER_NUMERICS),
    "src": ("methods", "cases"),
}


def absolute_imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level < len(path.relative_to(ROOT).parts), f"{path} climbs out of its tree"
            if node.level == 0:
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("tree", FORBIDDEN)
def test_a_tree_imports_only_what_it_may(tree):
    banned = tuple(f"masterbench.{name}." for name in FORBIDDEN[tree])
    files = list((ROOT / tree).rglob("*.py"))
    found = [
        f"{path.relative_to(ROOT)}: {name}"
        for path in files
        for name in absolute_imports(path)
        if f"{name}.".startswith(banned) or (tree == "methods" and name.endswith(".get_case"))
    ]
    assert files
    assert not found


def test_every_package_is_shipped():
    shipped = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {path.parent for tree in FORBIDDEN for path in (ROOT / tree).rglob("*.py")}
    names = {".".join(folder.relative_to(ROOT).parts) for folder in folders}
    assert set(shipped) == {f"masterbench.{n}".replace("masterbench.src.", "") for n in names}


def test_help_imports_nothing_heavy():
    script = "import sys, masterbench.cli; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert not {"numpy", "pandas", "numba", "sympy", "scipy"} & set(loaded.stdout.split())


@pytest.mark.parametrize("name", masterbench.__all__)
def test_every_export_is_documented(name):
    assert getattr(masterbench, name).__doc__
