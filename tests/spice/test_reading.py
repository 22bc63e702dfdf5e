import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shem import ShemError
from shem.engines.spice.netlist.deck import deck_of
from shem.engines.spice.netlist.export import exported
from shem.engines.spice.netlist.random_functions import RandomFunctions
from shem.engines.spice.netlist.reader import open_netlist, read_netlist
from shem.engines.spice.netlist.syntax import number

DIVIDER = "title\nV1 in 0 1\nR1 in out 1k\nR2 out 0 1k\n"
LIBRARY = (
    "* models\n.LIB tt\n.param r=1k\n.lib 'm.lib' common\n.ENDL\n.lib ss\n.param r=3k\n.lib m.lib common\n.endl ss\n"
    + (".lib common\nR3 out 0 {r}\n.endl\n")
)


def texts(netlist):
    return [card.text for card in netlist.cards]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252", "cp850"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_lines_are_joined_and_lose_their_comments_in_any_encoding(netlist, encoding, ending):
    text = "Título\n* 25 °C\n  C1 a 0 ; first\n* between\n\n+ 4.7µ $ second\n\tR1 a \\\\\n b$1 1k // third\n$ x\n.END"
    read = netlist(text.replace("\n", ending).encode(encoding))
    assert texts(read) == ["C1 a 0 4.7u", "R1 a b$1 1k"]
    assert [card.line for card in read.cards] == [3, 7]


def test_a_comment_in_a_japanese_code_page_stays_one_line(netlist):
    assert len(netlist(DIVIDER.encode() + b"* \x83\x85 R9 a b 1\n").cards) == 3


def test_includes_are_found_as_people_write_them(netlist, monkeypatch, tmp_path):
    monkeypatch.setenv("PDK", str(tmp_path / "my models"))
    beside = {"my models/m.lib": LIBRARY, "my models/A.inc": ".inc b.inc\n.end\n", "my models/b.inc": "R4 a 0 1\n"}
    for line in ('.include "my models/A.inc"', ".INC my models/A.inc ; x", r".lib My Models\a.INC", ".inc $PDK/A.inc"):
        assert texts(netlist(f"t\n{line}\n", beside)) == ["R4 a 0 1"]
    for line in ('.lib "my models/m.lib" TT', ".lib my models/m.lib tt"):
        read = netlist(f"t\n{line}\n", beside, sections={"tt": "SS"})
        assert texts(read) == [".param r=3k", "R3 out 0 {r}"]
    assert read.cards[1].where.endswith("m.lib, line 11")
    assert list(read.files.fingerprints) == [str(tmp_path / "my models/m.lib")]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (".include m.lb", r"top.cir, line 5: .*does not exist. Did you mean 'm.lib'"),
        (".lib m.lib sss", r"line 5: .*no section 'sss'. Did you mean 'ss'"),
        (".lib m.lib", "only sections"),
        (".include loop.inc", r"loop.inc, line 1: loop.inc includes itself"),
        (".include top.cir", "includes itself"),
        (".include /dev/zero", "not a regular file"),
        (".include", "needs the name"),
        ("R#shell a b 1", "second character"),
        (".param a=`date`", "backquotes"),
        ('.model p d_process(process_file="x")', "runs a program"),
        (".model d numd\n+ output rootfile=x", "CIDER"),
    ],
)
def test_what_cannot_be_read_is_named_with_its_line(netlist, line, message):
    with pytest.raises(ShemError, match=message):
        netlist(DIVIDER + line, {"m.lib": LIBRARY, "loop.inc": ".include loop.inc"})


def test_includes_that_multiply_are_stopped(netlist, monkeypatch):
    monkeypatch.setattr("shem.engines.spice.netlist.includes.MAX_INCLUDES", 200)
    beside = {f"{n}.inc": f".inc {n + 1}.inc\n" * 2 for n in range(30)} | {"30.inc": "R1 a 0 1"}
    with pytest.raises(ShemError, match="number over"):
        netlist("t\n.inc 0.inc", beside)


