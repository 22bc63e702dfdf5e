import re
import shutil
import subprocess

import numpy as np
import pytest

import shem
from shem.circuit.export.behavioural import netlist
from shem.files.stored import StoredInputs
from shem.paradigms.circuit.options import Options


@pytest.fixture
def read(tmp_path):
    """A circuit file's text, checked but not lowered. Keywords are config keys of the paradigm."""

    def parse(text, **options):
        (tmp_path / "net.yaml").write_text(text, encoding="utf-8")
        return Options(str(tmp_path / "net.yaml"), **options).load(StoredInputs())

    return parse


@pytest.fixture
def example(examples):
    def load(name, solver=None, flaws=None, **options):
        study = shem.load_study("circuit", file=str(examples / f"{name}.yaml"), **options)
        return shem.MonteCarlo(study.system, study.task, solver or shem.Solver(), flaws=flaws or shem.Flaws())

    return load


@pytest.fixture
def spice(read, tmp_path):
    """The final states that ngspice finds for the exported circuit."""
    if not shutil.which("ngspice"):
        pytest.skip("ngspice is not installed")

    def run(text, **design):
        (tmp_path / "deck.cir").write_text(netlist(read(text), {k: np.asarray(v) for k, v in design.items()}), "ascii")
        done = subprocess.run(["ngspice", "-b", "deck.cir"], cwd=tmp_path, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stdout + done.stderr
        return {name: float(value) for name, value in re.findall(r"^(\w+)_final\s*=\s*(\S+)", done.stdout, re.M)}

    return run
