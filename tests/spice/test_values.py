"""Values where people write them, the netlist's surroundings, and values that are set in vain."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import shem
from shem import ShemError, ShemWarning
from shem.engines.spice.netlist.export import exported

SQUARE_LAW = "FET\nVd d 0 2\nVg g 0 1.4\nM1 d g 0 0 n w=5u l=1u\n.model n nmos level=1 vto=0.4 kp=200u\n"
NESTED = (
    "Nested\n.include sizes.inc\n.subckt fet d g w=1u l=1u\nM0 d g 0 0 n w={w} l={l}\n.ends\n"
    ".subckt pair a b g\nXM1 a g fet W=2u\nM2 b g 0 0 n w={wide}\n+ l=1u ; short\n.ends\n"
    ".model n nmos level=1 vto=0.4 kp=200u\nVg g 0 1.4\nVa a 0 2\nVb b 0 2\nVc c 0 2\nVd d 0 2\n"
    "X1 a b g pair\nX2 c d g pair\n"
)


def test_a_width_on_the_line_and_a_devices_operating_point(measured):
    text = "parameters: {M1.w: 20u, M1.m: 2}\nmeasures: {id: -i(Vd), gm: '@m1[gm]', room: 'v(d) - @M1[vdsat]'}"
    assert measured(SQUARE_LAW, text) == approx({"id": 4e-3, "gm": 8e-3, "room": 1})


def test_sizes_are_set_in_one_instance_or_in_all_and_exported_in_place(measured, netlist, ngspice):
    beside, sizes = {"sizes.inc": ".param wide=3u\n"}, {"x1.xm1.w": 8e-6, "pair.m2.l": 2e-6, "wide": 6e-6, "x2.m2.m": 3}
    expected = {"a": 8e-4, "b": 3e-4, "c": 2e-4, "d": 9e-4}
    text = f"parameters: {sizes}\nmeasures: {{a: -i(Va), b: -i(Vb), c: -i(Vc), d: -i(Vd)}}"
    assert measured(NESTED, text, beside) == approx(expected)
    sized = exported(netlist(NESTED, beside), sizes)
    assert "\n+ l=2e-06 ; short\n" in sized
    plain = ngspice(sized, "op\nprint i(va) i(vb) i(vc) i(vd)")
    assert {name: -plain[f"i(v{name})"][0] for name in expected} == approx(expected)


def test_a_value_keeps_its_tolerance_however_that_is_written(measured):
    lines = {
        "{agauss(1, 0.3, 3)}": 0.1,
        "{gauss(1, 0.1, 1)}": 0.2,
        "{mc(1, 0.1)}": 0.2 / np.sqrt(3),
        "{1 * (1 + flat(0.1))}": 0.2 / np.sqrt(3),
        "{1 + shift}": 0.1,
        "{limit(1, 0.1)}": 0.1,
    }
    netlist = "Tolerances\n.param shift=agauss(0, 0.1, 1)\n" + "".join(
        f"V{n} n{n} 0 {v}\n" for n, v in enumerate(lines)
    )
    numbers = range(len(lines))
    text = f"dialect: ltpsa\nparameters: { {f'V{n}': 2 for n in numbers} }\n"
    text += f"measures: { {f'm{n}': f'v(n{n})' for n in numbers} }"
    found = np.array(list(measured(netlist + ".step param run 1 9 1\n.op\n", text, chips=400).values()))
    assert (found.mean(1), found.std(1)) == (approx(2, abs=0.03), approx(list(lines.values()), rel=0.12))


@pytest.mark.parametrize(
    ("lines", "text", "message"),
    [
        (
            "V1 out 0 dc 1.2 ac 1 pwl(0 0 1u 1.2)\n.tran 10n 2u",
            "corners: {usual: {}, low: {V1: 1}}\nmeasures: {o: v(out), g: 'gain(v(out), V1, 1k)'}",
            "V1 does not reach every analysis, since the transient follows that source's waveform",
        ),
        (
            ".param r=1k\n.subckt load a r=1k\nR1 a 0 {r}\n.ends\nI1 0 out 1m\nX1 out load",
            "parameters: {r: 2k}\nmeasures: {o: v(out)}",
            "r changes nothing, since the subcircuit load has a r of its own",
        ),
        (
            "I1 0 out 1m\nR1 out 0 1k\n.control\nalter r1 2k\nop\n.endc",
            "parameters: {R1: 3k}\nmeasures: {o: v(out)}",
            "R1 changes nothing, since the script replaces it at .*line 5",
        ),
        ("V1 out 0 1\n.dc V1 0 2 1", "parameters: {V1: 3}\nmeasures: {o: v(out)}", "the DC sweep replaces it"),
        (
            ".subckt load a r=1k\nR1 a 0 {r}\n.ends\nI1 0 out 1m\nX1 out load\n.control\nalter r.x1.r1 2k\nop\n.endc",
            "parameters: {X1.r: 3k}\nmeasures: {o: v(out)}",
            "X1.r changes nothing, since the script replaces it at .*line 8",
        ),
        ("V1 out 0 1\n.dc temp 0 2 1", "corners: {hot: {temp: 90}}\nmeasures: {o: v(out)}", "temp changes nothing"),
        (
            "V1 out 0 {agauss(1, 1, 1)}\n.control\nalter v1 2\nop\n.endc",
            "measures: {o: v(out)}",
            "line 4 replaces the random value v1, and so drops its tolerance",
        ),
    ],
)
def test_a_value_that_is_set_in_vain_is_warned_of(files, lines, text, message):
    with pytest.warns(ShemWarning, match=message):
        shem.load_study("circuit", file=files(f"In vain\n{lines}\n", text))


def test_a_param_is_not_set_in_vain_because_a_source_of_its_name_is_altered(measured):
    netlist = "Names\n.param vcc=3\nVcc s 0 {vcc}\nVm m 0 {vcc/2}\nR1 s m rs\n.param rs=1k\n"
    netlist += ".control\nalter vcc 5\nop\n.endc\n"
    assert measured(netlist, "parameters: {vcc: 2}\nmeasures: {i: i(Vm)}") == approx({"i": 4e-3})


def test_a_hidden_trainable_is_refused_and_in_python_warned_of(files, tmp_path):
    netlist = "Hidden\n.param r=1k\n.subckt load a r=1k\nR1 a 0 {r}\n.ends\nI1 0 out 1m\nX1 out load\n"
    with pytest.raises(ShemError, match=r"reaches neither .* name that as INSTANCE\.r"):
        shem.load_study("circuit", file=files(netlist, "parameters: {r: {bounds: [1, 2k]}}\nloss: v(out)"))
    with pytest.warns(ShemWarning, match="'r' does not reach the circuit, since the subcircuit load"):
        shem.NetlistSystem(tmp_path / "net.cir", {"r": 2e3, "I1": 1e-3})


def test_a_source_is_told_from_a_param_of_its_name_and_an_ampere_from_an_atto(measured):
    netlist = "Supply\n.param vcc=3\nVcc s 0 {vcc}\nVm m 0 {vcc/3}\nR1 s out 3k\nR2 out m 1k\nI1 0 a 2A\nR3 a 0 1\n"
    text = "parameters: {I1: {mismatch: 0.02}}\nmeasures: {rejection: 'gain(v(out), Vcc, 10)', a: v(a)}"
    found = measured(netlist, text, chips=100)
    assert (found["rejection"], found["a"].mean(), found["a"].std()) == (
        approx(0.25),
        approx(2, 0.01),
        approx(0.04, 0.25),
    )


def test_corners_replace_included_files_that_lie_in_a_search_path(measured, tmp_path, monkeypatch):
    monkeypatch.setenv("KIT", str(tmp_path / "kit"))
    beside = {f"kit/corners/{name}.inc": f".param sheet={value}\n" for name, value in (("tt", 2e3), ("ss", 3e3))}
    text = "paths: [$KIT]\nmeasures: {o: v(o)}\ncorners: {usual: {}, slow: {include: {tt.inc: ss.inc}}}"
    found = measured("Corners\n.include corners/tt.inc\nI1 0 o 1m\nR1 o 0 {sheet}\n", text, beside)
    assert found["o"] == approx([2, 3])


def test_the_users_spiceinit_gives_the_dialect_and_the_search_path_and_runs_nothing(measured, home, ngspice):
    models = "".join(
        f".model n.{n} nmos level=54 version=4.8 lmin=0.1u lmax=5u wmin={low} wmax={high} vth0={threshold}\n"
        for n, low, high, threshold in ((1, "0.1u", "4u", 0.35), (2, "4u", "50u", 0.6))
    )
    start = f"set ngbehavior=hsa\nsetcs sourcepath = ( $sourcepath $HOME/Kit )\nshell touch {home}/ran\n"
    beside = {"home/.spiceinit": start, "home/Kit/bins.lib": f".lib usual\n{models}.endl\n"}
    circuit = "Vd d 0 1\nM1 d d 0 0 n w=9u l=1u nf=3\n"
    plain = [ngspice(f"Bins\n{models}{circuit}", "op\nprint i(vd)", dialect)["i(vd)"][0] for dialect in ("hsa", "")]
    netlist, text = f"Bins\n.lib bins.lib usual\n{circuit}", "measures: {id: i(Vd)}\n"
    found = [measured(netlist, text + more, beside)["id"] for more in ("", "dialect: none")]
    assert (found, plain[0] / plain[1] > 1.5, (home / "ran").exists()) == (approx(plain), True, False)


def test_a_compiled_model_loads_only_from_the_command_line(measured, files, tmp_path):
    if not shutil.which("cc"):
        pytest.skip("no C compiler is installed")
    model = tmp_path / "my model.osdi"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", model, Path(__file__).with_name("resistor.c")], check=True)
    netlist = "OSDI\n.model unit ohmic\nI1 0 a 1m\nN1 a 0 unit r={agauss(1k, 100, 1)}\n"
    netlist += f".control\npre_osdi {model.name}\nop\n.endc\n"
    text = "parameters: {N1.r: 2k}\nmeasures: {a: v(a)}\n"
    with pytest.raises(ShemError, match=r"paradigm\.osdi="):
        shem.load_study("circuit", file=files(netlist, f"{text}osdi: [{model}]"))
    with pytest.raises(ShemError, match=r"paradigm\.osdi="):
        measured(netlist, text)
    try:
        found = measured(netlist, text, chips=100, options={"osdi": [str(model)]})["a"]
    except ShemError as error:
        if "this build has no OSDI" not in str(error):
            raise
        pytest.skip("this build of ngspice has no OSDI")
    assert (found.mean(), found.std()) == (approx(2, abs=0.03), approx(0.1, rel=0.25))
