import re

import numpy as np
import pytest
from scipy import stats

import shem
from shem import ShemError, ShemWarning
from shem.files.stored import StoredInputs
from shem.paradigms.circuit.options import Options

DIVIDER = "Divider\n.param top=1k half={top/2} unused=1\nV1 in 0 1\nR1 in out {2*half}\nR2 out 0 1k\n.op\n"
RC = "RC\n.param r=1k\nVin in 0 PULSE(0 1 0 1p 1p 1 2)\nR1 in out {r}\nC1 out 0 1n\n.tran 10n 10u\n"
LIBRARY = (
    "".join(
        f".lib {name}\n.param shift={shift}\n.subckt cell a\nV1 a 0 {{agauss(shift, 0.1, 1)}}\n.ends\n.endl\n"
        for name, shift in (("tt", 0), ("ss", 0.1))
    )
    + ".lib more\nV9 z 0 {aunif(0, 1)}\n.endl\n"
)


@pytest.fixture(autouse=True)
def library(tmp_path):
    (tmp_path / "cells.lib").write_text(LIBRARY)


def first(experiment, design=None):
    return {name: values[0, 0] for name, values in experiment.test(design, 1).chips.measures.items()}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("parameters: {tpo: {init: 1, bounds: [0, 2]}}", "tpo reaches neither .* Did you mean 'top'"),
        ("parameters: {unused: {bounds: [0, 2]}}", "no line of the netlist uses"),
        ("parameters: {top: {bounds: [1, 2k]}, half: 3}", "top reaches neither"),
        ("parameters: {top: {bounds: [1, 2]}}", "starts at the netlist's 1k, which lies outside"),
        ("parameters: {top: 1, TOP: 2}", "sets the same value"),
        ("parameters: {R2: [1, 2]}", "must be one number"),
        ("parameters: {R3: {mismatch: 0.1}}", r"needs a value, since .*floor.*line 7"),
        ("parameters: {V2: 1}", r"line 8: V2 has no DC value"),
        ("parameters: {V3: {bounds: [-1, 1]}}", "follows that source's waveform"),
        ("measures: {a: v(outt)}", "no node 'outt'. Did you mean 'out'"),
        ("measures: {a: i(V9)}", "no source 'v9'"),
        ("measures: {a: 'gain(v(out), R2, 1)'}", "only to a source"),
        ("measures: {a: g}", "line 11: 'g' needs a tran, dc or ac analysis"),
        ("corners: {a: {lib: {typical: ss}}}", "uses no .lib section 'typical'"),
        ("corners: {a: {lib: ss}}", "which section is replaced"),
        ("corners: {a: {temp: -300}}", "must be above -273.15"),
        ("corners: {a: {tmp: 3}}", "Did you mean 'temp'"),
        ("states: {x: {drift: 1}}", "cannot stand beside a netlist"),
        ("dialect: hspice", "no dialect of ngspice"),
    ],
)
def test_a_mistake_is_named_without_ngspice(files, text, message):
    more = "R3 out 0 {floor(1.5)}\nV2 a 0 SIN(0 1 1)\nV3 b 0 DC 0 SIN(0 1 1)\n.tran 1 2\n.meas ac g max v(out)\n"
    with pytest.raises(ShemError, match=message):
        Options(file=files(DIVIDER + more, f"loss: v(out)\n{text}")).check(StoredInputs())


