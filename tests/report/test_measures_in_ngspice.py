"""ngspice's own measurements of an exported circuit agree with Shem's."""

import math
import re
import subprocess

import numpy as np
import pytest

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
loss: out
"""
LINES = """
Vvin vin 0 DC {vin} AC 1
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
ac dec 2000 1k 100meg
let size = mag(v(out_out))
let turn = 180 / pi * ph(v(out_out))
meas ac ratio find size at=5meg
meas ac angle find turn at=8meg
meas ac dc find size at=1k
let relative = size / dc
meas ac corner when relative=HALF fall=1
.endc
.end
""".replace("HALF", str(math.sqrt(0.5)))


def test_transient_and_small_signal_measures(circuit, tmp_path):
    sources = {"circuit": np.frombuffer(AMPLIFIER.encode(), np.uint8)}
    exported = part("circuit", "netlist").netlist({"paradigm": {"file": "a.yaml"}}, {}, sources, {})
    (tmp_path / "deck.cir").write_text(exported.replace("{vin}", "v(vin)").removesuffix(".end\n") + LINES)
    printed = subprocess.run(["ngspice", "-b", "deck.cir"], cwd=tmp_path, capture_output=True, text=True).stdout
    theirs = {name: float(value) for name, value in re.findall(r"^(\w+)\s*=\s*(\S+)", printed, re.M)}
    ours = {name: values.item() for name, values in circuit(AMPLIFIER).test(samples=1).sheet.measures.items()}
    assert ours == pytest.approx({name: theirs[name] for name in ours}, rel=1e-3, abs=0)
