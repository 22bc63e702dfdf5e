"""The recipes of docs/architecture.md work as written: each is one new file, and one line elsewhere."""

import os
import re
import shutil
from pathlib import Path

import pytest

import shem

ROOT = Path(__file__).parents[1]
DECAY = """
readout: 1
parameters: {k: {init: 1, bounds: [0, 2]}}
states: {v: {drift: -k * v, initial: 1}}
measures: {swing: peak_to_peak(v)}
loss: swing
"""


def follow(recipe, source):
    """Add a recipe's file and its line to a copy of the source, whose configs lie where a wheel has them."""
    ((path, code),) = re.findall(r"(?s)```python\n# (\S+)\n(.*?)```", recipe)
    ((other, line),) = re.findall(r"`(\S+/\S+)`:\s+`(.+?)`", recipe)
    with (source / path).open("x") as file:
        file.write(code)
    with (source / re.sub("^configs", "shem/configs", other)).open("a") as file:
        print(line, file=file)


def test_a_new_measure_solver_and_optimiser_work_together(tmp_path, spawn):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "shem", source / "shem")
    shutil.copytree(ROOT / "configs", source / "shem/configs")
    recipes = dict(re.findall(r"(?s)\n### (.+?)\n(.*?)(?=\n##)", (ROOT / "docs/architecture.md").read_text()))
    for title in ("A measure", "A solver", "An optimiser"):
        follow(recipes[title], source)
    (tmp_path / "decay.yaml").write_text(DECAY)

    process = spawn(
        "shem-train paradigm=circuit paradigm.file=decay.yaml precision=float64 solver=kutta3 solver.steps=2 "
        "optimizer=sign optimizer.learning_rate=0.1 train.steps=3 train.select=last train.check_gradient=false "
        "test.check_step=false test.pictures=false hydra.run.dir=run",
        env=os.environ | {"PYTHONPATH": str(source)},
    )
    output = process.communicate()[0]
    assert process.returncode == 0, output
    run, z = shem.read_run(tmp_path / "run"), 0.7 / 2
    assert run.design["k"] == pytest.approx(0.7)
    # A step of order 3 multiplies the state by the first four terms of exp(-z).
    assert run.get("test/final/metrics/swing/value") == pytest.approx(1 - (1 - z + z**2 / 2 - z**3 / 6) ** 2, rel=1e-9)