def test_a_dividers_yield_has_its_closed_form_and_the_same_chips_on_any_number_of_cores(bench, use):
    netlist = DIVIDER.replace("R2 out 0 1k", "R2 out 0 {gauss(1k, 0.04, 2)}")
    text = "parameters: {R1: {mismatch: 0.01}}\nmeasures: {out: v(out)}\nspecs: {out: {min: 0.495, max: 0.51}}"
    experiment = bench(netlist, text)
    chips = experiment.test(samples=2000).chips

    def below(level):  # R2 (1 - level) - R1 level is normal
        return stats.norm.cdf((2 * level - 1) / np.hypot(0.02 * (1 - level), 0.01 * level))

    interval = stats.binomtest(int(chips.passed().sum()), 2000).proportion_ci(0.999)
    assert interval.low < below(0.51) - below(0.495) < interval.high
    assert stats.kstest(chips.values("out")[0], below).pvalue > 0.001
    ranked = {
        source: experiment.replace(flaws=shem.Flaws(scale, sources=(source,)))
        .test(samples=200)
        .chips.values("out")
        .std()
        for source, scale in (("netlist", 2), ("R1", 1))
    }
    assert ranked == pytest.approx({"netlist": 0.01, "R1": 0.0025}, rel=0.15)
    use(devices=1)
    np.testing.assert_array_equal(
        bench(netlist, text).test(samples=20).chips.values("out"), chips.values("out")[:, :20]
    )
    assert first(bench(netlist, text, flaws=shem.Flaws(None)))["out"] == 0.5


def test_a_chip_is_the_same_at_every_corner_and_design_and_can_be_trimmed(bench):
    netlist = "t\n.lib cells.lib tt\n.temp 50\nX1 a cell\nVb b a 0\nVt out b 0\nVs s 0 1\nB1 t 0 v=temper\n"
    experiment = bench(
        netlist,
        "parameters: {Vb: {bounds: [0, 1]}, code: {levels: [-1, 0, 1], trim: abs(v(out) * vs)}, Vt: 0.2 * code}\n"
        "measures: {own: v(a) - shift, out: v(out), heat: v(t), supply: v(s)}\nloss: out\n"
        "corners: {tt: {}, ss: {lib: {TT: ss}}, hot: {temp: 125, vs: 2}}",
    )
    chips, moved = (experiment.test(design, 20).chips for design in (None, {"Vb": 0.5}))
    own = chips.values("own")
    np.testing.assert_allclose([*own, *moved.values("own")], [own[0]] * 6, atol=1e-14)
    trimmed = own[0] - 0.2 * np.clip(np.round(own[0] / 0.2), -1, 1)
    np.testing.assert_allclose(chips.values("out"), [trimmed, trimmed + 0.1, trimmed], atol=1e-14)
    np.testing.assert_allclose([chips.values("heat")[:, 0], chips.values("supply")[:, 0]], [[50, 50, 125], [1, 1, 2]])
    assert (own.std() > 0.05, experiment.engine.pool.loads <= 4) == (True, True)


def test_the_small_signal_response_has_its_closed_form(bench):
    netlist = RC.replace("PULSE(0 1 0 1p 1p 1 2)", "{level}") + ".param level=2\nI9 0 out AC 1\n"
    text = (
        "measures: {a: 'gain(v(out)**2, level, c)', b: 'phase(level - v(out), level, c)', c: 'bandwidth(v(out), vin)'"
    )
    expected = {"a": 4 / np.sqrt(2), "b": 45, "c": 1e6 / (2 * np.pi), "d": 0}
    assert first(bench(netlist, text + ", d: i(R1)}")) == pytest.approx(expected, rel=1e-4, abs=1e-12)


@pytest.mark.long
def test_measures_agree_with_those_of_the_same_circuit_as_equations(bench, circuit):
    measures = """measures:
      a: at(OUT, 1u) + highest(OUT, 0, 2u) + lowest(OUT, 1u, 2u)
      b: average(OUT) + rms(OUT) + 1e5 * integral(OUT, 1u, 3u)
      c: crossing(OUT, 0.5)
      d: settling(OUT, 1, 0.01)
      e: at(OUT, c) + OUT
      f: gain(OUT, Vac, 100k)
      g: phase(Vac - 2 * OUT, Vac, h)
      h: bandwidth(OUT, Vac)
      never: 1 + crossing(OUT, 2)
      most: highest(max([OUT, 0.5 * OUT]))\n"""
    netlist = RC.replace("R1 in", "Vac mid in 0\nV9 z 0 AC 1\nR9 z out 1e12\nR1 mid")
    found = first(bench(netlist, measures.replace("OUT", "v(out)") + "      current: highest(i(R1))"))
    equations = "readout: 10u\nparameters: {Vac: 0}\nstates: {x: {drift: (1 + Vac - x) / 1u}}\nloss: x\n"
    assert found.pop("current") == pytest.approx(1e-3, rel=1e-4)
    assert found == pytest.approx(first(circuit(equations + measures.replace("OUT", "x"))), rel=3e-4, nan_ok=True)


