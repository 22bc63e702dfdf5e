"""A script's results, against closed forms and plain ngspice, and what a script may never do."""

import math
import random
import re
from contextlib import closing, suppress

import numpy as np
import pytest
from pytest import approx

from shem import ShemError, ShemWarning
from shem.engines.spice.netlist.deck import deck_of
from shem.engines.spice.ngspice import interpreter
from shem.engines.spice.ngspice.backend import Ngspice
from shem.engines.spice.pool import Job, Pool
from shem.engines.spice.script import grammar

AMPLIFIER = (  # a gain of 2000, with poles at 1000 and 2e6 rad/s
    "Amplifier\nVs in 0 dc 0 ac 1\nGa 0 mid in 0 2m\nRa mid 0 1meg\nCa mid 0 1n\nGb 0 out mid 0 1m\nRb out 0 1k\n"
    "Cb out 0 0.5n\n"
)
UNITY = 2e6 * math.sqrt((math.sqrt(5) - 1) / 2)  # in rad/s
PHASE = -math.atan(UNITY / 1e3) - math.atan(UNITY / 2e6)
HEATED = "Heated\nI1 0 a 2m\nR1 a 0 500 tc1=0.004\n"
DIVIDER = "Divider\n.param top=1k\nV1 in 0 2\nR1 in out {top}\nR2 out 0 1k\n"


def script(commands):
    return ".control\n" + commands.replace(" | ", "\n") + "\n.endc\n"


def named(*names):
    return f"measures: {{{', '.join(f'{name}: {name}' for name in names)}}}"


def test_a_script_computes_with_its_own_vectors_and_earlier_results(measured):
    commands = script(
        "ac dec 200 10 100meg | let level = db(out) | let lead = 180 + ph(out) * 180 / pi | meas ac fu when level=0 | "
        "meas ac margin find lead when vdb(out)=0 | meas ac angle find vp(out) at=fu | let fu = fu / 1k | "
        "set units=degrees | meas ac degrees find vp(out) when vdb(out)=0 | meas ac never when level=99 | "
        "let derived = 2 * never"
    )
    expected = {"fu": UNITY / 2e3 / math.pi, "margin": 180 + math.degrees(PHASE), "angle": PHASE}
    expected |= {"degrees": math.degrees(PHASE), "never": math.nan, "derived": math.nan}
    assert measured(AMPLIFIER + commands, named(*expected)) == approx(expected, rel=1e-3, nan_ok=True)


def test_an_unstable_loop_has_a_negative_margin_and_a_wrapped_phase_is_warned_of(measured):
    poles = "".join(f"E{n} e{n} 0 n{n} 0 5\nR{n} e{n} n{n + 1} 1k\nC{n} n{n + 1} 0 1n\n" for n in range(3))
    netlist = f"Loop\nVs n0 0 dc 0 ac 1\n{poles}.ac dec 200 1k 10meg\n.meas ac fu when vdb(n3)=0\n"
    with pytest.warns(ShemWarning, match="'wrapped' is wrapped"):
        found = measured(netlist, "measures: {margin: 'phase_margin(v(n3), Vs)', wrapped: 'phase(v(n3), Vs, fu)'}")
    assert found["margin"] == approx(180 - 3 * math.degrees(math.atan(math.sqrt(24))), rel=1e-3)


@pytest.mark.parametrize("lines", [script(".options temp=127 | op"), ".temp 27\n" + script("option temp=127 | op")])
def test_an_option_in_a_script_counts(measured, lines):
    assert measured(HEATED + lines, "measures: {a: v(a)}") == approx({"a": 1.4})


def test_each_measurement_reads_its_own_sweep(measured):
    commands = script(
        "dc temp -23 127 10 | meas dc cold find v(a) at=2 | meas dc top max v(a) | dc i1 0 4 1 | "
        "meas dc driven find v(a) at=2 | meas dc mean avg v(a)"
    )
    expected = {"cold": 0.9, "top": 1.4, "driven": 1000, "mean": 1000}
    assert measured(HEATED + commands, named(*expected)) == approx(expected, rel=1e-5)
    lines = ".dc temp -23 127 10\n.meas dc top max v(a)\n.meas dc swing pp v(a)\n"
    assert measured(HEATED + lines, named("top", "swing")) == approx({"top": 1.4, "swing": 0.6}, rel=1e-5)


def test_a_script_gives_noise_and_includes_its_commands(measured):
    netlist = "RC\nVs in 0 dc 0 ac 1 pulse(0 1 0 1p 1p 1 2)\nR1 in out 1k\nC1 out 0 2p\n"
    commands = script(".include 'more commands' | noise v(out) vs dec 40 1 10t")
    beside = {"more commands": "alter r1 = 3k\ntran 5p 12n\n"}
    found = measured(netlist + commands, "measures: {end: v(out), total: onoise_total}", beside)
    assert found == approx({"end": 1 - math.exp(-2), "total": math.sqrt(1.380649e-23 * 300.15 / 2e-12)}, rel=1e-3)


