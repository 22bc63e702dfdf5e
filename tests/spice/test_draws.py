"""Each instance's own mismatch, in several benches and corners, and its ranking."""

import re

import numpy as np
import pytest
from pytest import approx

import shem
from shem import ShemError, ShemWarning

MODELS = (
    ".subckt fet d g w=1u\n.param dv=agauss(0, 2m/sqrt(w*1e6), 1)\nM0 d g 0 0 n w={w} l=1u\n"
    ".model n nmos level=1 vto={0.5+dv} kp=200u\n.ends\n"
)
MIRROR = f"{MODELS}.subckt mirror in out\nXM1 in in fet w=1u\nXM2 out in fet w=4u\n.ends\n"
STATIC = "Static\n.include mirror.inc\nI1 0 in 25u\nVo out 0 1\nX1 in out mirror\n.op\n"
# Its other random lines come first, and would take the mirror's numbers if those were drawn in order.
PULSED = (
    "Pulsed\n.include mirror.inc\nV9 z 0 {agauss(0, 1, 1)}\nX0 z z fet\nI1 0 in pulse(1u 25u 1n 1n)\nVo out 0 1\n"
    "X1 in out mirror\n.control\ntran 1n 10n\nmeas tran last find i(vo) at=9n\n.endc\n"
)
BENCHES = """
parameters: {X1.XM2.w: {bounds: [1u, 9u], step: 1u}}
benches:
  static: {netlist: static.cir, measures: {copy: -i(Vo)}}
  pulsed: {netlist: pulsed.cir}
measures: {ratio: -last / copy}
specs: {copy: {min: 97u, max: 103u}}
corners: {usual: {}, other: {include: {mirror.inc: more.inc}}}
"""
BESIDE = {"mirror.inc": MIRROR, "more.inc": ".include mirror.inc\nV8 y 0 {aunif(0, 1)}\n"}


def test_a_chip_is_the_same_in_every_bench_and_corner_and_has_its_closed_form_spread(measured):
    found = measured({"static": STATIC, "pulsed": PULSED}, BENCHES, BESIDE, chips=200)
    assert (found["ratio"], found["copy"][1]) == (approx(1, abs=1e-4), approx(found["copy"][0], rel=1e-9))
    assert found["copy"].std() == approx(400e-6 * np.hypot(2e-3, 1e-3), rel=0.15)  # gm times the offset


def test_a_chip_does_not_depend_on_the_version_of_ngspice(measured):
    """Stored runs resume on these numbers, so they may never change."""
    netlist = "Fixed\n.subckt s a\nV1 a 0 {agauss(0, 1, 1)}\n.ends\nX1 a s\nV2 b 0 {aunif(0, 1)}\n"
    found = measured(netlist, "measures: {a: v(a), b: v(b)}", chips=2)
    assert [*found["a"], *found["b"]] == approx([-0.56645191, 1.68004871, -0.2843393, -0.4610708], rel=1e-7)


def test_several_benches_are_sized_ranked_and_exported_by_the_commands(files, command, ngspice, tmp_path):
    file = files({"static": STATIC, "pulsed": PULSED}, BENCHES, BESIDE)
    small = "train.steps=24 train.batch_size=2 train.validation_samples=8 test.samples=32 test.pictures=false"
    command(f"shem-train paradigm=circuit paradigm.file={file} paradigm.set.X1.XM2.w=3u {small} hydra.run.dir=run")
    run = shem.read_run("run")
    assert (run.get("initial")["X1.XM2.w"], run.design["X1.XM2.w"], run.get("warnings")) == (3e-6, 4e-6, "")
    shown = command("shem-eval run hydra.run.dir=again").out
    shares = {name: each["share"] for name, each in shem.read_run("again").get("device_sensitivity/copy").items()}
    assert (shares["x1.xm1"], shares["x1.xm2"], sum(shares.values())) == approx((0.8, 0.2, 1), abs=0.005)
    assert re.search(r"(?s)x1\.xm1\s+80.*x1\.xm2\s+20", shown)
    assert "several benches" in command("shem-export run --format spice", expect=1).err
    command("shem-export run --format spice -o sized.cir")
    found = ngspice((tmp_path / "sized_static.cir").read_text(), "op\nprint i(vo)")["i(vo)"]
    assert (found, (tmp_path / "sized_pulsed.cir").exists()) == (approx([-1e-4], rel=0.05), True)