def test_meas_lines_reach_every_analysis_and_give_plain_ngspices_values(bench, ngspice):
    lines = (
        ".meas tran Half when v(out)=0.5\n.meas ac corner when vdb(out)=-3\n.meas dc slope find v(out) at=0.25\n"
        ".meas tran product param='half*corner'\n.meas tran never when v(out)=2\n.meas tran wrong max v(nowhere)\n"
    )
    netlist = RC.replace("PULSE", "DC 0 AC 1 PULSE") + f".ac dec 50 1k 10meg\n.dc vin 1 0 -0.1\n{lines}.end\n"
    found = first(bench(netlist, "measures: {half: 1e6 * half, a: Corner, b: slope, c: product, d: never}"))
    plain = ngspice(netlist, "ac dec 50 1k 10meg\ntran 10n 10u\ndc vin 1 0 -0.1")
    expected = [1e6 * plain["half"][0], plain["corner"][0], plain["slope"][0], plain["product"][0], np.nan]
    assert [found[name] for name in ("half", "a", "b", "c", "d")] == pytest.approx(expected, rel=1e-5, nan_ok=True)
    with pytest.raises(ShemError, match=r"(?s)line 14.*no such vector"):
        first(bench(netlist, "measures: {a: wrong}"))


def test_without_a_transient_waveforms_follow_the_sweep_and_bare_values_the_operating_point(bench):
    netlist = DIVIDER + ".dc V1 4 2 -0.5\nX1 in s\n.subckt s a\nV1 a n+ 1\nR1 n+ b<0> 1\nR2 b<0> 0 1\n.ends\n"
    text = (
        "inputs: {R2: 3k}\nsignals: {drop: 'v(in, OUT)'}\n"
        "measures: {a: drop, b: 'at(drop, 3)', c: 'crossing(v(out, gnd), 2)',"
        " d: 'at(v(x1.n+) + v(x1.b<0>) + i(x1.v1), 3)', e: TOP}"
    )
    assert first(bench(netlist, text)) == pytest.approx({"a": 0.25, "b": 0.75, "c": 8 / 3, "d": 4, "e": 1000})
    with pytest.raises(ShemError, match="no transient or DC sweep"):
        first(bench(DIVIDER, "loss: highest(v(out))"))
    with pytest.raises(ShemError, match=r"gives no v\(x1.m\)"):
        first(bench(netlist, "loss: v(x1.m) + v(out)"))


def test_failed_chips_are_counted_and_explained(bench):
    text = "inputs: {x: {choice: [-1, 4]}}\nmeasures: {b: v(b), given: x}\nspecs: {b: {min: 0}}"
    experiment = bench(DIVIDER + ".param x=1\nV2 b 0 {sqrt(x)}\n", text)
    score, given = experiment.test(samples=12), experiment.simulate(samples=12).u["x"]
    np.testing.assert_array_equal(score.chips.values("b")[0], np.where(given > 0, 2, np.nan))
    np.testing.assert_array_equal(score.chips.passed(), given > 0)
    assert re.search(r"(?s)x=-1.*line 8.*nan", experiment.engine.remedy(score.status))
    with pytest.raises(ShemError, match=r"not finished a chip after 0.2 s.*timeout"):
        bench(RC.replace("10n 10u", "1p 1"), "timeout: 0.2\nloss: v(out)").test()