def test_loops_and_changes_give_plain_ngspices_results_on_every_chip(measured, ngspice):
    commands = (
        "let total = 0 | let n = 0 | let best = 0 | let each = vector(6) | foreach r 1k 3k | alter r2 $r | "
        "repeat 3 | op | let each[n] = v(out) | let n = n + 1 | alter v1 dc = n | end | end | "
        "let best = vecmax(each) | "
        "while total < 1 | alterparam top = 3k | reset | op | if v(out) > 5 | break | else | "
        "let total = total + v(out) | end | end | set last = $curplot | tran 1u 5u | let old = {$last}.v(out) | "
        "dowhile n lt 0 | let n = n * 2 | end"
    )
    names = ["best", "total", "old", "n"]
    plain = ngspice(DIVIDER, commands.replace(" | ", "\n") + "".join(f"\nprint {name}" for name in names))
    expected = {name: plain[name][0] for name in names}
    assert expected["best"] == approx(3.75)
    found = measured(
        DIVIDER + "V9 z 0 1\n" + script(commands), "parameters: {V9: {mismatch: 1}}\n" + named(*names), chips=5
    )
    for name, value in expected.items():
        assert found[name] == approx(np.full(5, value)), name


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (script("op | source more.cir | let x = v(out)"), r"net.cir, line 8: 'x' may depend on this line \(source"),
        (script("op | let x = `cat x`"), "line 8: 'x' may depend on this line"),
        (script("load old.raw | let x = v(out)"), "line 7: 'x' may depend on this line"),
        (script("dc v1 0 1 0.5 | let x = v(out)"), "line 8: 'x' holds 3 numbers"),
        (script("dc v1 0 1 0.5 | meas dc x when nothing=0.2"), "line 8.*nothing"),
        (script("dc v1 0 1 0.5 | meas dc x when v(out)=v(x9)"), r"line 8: 'x' is measured against v\(x9\)"),
        (script("dc v1 -1 1 0.5 | meas dc x when v(out)=top"), "line 8: 'x' is measured against top"),
        (".dc v1 0 1 0.5\n.meas dc x when v(out)=v(no)", r"line 7: 'x' is measured against v\(no\)"),
        (script("let x = 0 | repeat | let x = x + 1 | end"), "line 8: .* limit of 50 turns"),
    ],
)
def test_a_result_that_cannot_be_right_is_refused_with_its_line(measured, monkeypatch, lines, message):
    monkeypatch.setattr(interpreter, "MAX_PASSES", 50)
    with pytest.raises(ShemError, match=message):
        measured(DIVIDER + lines, named("x"))


def test_output_and_banners_are_left_out_in_silence_and_write_nothing(measured, netlist, tmp_path):
    commands = script(f"op | wrdata {tmp_path}/a v(out) | let x = v(out) | print x > {tmp_path}/b | plot x")
    text = DIVIDER + "*##########\n*# ------\n" + commands
    assert (netlist(text).notes, measured(text, named("x"))) == ([], {"x": approx(1)})
    assert not {"a", "b"} & {path.name for path in tmp_path.iterdir()}


WORDS = [
    *("x", "y", "1", "2k", "=", "+", "(", ")", "v(out)", "r1", "all", "[0]", "$x", "$&x", "$y", "{$y}", "'", '"', ","),
    *("shell", "source", "write", "file", "`", ";", ">", ">>", "<", "|", "&", "!", "!!", "\\", "{", "}", "~", "*", "$"),
    *(
        "mark",
        "touch mark",
        "> mark",
        "`touch mark`",
        "; shell touch mark",
        '"> mark"',
        "'shell touch mark'",
        "\t",
        "µ",
    ),
]
NAMES = [*grammar.RULES, "let x =", "let y =", "set y =", "set x", "option", "if", "while", "foreach y", "repeat 2"]
NAMES += ["end", "else", "break", "run", "echo", "shell", "alias let", "$y", "touch", "print", "unset", "set units ="]


