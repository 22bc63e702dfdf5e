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
BRIEF = "train.steps=0 test.samples=2 test.review=false test.pictures=false test.check_step=false"


def test_the_python_range_is_stated():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    assert "<3.14" in project["project"]["requires-python"]


@pytest.mark.parametrize(
    "keys",
    [
        pytest.param("paradigm=obc", id="study"),
        pytest.param("paradigm=circuit paradigm.file=examples/rc_sampler.yaml", id="equations", marks=pytest.mark.long),
        pytest.param(
            "paradigm=circuit paradigm.file=examples/opamp.yaml",
            id="netlist",
            marks=[pytest.mark.long, pytest.mark.ngspice],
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