@pytest.mark.parametrize(
    ("lines", "text", "message"),
    [
        ("", "", "No two chips differ, so each yield"),
        (".param sw_mismatch=0\nV2 a 0 {sw_mismatch*agauss(0,1,1)}", "", r"\.param sw_mismatch=1"),
        ("V2 a 0 trnoise(1 1n)\n.tran 1n 5n", "", "trnoise without a seed"),
        ("I1 0 out {aunif(0,1m)}", "parameters: {temp: 1}\nloss: temp\ncorners: {a: {temp: 9}}", "not the circuit's"),
        ("R8 out\nI1 0 out {aunif(0,1m)}", "", "so check it: .*r8"),
        ("R8 a b 1\nI1 0 out {aunif(0,1m)}", "", "singular matrix"),
        ("I1 0 out {aunif(0,1m)}", "parameters: {Rlaod: 3}", "Rlaod changes nothing"),
    ],
)  # fmt: skip
def test_what_may_make_a_yield_wrong_is_warned_of(bench, lines, text, message):
    with pytest.warns(ShemWarning, match=message):
        bench(f"{DIVIDER}{lines}\n", f"measures: {{out: v(out)}}\nspecs: {{out: {{max: 1}}}}\n{text}").test(samples=2)


@pytest.mark.parametrize(
    "arguments", [{"gradient": "adjoint"}, {"solver": shem.Solver("rk4")}, {"solver": shem.Solver(rtol=1e-3)}]
)
def test_what_ngspice_cannot_do_is_refused_by_name(bench, arguments):
    with pytest.raises(ShemError, match=r"gradient=adjoint|solver=rk4|solver\.rtol"):
        bench(DIVIDER, "loss: v(out)", **arguments)


@pytest.mark.long
def test_an_rc_circuit_trains_to_the_same_design_as_a_netlist_and_as_equations(bench, circuit, trained):
    parameters = "parameters: {r: {init: 1k, bounds: [100, 10k], scale: log}, C1: {value: 1n, mismatch: 0.02}}\n"
    netlist = bench(RC.replace("10n 10u", "40n 2u"), parameters + "loss: (v(out) - 0.5)**2")
    equations = circuit(parameters + "readout: 2u\nstates: {x: {drift: (1 - x) / (r * C1)}}\nloss: (x - 0.5)**2")
    designs = [trained(each, 80, batch_size=8, validation_samples=16).design["r"] for each in (netlist, equations)]
    assert designs[0] == pytest.approx(designs[1], rel=2e-3)
    assert designs[0] == pytest.approx(2000 / np.log(2), rel=0.01)


def test_a_netlist_in_python(tmp_path, ngspice):
    (tmp_path / "rc.cir").write_text(RC + ".meas tran half when v(out)=0.5\n")
    system = shem.NetlistSystem(tmp_path / "rc.cir", {"R": shem.AnalogTrainable(2e3, (1e2, 1e4), "log")})
    measures = {
        "late": shem.Measure.lowest(lambda t, x, p, u: x["V(out)"], start=lambda p, u: p["half"]),
        "double": lambda y, p, u: 2 * p["late"] + y["v(in)"],
    }
    task = shem.Task(lambda y, p, u: p["double"], lambda draw: {"c1": draw.uniform((), 1e-9, 2e-9)}, measures=measures)
    experiment = shem.MonteCarlo(system, task)
    assert experiment.test(samples=4).samples == pytest.approx(2, rel=1e-5)
    y, _, u, _ = experiment.simulate(samples=4, times=[1e-6, 2e-6])
    np.testing.assert_allclose(y["v(out)"], 1 - np.exp(-np.array([1e-6, 2e-6]) / 2e3 / u["c1"][:, None]), rtol=1e-4)
    experiment.engine.close()
