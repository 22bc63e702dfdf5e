"""ngspice's own measurements of an exported circuit agree with Shem's."""

import math
import re
import subprocess

import numpy as np
import pytest

import shem
from shem.paradigms.registry import part

pytestmark = pytest.mark.ngspice

# A loop that slews and then rings, biased where its gain is not that at 0.
AMPLIFIER = """
readout: 400n
start: steady
parameters: {vin: 0.2, I: 10u, C: 1p, tau: 60n}
states:
  i: {drift: "(I * tanh((vin + pulse(0, 0.3, 5n, 1n, 1n, 1) - out) / 0.1) - i) / tau"}
  out: {drift: (i - out / 40k / 10) / C}
  lag: {drift: (3 * out - lag) / 50n}
  soft: {drift: (tanh(sin(2 * pi * 20meg * t) + 0.3) - soft) / 4n}
measures:
  value: at(out, 77n)
  top: highest(out)
  bottom: lowest(out, 150n, 400n)
  mean: average(out, 20n, 300n)
  effective: rms(out, 20n, 300n)
  charge: integral(i, 0, 100n)
  second: crossing(out, 0.48, 2)
  settled: settling(out, 0.487, 0.06)
  ratio: gain(out, vin, 5meg)
  angle: phase(out, vin, 8meg)
  corner: bandwidth(out, vin)
  dc: gain(out, vin, 0)
  unity: unity_gain_frequency(lag, vin)
  pm: phase_margin(lag, vin)
  gm: gain_margin(lag, vin)
  followed: unwrapped_phase(lag, vin, 20meg)
  width: bandwidth(out, vin, 6meg)
  distortion: thd(soft, 20meg, 100n)
  purity: sndr(soft, 20meg, 70meg, 100n)
loss: out
"""
# The noise of a resistor of 1 kΩ at the input: the root of 2kTR, times the slope of the drift there.
NOISY = AMPLIFIER.replace('/ tau"}', '/ tau", noise: 2.8789n * I / 0.1 / cosh((vin - out) / 0.1)**2 / tau}').replace(
    "loss:", "  spot: noise_density(lag, 1meg)\n  total: rms_noise(lag, 1k, 100meg)\nloss:"
)
LINES = """
Vvin source 0 DC {vin} AC 1
Rvin source vin 1k
Berror error 0 V=abs(v(out_out) - 0.487)
.meas tran value find v(out_out) at=77n
.meas tran top max v(out_out) from=0 to=400n
.meas tran bottom min v(out_out) from=150n to=400n
.meas tran mean avg v(out_out) from=20n to=300n
.meas tran effective rms v(out_out) from=20n to=300n
.meas tran charge integ v(out_i) from=0 to=100n
.meas tran second when v(out_out)=0.48 rise=2
.meas tran settled when v(error)=0.06 fall=last
.control
run
set fourgridsize=2000
fourier 20meg v(out_soft)
let h = fourier11[1]
let distortion = sqrt(mean(h[2,9]^2) * 8) / h[1]
let purity = db(h[1] / sqrt(h[2]^2 + h[3]^2))
print distortion purity
ac dec 2000 1k 100meg
let size = mag(v(out_out))
let turn = 180 / pi * ph(v(out_out))
meas ac ratio find size at=5meg
meas ac angle find turn at=8meg
meas ac dc find size at=1k
let relative = size / dc
meas ac corner when relative=HALF fall=1
let level = db(v(out_lag))
let turned = 180 / pi * cph(v(out_lag))
meas ac unity when level=0 fall=last
meas ac lagging find turned at=unity
meas ac past find level when turned=-180
meas ac followed find turned at=20meg
let share = size / vecmax(size)
meas ac lower when share=HALF rise=1
meas ac upper when share=HALF fall=1
let pm = 180 + lagging
let gm = -past
let width = upper - lower
print pm gm width
noise v(out_lag) Vvin dec 200 1k 100meg
let total = onoise_total
let spot = noise1.onoise_spectrum[600]
print total spot
.endc
.end
""".replace("HALF", str(math.sqrt(0.5)))


def test_transient_and_small_signal_measures(circuit, tmp_path):
    sources = {"circuit": np.frombuffer(AMPLIFIER.encode(), np.uint8)}
    exported = part("circuit", "netlist").netlist({"paradigm": {"file": "a.yaml"}}, {}, sources, {})
    (tmp_path / "deck.cir").write_text(exported.replace("{vin}", "v(vin)").removesuffix(".end\n") + LINES)
    printed = subprocess.run(["ngspice", "-b", "deck.cir"], cwd=tmp_path, capture_output=True, text=True).stdout
    theirs = {name: float(value) for name, value in re.findall(r"^(\w+)\s*=\s*(\S+)", printed, re.M)}
    sheet = circuit(NOISY, flaws=shem.Flaws(noise=None)).test(samples=1).sheet
    ours = {name: values.item() for name, values in sheet.measures.items()}
    assert ours == pytest.approx({name: theirs[name] for name in ours}, rel=1e-3, abs=0)