def test_scripts_and_options_that_write_never_reach_the_deck(netlist):
    script = ".Control\nshell touch marker\n.endc\n*# shell touch marker\n  $#shell touch marker\n"
    options = ".options reltol=1e-4,measoutfile=marker seed = 3 other=../marker method=gear\n"
    read = netlist(
        DIVIDER + script + options + ".lib a.lib s", {"a.lib": f".lib s\n{script}.controls\nshell\n.endc\n.endl"}
    )
    deck = deck_of(read, {}, ["v(out)"]).body.decode()
    assert ("marker" in deck, "shell" in deck, "seed" in deck) == (False, False, False)
    assert ".options reltol=1e-4 method=gear\n" in deck
    assert "shell (top.cir, from line 6); shell (a.lib, from line 3)" in read.notes[-1]


def test_analyses_come_from_dot_lines_and_plain_commands(netlist):
    read = netlist(
        DIVIDER + ".param T=5u\n.csparam top={2*T}\n.TRAN 1n 'T' UIC\n.noise v(out) V1 dec 1 1 2\n.control\n"
        "option reltol=1e-5\nac dec 10 1 $&top\ndc V1 0 $x 1\nop $ point\n"
        "meas ac g find vdb(out) at=1\nalter R1=2k\n.endc"
    )
    found = {kind: " ".join(analysis.arguments) for kind, analysis in read.analyses.items()}
    dot_lines = {"tran": "1n {t} uic", "noise": "v(out) v1 dec 1 1 2"}
    assert found == dot_lines | {"ac": "dec 10 1 $&top", "dc": "v1 0 $x 1", "op": ""}
    assert (read.results, read.notes, read.doubts) == (["g", "onoise_total", "inoise_total"], [], [])
    assert not netlist(DIVIDER + ".tran 1n 1u\n*# tran 1e-9 1000ns").doubts
    assert "second tran" in netlist(DIVIDER + ".tran 1n 1u\n.tran 1n 2u").doubts[0]


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("R5 a 0 1MEG", 1e6), ("R5 a 0 2M tc1=1", 2e-3), ("R5 a 0 R = 1e3k", 1e6), ("R5 a 0 model 3kOhm", 3e3),
        ("C5 a 0 1F ic=1", 1e-15), ("L5 a 0 {2*x}", 6), ("R5 a 0 x", 3), ("V5 a 0 DC=-2V AC 1", -2), ("I5 a 0 ac 1", 0),
        ("V5 a 0 ac 1 dc 'y/2'", 2), ("V5 dc 0 5", 5), ("R5 a 0 {agauss(7,1,1)}", 7), ("R5 a 0 4k7", None),
    ],
)  # fmt: skip
def test_an_elements_value_is_read_and_replaced(netlist, line, value):
    name = line[:2].lower()
    read = netlist(f"t\n.PARAM x = 3 y={{x+1}}\n.subckt s a\n.param x=7\n{line}\n.ends\n{line}\n")
    formula = read.values.formula(name)
    assert (formula and eval(formula)) == value
    again = netlist(exported(read, {name: 0.125}))
    assert (eval(again.values.formula(name)), texts(again)[:-1]) == (0.125, texts(read)[:-1])


@pytest.mark.parametrize("line", ["R5 a 0 model l=1u w=1u", "V5 a 0 PULSE(0 1 0)", "V5 a 0 sin 0 1 1k"])
def test_an_element_without_a_value_is_refused(netlist, line):
    with pytest.raises(ShemError, match=r"line 2: .5 has no .*add \.param"):
        netlist(f"t\n{line}").values.sites(line[:2].lower())


def test_numbers_are_read_as_ngspice_reads_them(ngspice):
    words = ["1T", "2g", "3MEG", "4Mohm", "5e-1k", ".5uF", "7F", "8n", "9.p", "1.5Volts", "2e+3"]
    lines = "".join(f"V{n} n{n} 0 {word}\n.param p{n}={word}\nVp{n} p{n} 0 {{p{n}}}\n" for n, word in enumerate(words))
    found = ngspice(f"t\n{lines}.end\n", "op\nprint all")
    for n, word in enumerate(words):
        assert [*found[f"n{n}"], *found[f"p{n}"]] == pytest.approx([number(word)] * 2, rel=1e-14, abs=0)