def test_a_measure_that_needs_a_bench_or_is_ambiguous_is_refused(files):
    for measure, message in (("v(out)", "needs a bench"), ("last", r"Both a and b compute 'last'. Write a\.last")):
        text = f"benches: {{a: pulsed.cir, b: pulsed.cir}}\nmeasures: {{x: {measure}}}"
        with pytest.raises(ShemError, match=message):
            shem.load_study("circuit", file=files({"pulsed": PULSED}, text, BESIDE))


def test_a_random_param_is_drawn_at_each_use_with_a_warning_whose_advice_works(measured):
    netlist = "Shared\n.param d=agauss(0, 1, 1)\n.subckt s a\nV1 a 0 {d}\n.ends\nX1 a s\nX2 b s\n"
    text = "measures: {a: v(a), apart: 'v(a,b)'}"
    with pytest.warns(ShemWarning, match=r"line 2: the random .param d is used more than once.*\.param d=\{d_draw\}"):
        assert measured(netlist, text, chips=200)["apart"].std() == approx(np.sqrt(2), rel=0.15)
    shared = measured(netlist.replace("d=agauss", "d_draw=agauss") + ".param d={d_draw}\n", text, chips=200)
    assert (shared["a"].std(), np.ptp(shared["apart"])) == (approx(1, rel=0.15), 0)


def test_the_spread_is_plain_ngspices_for_each_way_to_write_a_draw(measured, ngspice):
    netlist = (
        "Ways\n.param top=agauss(0, 1, 1) once={top} on=1\n.func wobble(x) {agauss(x, 1, 1)}\n"
        ".subckt s a b c k=1\n.param own={agauss(0, 1, 1)} kept={own}\nV1 a 0 {own + own}\nV2 b 0 {kept + kept}\n"
        "V3 c 0 {k + k}\n.ends\nX1 n1 n2 n3 s k={agauss(0, 1, 1)}\nV4 n4 0 {once + once}\n"
        "V5 n5 0 {wobble(0) + wobble(0)}\nB6 n6 0 v=agauss(0, 3, 3) * on\nV7 n7 0 {gauss(2, 0.5, 2) + unif(1, 1)}\n"
    )
    nodes = [f"n{number}" for number in range(1, 8)]
    plain = ngspice(netlist, "".join(f"setseed {n}\nreset\nop\nprint {' '.join(nodes)}\n" for n in range(1, 501)))
    found = measured(netlist, f"measures: { {node: f'v({node})' for node in nodes} }", chips=500)
    assert {node: found[node].std() for node in nodes} == approx(
        {node: np.std(plain[node]) for node in nodes}, rel=0.14
    )


@pytest.mark.long
def test_a_foundrys_mirror_has_plain_ngspices_spread_and_its_closed_form_ranking(bench, ngspice, data_dir):
    if not (models := data_dir / "gf180").is_dir():
        pytest.skip("SHEM_DATA_DIR has no folder gf180")
    head = f"Mirror\n.include {models}/design.ngspice\n.lib {models}/sm141064.ngspice typical\n"
    head += ".param sw_stat_mismatch=1\n.subckt mirror in out\nXM1 in in 0 0 nfet_03v3 w=2u l=1u\n"
    head += "XM2 out in 0 0 nfet_03v3 w=8u l=1u\n.ends\n"
    copies = [f"I{n} 0 i{n} 10u\nV{n} o{n} 0 0.9\nX{n} i{n} o{n} mirror\n" for n in range(20)]
    prints = "".join(f"let i=i(v{n})\nprint i\n" for n in range(20))
    plain = ngspice(head + "".join(copies), f"setseed 1\nrepeat 20\nreset\nop\n{prints}end")["i"]
    experiment = bench(head + copies[1], "measures: {i: i(V1)}\nspecs: {i: {max: 0}}")
    assert experiment.test(samples=400).chips.values("i").std() == approx(np.std(plain), rel=0.15)
    # Each variance is inversely proportional to the width, which the models enlarge by 0.1 µm.
    assert shem.rank_devices(experiment, {}, 16)["i"] == approx({"x1.xm1": 8.1 / 10.2, "x1.xm2": 2.1 / 10.2}, abs=0.01)
