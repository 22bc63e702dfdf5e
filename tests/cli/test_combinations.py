"""Features side by side, each in a sweep that is stopped and resumed, and against a closed form."""

from pathlib import Path

import numpy as np
import pytest

import shem

SPIKING = """
readout: 30m
parameters:
  I: {shape: [3], init: [1.5, 2, 3], bounds: [1.3, 5], mismatch: 0.02}
  tau: 10m
  threshold: 1
states:
  v: {shape: [3], drift: (I - v) / tau}
  n: {shape: [3]}
events:
  spike: {when: v > threshold, set: {v: 0, n: n + 1}}
measures:
  second: crossing(n[1], 1.5, 1)
  drive: I[1]
  spikes: n[2]
  other_drive: I[2]
specs:
  second: {max: 19m}
corners:
  nominal: {}
  slow: {tau: 13m}
"""
TRIMMED = """
readout: 8n
parameters:
  noise: 0.2m
  step: {init: 1m, bounds: [0.5m, 2m], scale: log}
  code: {levels: {from: -5, to: 5, count: 11}, trim: abs(v)}
  Vos: {value: 0, mismatch: {std: 0.7m, kind: absolute}}
states:
  v: {drift: (Vos - code * step - v) / 1n, noise: noise * sqrt(2 / 1n)}
specs:
  v: {min: -1m, max: 1m}
defaults: {solver: {name: heun, steps: 64}}
"""
CLASSIFIER = """
readout: 1
data: {file: rows.csv, label: last}
parameters:
  spread: 0.1
  G: {shape: [2, 2], init: [[-0.1, 0], [0.1, 0.1]], bounds: [-1, 1], mismatch: spread}
states:
  v: {shape: [2], drift: G @ features - v}
measures:
  margin: v[label] - v[1 - label]
  accuracy: argmax(v) == label
specs:
  margin: {min: 0}
defaults: {solver: {name: heun, steps: 8}}
"""


@pytest.fixture
def swept(command, interrupt_after, same):
    """The second job of the sweep, once the sweep has proved the same with and without a stop in that job."""

    def run(text, sweep, steps=6):
        Path("circuit.yaml").write_text(text)
        line = f"shem-train -m paradigm=circuit paradigm.file=circuit.yaml train.steps={steps} train.batch_size=32 "
        line += f"train.validation_samples=64 test.samples=1024 resume=auto {sweep}"
        command(f"{line} hydra.sweep.dir=whole")
        interrupt_after(steps + 3)
        command(f"{line} hydra.sweep.dir=broken", expect=143)
        assert shem.read_run("broken/1").status == "interrupted"
        command(f"{line} hydra.sweep.dir=broken")
        for job in "01":
            same(f"whole/{job}", f"broken/{job}")
        return shem.read_run("broken/1")

    return run


@pytest.mark.long
def test_arrays_with_events_and_corners(swept):
    run = swept(SPIKING, "paradigm.set.threshold=1,1.1")
    for corner, tau in (("nominal", 10e-3), ("slow", 13e-3)):
        found = {name: each["samples"] for name, each in run.get(f"test/final/corners/{corner}/metrics").items()}
        period, other_period = (-tau * np.log(1 - 1.1 / found[name]) for name in ("drive", "other_drive"))
        np.testing.assert_allclose(found["second"], 2 * period, rtol=1e-4)
        assert (found["spikes"] == 30e-3 // other_period).mean() > 0.998
        assert run.get(f"test/final/corners/{corner}/yield") == (found["second"] <= 19e-3).mean()
    assert run.get("test/final/yield") > run.get("test/initial/yield")


@pytest.mark.long
def test_trimming_with_noise(swept):
    run = swept(TRIMMED, "paradigm.set.noise=0.1m,0.2m")
    generator = np.random.default_rng(0)
    left = generator.normal(0, 0.7e-3, (100_000, 1)) - run.design["step"] * np.arange(-5, 6)
    codes = abs(left + generator.normal(0, 0.2e-3, left.shape)).argmin(1)
    expected = np.hypot(left[np.arange(len(left)), codes].std(), 0.2e-3)
    assert run.get("test/final/metrics/v/samples").std() == pytest.approx(expected, rel=0.07)


@pytest.mark.long
def test_data_with_specs(swept):
    features = np.random.default_rng(0).normal(size=(400, 2))
    np.savetxt("rows.csv", np.column_stack([features, features.argmax(1)]), "%.4g", ",")
    run = swept(CLASSIFIER, "paradigm.set.spread=0.1,0.2", steps=30)
    assert run.get("test/final/yield") == run.get("test/final/metrics/accuracy/value")
    assert run.get("test/initial/yield") < 0.5 < 0.9 < run.get("test/final/yield")
    # The chips share 80 test rows, which limits what is known.
    low, high = run.get("test/final/yield_interval")
    assert high - low > 2 * 1.96 * run.get("test/final/metrics/accuracy/stderr") * 0.9
