"""The benchmarks and studies are too slow for CI, so a renamed function would go unnoticed."""

import ast
from pathlib import Path
from pkgutil import resolve_name

import pytest

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted([*ROOT.glob("benchmarks/*.py"), *ROOT.glob("examples/*.py")])


def names_in(script):
    for node in ast.walk(ast.parse(script.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name | ast.Attribute):
            yield ast.unparse(node)


def test_scripts_use_only_names_that_exist():
    used = {name: script.name for script in SCRIPTS for name in names_in(script)}
    ours = [name for name in used if name.startswith("pmst.") and "(" not in name]
    assert "pmst.fit" in ours
    for name in ours:
        try:
            resolve_name(name)
        except (ImportError, AttributeError):
            pytest.fail(f"{used[name]} uses {name}, which does not exist")
