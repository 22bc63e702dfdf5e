import shutil
from pathlib import Path

import numpy as np
import pytest

import shem


@pytest.mark.long
def test_a_moved_run_is_scored_again_after_its_files_are_gone(command, tiny):
    command(f"shem-train {tiny} hydra.run.dir=first")
    shutil.move("first", "moved é")
    Path("tiny.yaml").write_text("edited")
    Path("goal.csv").unlink()
    before = Path("moved é/results.h5").read_bytes()
    command("shem-eval", "moved é", "hydra.run.dir=again")
    command(
        "shem-eval",
        "moved é",
        *["solver=rk4", "solver.steps=16", "nonideality=none", "test.samples=3", "hydra.run.dir=ideal"],
    )
    stored, again, ideal = map(shem.read_run, ("moved é", "again", "ideal"))
    np.testing.assert_equal(again.tree["test"], stored.tree["test"])
    g, k = stored.design["g"], stored.design["k"]
    expected = np.mean((g / k * -np.expm1(-k * np.array([1, 2])) - [0.5, 0.75]) ** 2)
    np.testing.assert_allclose(ideal.get("test/final/samples"), [expected] * 3, rtol=1e-3)
    assert "already holds" in command("shem-eval", "moved é", "hydra.run.dir=moved é", expect=1).err
    assert "does not train" in command("shem-eval again train.steps=3", expect=1).err
    assert Path("moved é/results.h5").read_bytes() == before


@pytest.mark.long
def test_robustness_curves_and_the_ranking_have_their_closed_form(command):
    Path("sum.yaml").write_text(
        """
        readout: 1
        parameters: {a: {value: 1, mismatch: 0.1}, b: {value: 1, mismatch: 0.3}}
        states: {v: {drift: a - b, noise: 0.2}}
        loss: v**2
        """
    )
    command("shem-train paradigm=circuit paradigm.file=sum.yaml solver=euler solver.steps=1 hydra.run.dir=run")
    command(
        "shem-eval run eval.levels=[0,1,2] test.samples=40000 test.spec=0.2 test.pictures=false hydra.run.dir=curve"
    )
    run = shem.read_run("curve")
    np.testing.assert_allclose(run.get("robustness/mismatch/loss"), [0.04, 0.14, 0.44], rtol=0.03)
    np.testing.assert_allclose(run.get("robustness/noise/loss"), [0.1, 0.14, 0.26], rtol=0.03)
    assert (np.diff(run.get("robustness/mismatch/yield")) < 0).all()
    assert list(run.tree["sensitivity"]) == ["b", "a"]
    assert run.get("sensitivity/b/share") == pytest.approx(0.9, abs=0.02)
    assert Path("run/waveforms.png").exists()


def test_mismatch_that_adds_only_sampling_error_gets_no_share(command):
    Path("linear.yaml").write_text(
        "readout: 1\nparameters: {a: {value: 1, mismatch: 0.1}}\nstates: {v: {drift: a}}\nloss: v"
    )
    command("shem-train paradigm=circuit paradigm.file=linear.yaml solver=euler test.pictures=false hydra.run.dir=run")
    assert "unclear" in command("shem-eval run hydra.run.dir=ranked").out
    assert np.isnan(shem.read_run("ranked").get("sensitivity/a/share"))
