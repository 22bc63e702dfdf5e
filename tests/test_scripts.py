"""The benchmarks and checks in scripts/ still fit the package, and run in any copy of the source."""

import ast
import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted(path.relative_to(ROOT) for path in (ROOT / "scripts").rglob("*.py"))


@pytest.mark.parametrize("path", SCRIPTS, ids=str)
def test_a_script_loads_and_so_does_all_that_its_functions_import_from_shem(path):
    importlib.import_module(".".join(path.with_suffix("").parts))
    for node in ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "shem":
            module = importlib.import_module(node.module)
            for name in (each.name for each in node.names):
                assert hasattr(module, name) or importlib.import_module(f"{node.module}.{name}")


@pytest.mark.parametrize("has_git", [True, False])
def test_the_stiff_benchmark_does_without_the_history(tmp_path, monkeypatch, capsys, has_git):
    if not has_git:
        monkeypatch.setenv("PATH", str(tmp_path))
    assert importlib.import_module("scripts.bench.stiff").unpack_release(tmp_path) is None
    assert "left out" in capsys.readouterr().out
