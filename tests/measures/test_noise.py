"""Small-signal noise and its gradient, against closed forms."""

import math

import numpy as np
import pytest

import shem
from shem.train.trainer import Trainer

KT = 1.380649e-23 * 300.15
CIRCUIT = f"""
readout: 1n
parameters: {{R: {{init: 10k, bounds: [1k, 100k]}}, C: {{init: 1p, bounds: [0.1p, 10p]}}, kT: {KT}}}
noises:
  slow: {{rms: 2m, tau: R * C}}
  pink: {{flicker: 1p, band: [10, 1meg]}}
states:
  v: {{drift: -v / (R * C), noise: sqrt(2 * kT / R) / C}}
  tank: {{drift: (-tank / (R * 1k) - i) / C, noise: sqrt(2 * kT / (R * 1k)) / C}}
  i: {{drift: tank / 1u}}
  node: {{balance: 2 * slow - node}}
  drifting: {{noise: 1m}}
measures:
  spot: noise_density(v, 10meg)
  ktc: rms_noise(v, 0, 1e18)
  part: rms_noise(3 * v, 1meg, 0.3 / (R * C))
  resonant: rms_noise(tank, 1, 1e13)
  coloured: noise_density(node, 5meg)
  total: rms_noise(node, 0, 1e18)
  flicker: rms_noise(pink, 100, 1g)
  both: noise_density(pink + v, 1k)
  unbounded: rms_noise(drifting, 0, 1k)
specs: {{spot: {{max: 1}}, ktc: {{max: 1}}, part: {{max: 1}}, resonant: {{max: 1}}, coloured: {{max: 1}}}}
"""


def closed_forms(R, C):
    lag = 2 * math.pi * R * C
    return {
        "spot": math.sqrt(4 * KT * R / (1 + (lag * 1e7) ** 2)),
        "ktc": math.sqrt(KT / C),
        "part": 3 * math.sqrt(4 * KT * R / lag * (math.atan(0.6 * math.pi) - math.atan(lag * 1e6))),
        "resonant": math.sqrt(KT / C),  # with a Q of 10,000
        "coloured": 4e-3 * math.sqrt(4 * R * C / (1 + (lag * 5e6) ** 2)),
        "total": 4e-3,
        "flicker": math.sqrt(1e-12 * math.log(1e4)),
        "both": math.sqrt(1e-15 + 4 * KT * R),
        "unbounded": math.nan,
    }


def test_noise_of_equations_and_its_gradient(circuit):
    experiment = circuit(CIRCUIT, gradient="forward", flaws=shem.Flaws(noise=None))
    trainer = Trainer(experiment, shem.Training(batch_size=1), shem.Optimizer())
    sheet, pull_back = trainer.objective.autodiff.linearised(trainer.space.raw, 0, np.arange(1))
    design = {"R": 1e4, "C": 1e-12}
    right = closed_forms(**design)
    found = {name: values.item() for name, values in sheet.measures.items()}
    assert found == pytest.approx(right, rel=1e-4, abs=0, nan_ok=True)
    for key, value in design.items():
        up, down = (closed_forms(**design | {key: value * factor}) for factor in (1 + 1e-5, 1 - 1e-5))
        reach = abs(float(trainer.space.trainables[key].reach(value)))
        for name in sheet.specs:
            ours = pull_back({name: np.ones((1, 1))})[key].item() / reach * value / right[name]
            assert ours == pytest.approx((up[name] - down[name]) / 2e-5 / right[name], abs=2e-3), (name, key)


def test_a_circuit_without_noise_is_refused(circuit):
    with pytest.raises(shem.ShemError, match="'n' is of noise, but the circuit has none"):
        circuit("readout: 1\nstates: {v: {drift: -v}}\nmeasures: {n: 'noise_density(v, 1)'}\nloss: n")


@pytest.mark.ngspice
def test_noise_of_a_netlist(circuit, tmp_path):
    (tmp_path / "rc.cir").write_text(
        "* noise\nVin in 0 0\nR1 in v 10k\nC1 v 0 1p\nR2 tank 0 10meg\nC2 tank 0 1p\nL2 tank 0 1u\n.end\n"
    )
    text = """
        netlist: rc.cir
        measures:
          spot: noise_density(v(v, in), 10meg)
          ktc: rms_noise(v(v), 0, 1e13)
          part: rms_noise(3 * v(v), 1meg, 30meg)
          resonant: rms_noise(v(tank), 1, 1e13)
        specs: {spot: {max: 1}}
    """
    quiet = shem.Flaws(mismatch=None)
    found = {name: each.item() for name, each in circuit(text, flaws=quiet).test(samples=1).sheet.measures.items()}
    assert found == pytest.approx({name: closed_forms(1e4, 1e-12)[name] for name in found}, rel=5e-4, abs=0)
    with pytest.raises(shem.ShemError, match="noise of one voltage"):
        circuit(text.replace("3 * v(v)", "v(v) + v(tank)"), flaws=quiet).test(samples=1)