def test_any_script_is_refused_or_reaches_ngspice_only_as_commands_that_compute(netlist):
    """The commands are caught on their way, so none of these scripts is run."""
    generator, sent, finished = random.Random(0), [], 0

    class Recorder:
        level, fouriers, undo = 0, 0, {}

        def execute(self, groups):
            sent.extend(line for group in groups for line in group)
            return ["shem_words 1 `a` >b\n" if "shem_words" in "".join(group) else "" for group in groups]

        def run(self, analysis):
            sent.append(" ".join([analysis.kind, *analysis.arguments]))

        def resetting(self):
            return ["reset"]

    def line():
        words = generator.choices(WORDS[: generator.choice([16, len(WORDS)])], k=generator.randrange(4))
        return f"{generator.choice(NAMES)} {generator.choice(['', ' ']).join(words)}"

    for _ in range(1500):
        lines = [f"set y = {generator.choice(WORDS)}", *(line() for _ in range(generator.randrange(1, 4)))]
        try:
            read, worker = netlist(DIVIDER + script("\n".join([*lines, "end", "let z = x + y"]))), Recorder()
            worker.deck = deck_of(read, [], [])
            interpreter.run(worker, read.script.program(["z"]))
            finished += 1
        except ShemError:
            continue
    assert finished > 300
    for each in [*sent, *Recorder.undo]:
        own = re.fullmatch(r"print length\([\w.#]+\) mean\([\w.#]+\)|echo shem_words \$&?[\w.@#()\[\],-]+", each)
        assert own or each.split()[0] in (*grammar.RULES, "set", "unset"), each
        assert own or not re.search(r"[^ -~]|[`;<>|&!\\{}~$']", each), each


STATEMENTS = (
    "op; op; tran 1u 3u; dc v1 0 N 0.5; dc temp 0 N0 10; ac lin 2 1k Nk; run; reset; destroy all; alter r2 Nk; "
    "alter @r1[resistance] = Nk; alter v1 dc = N; alterparam top = Nk; altermod warm tc1 = 0.0N; set temp = N0; "
    "option temp = N5; option gshunt = Nm; set units = degrees; unset units; set w = N; let X = vecmax(mag(v(out))); "
    "let X = vecmin(mag(v(out))) + X; let X = N; let X = X * $w; let X = $&X; let X = vecmax(ph(j(v(out)))); "
    "let X = mean(mag(op1.v(out))); let X = length(v(out)); setplot new; setplot previous; let X = @r2[resistance]; "
    "dc v1 0 N 0.5 | meas dc X find v(out) at=1; tran 1u Nu | meas tran X avg v(out); "
    "foreach w N N | S | S | end; if X > 1 | S | else | S | end; repeat 2 | S | S | end"
)


def test_the_part_of_any_script_that_a_result_needs_gives_plain_ngspices_value_chip_after_chip(netlist, ngspice):
    generator, compared, choices = random.Random(1), 0, STATEMENTS.split("; ")
    circuit = DIVIDER.replace("0 2", "0 2 ac 1") + "R3 out 0 2k warm\n.model warm r tc1=0.005\n.tran 1u 2u\n"

    def statement(among):
        parts = {"N": lambda: str(generator.randrange(1, 9)), "X": lambda: generator.choice("abd")}
        parts["S"] = lambda: statement(choices[:-3])
        return re.sub("[NXS]", lambda mark: parts[mark[0]](), generator.choice(among))

    for _ in range(30):
        lines = "set w = 1 | let a = 1 | let b = 2 | let d = 3 | op"
        lines += "".join(f" | {statement(choices)}" for _ in range(14))
        plain = ngspice(circuit, re.sub(r"(?:let|meas \w+) (\w)[^|]*", r"\g<0> | print \1 ", lines).replace("|", "\n"))
        read = netlist(circuit + script(lines))
        jobs = [Job(deck_of(read, [], []), [], 1)]
        with closing(Pool(Ngspice(), 1)) as pool, suppress(ShemError):
            for name in "abd":
                program = read.script.program([name])
                (computed,) = pool.map(lambda worker, _, program=program: interpreter.run(worker, program), jobs)
                if isinstance(value := computed.results[name], float):  # and not an error
                    assert value == approx(plain[name][-1], rel=1e-5), lines
                    compared += 1
    assert compared > 60


def test_the_harmonics_of_fourier_keep_their_names_on_every_chip(measured):
    netlist = "Square\nV1 s 0 sin(0 1 1k)\nB1 q 0 v=v(s)+0.1*v(s)^2\nV2 z 0 1\n"
    netlist += script("tran 2u 2m | fourier 1k v(q) | let second = fourier11[1][2]")
    found = measured(netlist, "parameters: {V2: {mismatch: 1}}\n" + named("second"), chips=4)
    assert found["second"] == approx(np.full(4, 0.05), rel=1e-3)


def test_a_repeated_meas_line_that_cannot_be_computed_leaves_the_earlier_one(measured):
    lines = ".dc v1 0 1 0.5\n.meas dc x find v(out) at=1\n.meas dc x param='2*x_'\n"
    with pytest.warns(ShemWarning, match="line 8 would measure 'x' anew.* keeps the value of line 7"):
        assert measured(DIVIDER + lines, named("x")) == approx({"x": 0.5})
