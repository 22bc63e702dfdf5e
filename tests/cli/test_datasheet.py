"""Specs, corners and aging from the circuit file to the stored results."""

import numpy as np
import pytest
from scipy.stats import binomtest, norm

import shem

DIVIDER = """
readout: 1
parameters:
  g: {init: 0.8, bounds: [0.1, 1.1], mismatch: 0.05, aging: {exponent: 0.01, since: 1}}
  offset: {value: 0, mismatch: {std: 0.01, kind: absolute}}
  supply: 1
states: {v: {drift: g * supply + offset}}
measures: {out: v, cost: g}
specs: {out: {min: 1}, cost: {max: 5}}
corners: {usual: {}, low: {supply: 0.9}}
loss: cost
"""
QUICK = "solver=euler solver.steps=1 test.pictures=false test.check_step=false train.check_gradient=false"


def test_a_run_stores_its_datasheet_names_what_holds_it_back_and_is_scored_again(command, tmp_path):
    (tmp_path / "a.yaml").write_text(DIVIDER)
    line = f"shem-train paradigm=circuit paradigm.file=a.yaml {QUICK} train.steps=60 test.spec=1.2 hydra.run.dir=run"
    warned = " ".join(command(line).err.split())
    assert all(words in warned for words in ("99% was not met", "'out' (met by", "'g' ended at its upper bound"))
    run = shem.read_run("run")
    final = run.get("test/final")
    out = {corner: each["metrics"]["out"]["samples"] for corner, each in final["corners"].items()}
    passed = (out["usual"] >= 1) & (out["low"] >= 1) & (final["samples"] <= 1.2)
    exact = binomtest(int(passed.sum()), len(passed)).proportion_ci()
    assert (final["yield"], *final["yield_interval"]) == pytest.approx((passed.mean(), *exact))
    assert (list(final["specs"]), final["target_met"]) == (["out", "cost", "loss"], False)
    low = 0.9 * run.design["g"]
    right = norm.sf(1, low, np.hypot(0.05 * low, 0.01))
    assert final["corners"]["low"]["specs"]["out"]["yield"] == pytest.approx(right, abs=0.025)

    command("shem-eval run eval.levels=[0,1] eval.ages=[0,1e10] hydra.run.dir=again")
    again = shem.read_run("again")
    assert again.get("robustness/mismatch/yield").tolist() == [0, final["yield"]]
    young, old = again.get("robustness/age/metrics/cost/value")
    assert old / young == pytest.approx(10**-0.1)
    ranked = again.get("spec_sensitivity/out")
    assert {name: each["spread"] for name, each in ranked.items()} == pytest.approx(
        {"g": 0.05 * low, "offset": 0.01}, rel=0.05
    )


@pytest.mark.long
def test_the_buffer_goes_from_no_yield_to_its_target(command, examples):
    command(f"shem-train paradigm=circuit paradigm.file={examples / 'buffer.yaml'} hydra.run.dir=run")
    run = shem.read_run("run")
    assert (run.get("test/initial/yield"), run.get("test/final/target_met"), run.get("warnings")) == (0, True, "")


@pytest.mark.long
def test_trimming_saves_area(command, examples):
    line = f"paradigm=circuit paradigm.file={examples / 'trimmed_offset.yaml'} paradigm.set.trimmed=0,1"
    command(f"shem-train -m {line} test.pictures=false hydra.sweep.dir=sweep")
    plain, trimmed = (shem.read_run(f"sweep/{job}") for job in range(2))
    assert plain.design["area"] == pytest.approx((8 * norm.ppf(0.995)) ** 2, rel=0.1)
    assert trimmed.get("test/final/loss") < plain.get("test/final/loss") / 20
    assert min(run.get("test/final/yield") for run in (plain, trimmed)) > 0.985


@pytest.mark.long
@pytest.mark.parametrize(
    ("example", "name", "right"),
    [("neuron", "I", 1.582), ("sc_integrator", "Cs", 64.43e-15), ("sigma_delta", "g", 64 / 63)],
)
def test_the_switching_examples_train_under_the_defaults(command, examples, example, name, right):
    command(
        f"shem-train paradigm=circuit paradigm.file={examples / example}.yaml test.pictures=false hydra.run.dir=run"
    )
    assert shem.read_run("run").design[name] == pytest.approx(right, rel=0.015)
