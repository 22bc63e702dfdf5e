import ast
import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

import pytest

import shem

ROOT = Path(__file__).parents[1]
LAYERS = "errors notices prefixes files jaxpr measures model engines circuit montecarlo train paradigms runs report cli"
LAYERS = LAYERS.split()
BRIEF = "train.steps=0 test.samples=2 test.review=false test.pictures=false test.check_step=false"
NGSPICE = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")


def test_imports_point_one_way_and_only_the_commands_know_hydra():
    for path in (ROOT / "shem").glob("*/**/*.py"):
        layer = path.relative_to(ROOT / "shem").parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            names = (
                [node.module]
                if isinstance(node, ast.ImportFrom)
                else [a.name for a in node.names]
                if isinstance(node, ast.Import)
                else []
            )
            for top, _, rest in (name.partition(".") for name in names):
                assert top not in ("hydra", "omegaconf") or layer == "cli", path
                assert top != "shem" or not rest or LAYERS.index(rest.partition(".")[0]) <= LAYERS.index(layer), path


def test_every_public_name_loads_and_is_documented():
    manual = (ROOT / "docs/python.md").read_text()
    for name in shem.__all__:
        assert getattr(shem, name).__name__ == name
        assert f"`{name}" in manual


def test_the_python_range_is_stated():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    assert "<3.14" in project["project"]["requires-python"]


@pytest.mark.parametrize(
    "keys",
    [
        pytest.param("paradigm=obc", id="study"),
        pytest.param("paradigm=circuit paradigm.file=examples/rc_sampler.yaml", id="equations", marks=pytest.mark.long),
        pytest.param(
            "paradigm=circuit paradigm.file=examples/opamp.yaml", id="netlist", marks=[pytest.mark.long, NGSPICE]
        ),
    ],
)
def test_the_installed_wheel_runs_from_another_folder(tmp_path, keys):
    source, target = tmp_path / "source", tmp_path / "installed"
    for name in ("shem", "configs"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([*pip, "--target", target, source], check=True)
    shutil.rmtree(source)
    assert all((target / path.relative_to(ROOT)).exists() for path in ROOT.glob("shem/**/*.py"))
    # -S leaves out the editable install, so that only the wheel's files can be found.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(target), sysconfig.get_path("purelib")])}
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    for line in (f"shem-train {keys} {BRIEF} hydra.run.dir=run", "shem-report run -o report.html"):
        name, *words = line.split()
        subprocess.run([sys.executable, "-S", target / "bin" / name, *words], cwd=tmp_path, env=environment, check=True)
    assert shem.read_run(tmp_path / "run").status == "finished"
    assert "final" in (tmp_path / "report.html").read_text()