def test_random_functions_are_told_from_others(netlist):
    assert not RandomFunctions(netlist("t\n.func unif(a,b) {a}\nB1 a 0 v={limit(v(b),0,1)+unif(1,2)}").cards).draws
    assert RandomFunctions(netlist("t\nR1 a 0 {limit(AGAUSS (1,max(1,2),3),0,1)}").cards).draws


def test_the_export_changes_only_values_and_paths(netlist, tmp_path):
    text = "Amp\n* 25 °C\n.param a=1 ; one\n+ b = {2 *\n+ a} c=3 $ three\n"
    text += ".inc p.inc\nR1 a 0 {a}\n.control\nop\n.endc\n.end\n"
    read = netlist(text.encode("cp1252"), {"p.inc": ".param d=1\n"})
    assert exported(read, {"b": 5, "c": 6, "d": 7}, ["sized\n.control"]) == (
        "Amp\n* sized .control\n* 25 °C\n.param a=1 ; one\n+ b = 5.0\n+  c=6.0 $ three\n* Copied from: .inc p.inc\n"
        ".param d=7.0\n* End of the copy\nR1 a 0 {a}\n.control\nop\n.endc\n.end\n"
    )


@pytest.mark.parametrize("folder", ["models", "my models"])
@pytest.mark.parametrize("values", [{}, {"r": 2e3}, {"r3": 2e3}, {"r4": 2e3}])
def test_the_export_runs_from_anywhere(netlist, ngspice, folder, values):
    beside = {f"{folder}/m.lib": LIBRARY, f"{folder}/wide.inc": "R4 out 0 1k\n".encode("utf-16")}
    read = netlist(f'{DIVIDER}.lib "{folder}/m.lib" tt\n.inc "{folder}/wide.inc"\n.end\n', beside)
    assert ngspice(exported(read, values), "op\nprint out")["out"] == pytest.approx([1 / 3.5 if values else 1 / 4])


@pytest.mark.parametrize(
    "line", [".lib m.lib tt", ".inc r 3.inc", '.inc "r 3.inc"', ".lib r3.lib", ".inc R3.LIB", ".inc both.lib"]
)
def test_the_export_runs_whatever_an_included_file_includes(netlist, ngspice, line):
    resistor = "R3 out 0 1k\n"
    files = {"a.inc": line, "m.lib": LIBRARY, "r 3.inc": resistor, "r3.lib": resistor, "both.lib": LIBRARY + resistor}
    read = netlist(f"{DIVIDER}.inc sub/a.inc\n.end\n", {f"sub/{name}": f"{text}\n" for name, text in files.items()})
    assert ngspice(exported(read, {}), "op\nprint out")["out"] == pytest.approx([1 / 3])


PIECES = [
    *" \t\n\n+*#$;{}'\"(),=\\@`",
    ".control",
    ".endc",
    ".param ",
    ".lib ",
    ".endl",
    ".subckt ",
    ".ends",
    "R1 ",
    "V1 ",
]
PIECES += [
    "a ",
    "1k ",
    "dc ",
    ".tran ",
    ".meas ",
    ".options ",
    ".model ",
    "agauss(",
    "shell ",
    ".inc",
    "\f",
    "\x85",
    "µ",
]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=30))
def test_any_text_is_read_or_refused_and_gives_a_deck_without_scripts(tmp_path_factory, pieces):
    try:
        read = read_netlist(
            open_netlist(tmp_path_factory.getbasetemp() / "x.cir", (DIVIDER + "".join(pieces)).encode())
        )
        values = dict.fromkeys(read.values.names(), 1.0)
        lines = deck_of(read, values | {".spread": 1.0}, [], list(read.meas.values())).body.decode().split("\n")
        exported(read, values)
    except ShemError:
        return
    for line in lines[:-1]:
        assert not line.lstrip().lower().startswith((".control", ".inc", ".lib", "*", "$", "#", "@"))
        assert line[1:2] != "#"
