import os
import re
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from shem import ShemError
from shem.engines.spice.netlist.analyses import Analysis
from shem.engines.spice.netlist.deck import NEXT_DRAW, SPREAD, TEMPERATURE, deck_of
from shem.engines.spice.ngspice.backend import Ngspice
from shem.engines.spice.pool import Job, Pool
from shem.engines.spice.simulator import Failure, Fault

DIVIDER = "title\nV1 in 0 1\nR1 in out 1k\nR2 out 0 1k\n"
RANDOM = "t\n.subckt s a\n.param d=agauss(1, 0.1, 1)\nV1 a 0 {d}\n.ends\nX1 a s\nX2 b s\nV3 c 0 {gauss(2,0.1,1)}\n" + (
    ".param e=aunif(1,0.5)\nB1 d 0 v={e}\nV4 e 0 'unif(2,0.1)+limit(1,0.5)'\nR1 a 0 1\n"
)


EARLIER = set()  # the idle workers of other tests' experiments


@pytest.fixture
def pool(ngspice):
    made = []
    EARLIER.update(workers_of(psutil.Process()))
    yield lambda *arguments: made.append(Pool(Ngspice(), *arguments)) or made[-1]
    for each in made:
        each.close()
    assert not workers_of(psutil.Process())


def workers_of(process):
    return [child for child in process.children(recursive=True) if child not in EARLIER and child.name() == "ngspice"]


def last(kind="op"):
    def read(worker, job):
        plot = worker.plot(job.deck.analyses.get(kind, Analysis(kind)))
        return {name: values[-1] for name, values in plot.vectors.items()} | worker.results

    return read


def test_a_seed_gives_plain_ngspices_chip_on_any_worker_and_at_any_spread(netlist, pool, ngspice):
    nodes = [f"v({node})" for node in "abce"]
    deck = deck_of(netlist(RANDOM), ["r1"], [*nodes, "v(d)"], seeded=True)
    jobs = [Job(deck, [1.0 + seed], seed) for seed in range(1, 9)]
    one, three = pool(1), pool(3)
    chips = one.map(last(), jobs)
    assert chips == three.map(last(), jobs[::-1])[::-1]
    assert (one.loads, len({chip[NEXT_DRAW] for chip in chips})) == (1, 8)
    plain = ngspice(RANDOM + ".end\n", "setseed 5\nreset\nop\nprint v(a) v(b) v(c) v(e)")
    assert chips[4]["v(a)"] != chips[4]["v(b)"]
    assert [chips[4][node] for node in nodes] == pytest.approx([plain[node][0] for node in nodes])
    scaled = deck_of(netlist(RANDOM), [SPREAD], [*nodes, "v(d)"], seeded=True)
    for factor, chip in zip(
        (0, 1, 2), one.map(last(), [Job(scaled, [factor], 5) for factor in (0, 1, 2)]), strict=True
    ):
        for node, nominal in zip([*nodes, "v(d)"], (1, 1, 2, 3, 1), strict=True):
            assert chip[node] == pytest.approx(nominal + factor * (chips[4][node] - nominal), abs=1e-5)


def test_values_temperature_and_the_analysis_follow_each_chip(netlist, pool):
    text = "t\n.param stop=1, half={stop/2}\n.temp 50\nB1 t 0 v=temper\nV1 r 0 pwl(0 0 10 10)\n.tran 0.1 {2*half}\n"
    read = netlist(text + ".meas tran up when v(r)=1.5\n.meas tran twice param='2*up'\n")
    deck = deck_of(read, ["stop", TEMPERATURE], [], list(read.meas.values()))
    first, second = pool(1).map(last("tran"), [Job(deck, [2.123456789, 125], 1), Job(deck, [1, -40], 1)])
    assert [first[name] for name in ("v(r)", "v(t)", "twice")] == pytest.approx([2.123456789, 125, 3], rel=1e-12)
    assert (second["v(t)"], "up" in second, "twice" in second) == (pytest.approx(-40), False, False)


@pytest.mark.parametrize(
    ("lines", "kind", "bad", "fault"),
    [
        ("R3 out 0 {1k/sqrt(x)}", "op", -1, Fault.REFUSED),
        ("R3 out 0 {x}", "op", np.nan, Fault.REFUSED),
        ("B1 b 0 v=sqrt(x-v(out))", "op", -1, Fault.UNCONVERGED),
        ("B1 b 0 v=sqrt(x-time)\n.tran 0.1 0.9", "tran", 0.5, Fault.UNCONVERGED),
        (".tran 1m 10m 0 {1m*x}", "tran", 1e-9, Fault.HUNG),
    ],
)
def test_a_failed_chip_has_no_numbers_and_spoils_no_other(netlist, pool, lines, kind, bad, fault):
    deck = deck_of(netlist(f"{DIVIDER}.param x=1\n{lines}\n"), ["x"], ["v(out)"])
    workers = pool(1, 0.3 if fault == Fault.HUNG else None)
    before, failure, after = workers.map(last(kind), [Job(deck, [x], 1) for x in (1, bad, 1)])
    assert (failure.fault, after, workers.loads) == (fault, before, 1 if np.isnan(bad) else 2)


def test_the_first_chip_of_a_worker_may_fail_like_any_other(netlist, pool):
    deck = deck_of(netlist(f"{DIVIDER}.param x=1\nR3 out 0 {{1k*sqrt(x)}}\n"), ["x"], ["v(out)"])
    bad, good = pool(1).map(last(), [Job(deck, [-1], 1), Job(deck, [1], 1)])
    assert (bad.fault, good["v(out)"]) == (Fault.REFUSED, pytest.approx(1 / 3))


def test_a_first_chip_that_hangs_holds_nothing_up(netlist, pool, monkeypatch):
    monkeypatch.setattr("shem.engines.spice.pool._LEAST_LIMIT", 0.3)
    deck, workers = deck_of(netlist(f"{DIVIDER}.param x=1\n.tran 1m 10m 0 {{x}}\n"), ["x"], ["v(out)"]), pool(1)
    jobs = [Job(deck, [x], 1) for x in (1e-12, 1e-3)]
    assert workers.any_finishes(lambda lease, job: last("tran")(lease.begin(job), job), jobs)
    assert workers.limit() < 60


def test_a_crash_fails_only_a_chip_that_crashes_again(netlist, pool):
    deck, crashes = deck_of(netlist(DIVIDER), [], ["v(out)"]), {1: 0, 2: 1, 3: 2, 4: 0}

    def read(worker, job):
        if crashes[job.seed]:
            crashes[job.seed] -= 1
            workers_of(psutil.Process())[0].kill()
        return last()(worker, job)["v(out)"]

    found = pool(1).map(read, [Job(deck, [], seed) for seed in crashes])
    assert [each.fault if isinstance(each, Failure) else each for each in found] == [0.5, 0.5, Fault.CRASHED, 0.5]


def test_a_worker_that_has_grown_retires(netlist, pool, monkeypatch):
    sizes = iter(range(10**7, 10**10, 10**7))
    monkeypatch.setattr("shem.engines.spice.ngspice.process.Process.memory", lambda _: next(sizes))
    workers = pool(1)
    found = workers.map(last(), [Job(deck_of(netlist(DIVIDER), [], ["v(out)"]), [], 1)] * 40)
    assert (workers.loads, found) == (2, found[:1] * 40)


@pytest.mark.parametrize(
    ("lines", "line", "words"),
    [
        ("R3 out 0 {nope}", 2, r"Undefined parameter \[nope\]"),
        ("* a\nM1 out in\n+ 0 0 absent", 3, "could not find a valid modelname"),
        ("X1 out absent", 2, "unknown subckt"),
        (".unheard of", 2, "unimplemented (control card|dot command)"),
        ("B1 a 0 v=foo(3)", 2, "no such function 'foo'"),
        (".subckt s a\nR1 a 0 1k bogus=2\n.ends\nX1 out s", 3, r"unknown parameter \(bogus\)"),
        (".subckt s a\nR1 a 0 {zz}\n.ends\nX1 out s", 3, "Undefined parameter"),
    ],
)
@pytest.mark.parametrize("dialect", ["", "ps"])
def test_an_error_has_ngspices_words_and_the_users_line(netlist, pool, lines, line, words, dialect):
    deck = deck_of(netlist(DIVIDER + ".inc sub/part.inc", {"sub/part.inc": f"* part\n{lines}\n"}, dialect), [], [])
    with pytest.raises(ShemError, match=rf"(?s)part\.inc, line {line}\b.*ngspice says.*{words}") as error:
        pool(1).map(last(), [Job(deck, [], 1)])
    assert not re.search(r"line (no\. )?\d|\.cir|\.inc", str(error.value).partition("ngspice says")[2])  # of the deck


def test_no_script_runs_and_nothing_is_written(netlist, pool, tmp_path, monkeypatch):
    touch = f"shell touch {tmp_path}/marker"
    beside = {"a.inc": f".control\n{touch}\n.endc\n*# {touch}\n$#{touch}\n", ".spiceinit": touch}
    read = netlist(f"{DIVIDER}.inc a.inc\n.option measoutfile={tmp_path}/marker\n.control\n{touch}\n", beside)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert pool(1).map(last(), [Job(deck_of(read, [], []), [], 1)])[0]["v(out)"] == 0.5
    assert {path.name for path in tmp_path.iterdir()} == {"top.cir", *beside}


def test_a_dialect_without_a_applies_to_included_files_and_a_models_table_is_found(netlist, pool):
    part = ".subckt half a b PARAMS: k=1\nE1 b 0 VALUE={IF(V(a)>0, k*V(a), 0)}\n.ends\n"
    source = 'A1 %v([f]) table\n.model table filesource(file="My Wave.txt" amploffset=[0] amplscale=[1])\nR9 f 0 1\n'
    beside = {"half.lib": part, "My Wave.txt": "0 0\n2 4\n"}
    read = netlist(f"{DIVIDER}.lib half.lib\nX1 in h half PARAMS: k=3\n{source}.tran 0.1 1\n", beside, "ps")
    (found,) = pool(1).map(last("tran"), [Job(deck_of(read, [], []), [], 1)])
    assert (found["v(h)"], found["v(f)"], len(read.files.fingerprints)) == (pytest.approx(3), pytest.approx(2), 2)


def test_no_worker_or_folder_outlives_kill_9_even_under_nohup(ngspice, tmp_path):
    program = (
        "import signal; signal.signal(signal.SIGHUP, signal.SIG_IGN)\n"
        "from pathlib import Path\n"
        "from shem.engines.spice.netlist.deck import deck_of\n"
        "from shem.engines.spice.netlist.reader import open_netlist, read_netlist\n"
        "from shem.engines.spice.ngspice.backend import Ngspice\n"
        "from shem.engines.spice.pool import Job, Pool\n"
        f"deck = deck_of(read_netlist(open_netlist(Path('x.cir'), {DIVIDER.encode()!r} + b'.tran 1p 1')), [], [])\n"
        "read = lambda worker, _: print(flush=True) or worker.run(deck.analyses['tran'])\n"
        "Pool(Ngspice(), 2).map(read, [Job(deck, [], 1)] * 2)"
    )
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE, env=environment) as parent:
        assert parent.stdout.read(2) == b"\n\n"
        time.sleep(0.1)
        children = psutil.Process(parent.pid).children()
        parent.send_signal(signal.SIGKILL)
    assert len(children) == 3
    deadline = time.monotonic() + 20
    while any(map(is_alive, children)):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    assert not list(tmp_path.iterdir())


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_without_ngspice_one_message_says_how_to_install_it(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ShemError, match="apt install ngspice"):
        Pool(Ngspice(), 1)


@pytest.mark.parametrize(
    ("body", "problem"),
    [
        ("echo no graphics interface; kill -s SEGV $$", "crashes"),
        ("while read line; do case $line in *shem_done*) echo shem_done;; esac; done", "gives no right answer"),
    ],
)
def test_an_ngspice_that_fails_on_a_divider_is_named_as_the_cause(monkeypatch, tmp_path, body, problem):
    (tmp_path / "ngspice").write_text(f"#!/bin/sh\n{body}\n")
    (tmp_path / "ngspice").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ShemError, match=f"ngspice {problem} even on a voltage divider, so the fault lies with this"):
        Pool(Ngspice(), 1)


def test_the_echo_of_a_command_ends_no_chip_early_and_is_no_part_of_its_output(netlist, pool):
    text = (
        "t\nV1 in 0 pulse(0 1 0 1p 1p 1 2)\nR1 in out 1k\nC1 out 0 1n\n.tran 0.1n 3u\n.meas tran half when v(out)=0.5\n"
    )
    read, ohms = netlist(text), np.linspace(900, 1100, 12)
    deck = deck_of(read, ["r1"], [], list(read.meas.values()))

    def delay(worker, job):
        worker.run(deck.analyses["tran"])
        assert "setseed" not in worker.output
        return worker.results["half"]

    assert pool(2).map(delay, [Job(deck, [r], 1) for r in ohms]) == pytest.approx(ohms * 1e-9 * np.log(2), rel=1e-4)


def test_the_ac_stimulus_replaces_the_netlists_own_for_one_chip(netlist, pool):
    deck = deck_of(netlist("t\nV1 a 0 ac 5 90\nV2 b 0 0\nR1 a out 1k\nR2 b out 3k\n"), [], ["v(out)"])

    def read(worker, job):
        gains = []
        for sources in (None, ["v2"], ["v1"]):
            if sources:
                worker.set_ac_stimulus(sources)
            gains.append(worker.plot(Analysis("ac", ("lin", "1", "1", "1"))).vectors["v(out)"][0])
        return gains

    np.testing.assert_allclose(pool(1).map(read, [Job(deck, [], 1)] * 2), [[3.75j, 0.25, 0.75]] * 2, atol=1e-12)


def test_a_syntax_error_in_a_behavioural_source_has_the_users_line(netlist, pool):
    with pytest.raises(ShemError, match=r"(?s)top\.cir, line 5 .*syntax error"):
        pool(1).map(last(), [Job(deck_of(netlist(f"{DIVIDER}B1 a 0 v=1+*\n"), [], []), [], 1)])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("when v(nowhere)=0.5", r"no such vector as v\(nowhere\)"),
        ("find v(nowhere) when v(out)=0.25", "no such vector"),
        ("find v(out) when v(nowhere)=0.25", "no such vector"),
        ("find v(nowhere) at=0.5", "no such vector"),
        ("trig v(nowhere) val=0.1 rise=1 targ v(out) val=0.2 rise=1", "no such vector"),
        ("trig v(out) val=0.1 rise=1 targ v(nowhere) val=0.2 rise=1", "no such vector"),
        ("avg v(nowhere)", "no such vector"),
        ("rms v(nowhere)", "no such vector"),
        ("param='2*nothing'", r"Undefined parameter \[nothing\]"),
    ],
)
def test_a_wrong_meas_line_gives_no_number_and_is_told_from_a_missing_one(netlist, pool, line, words):
    others = ".meas tran twice param='2*bad'\n.meas tran good when v(out)=0.25\n.meas tran never when v(out)=7\n"
    read = netlist(f"{DIVIDER.replace('0 1', '0 pwl(0 0 1 1)', 1)}.tran 0.1 1\n.meas tran bad {line}\n{others}")
    deck = deck_of(read, [], [], list(read.meas.values()))

    def check(worker, job):
        worker.run(deck.analyses["tran"])
        worker.check_meas("never")
        with pytest.raises(ShemError, match=rf"(?s)top\.cir, line 6.*{words}"):
            worker.check_meas("bad")
        return worker.results

    assert pool(1).map(check, [Job(deck, [], 1)]) == [{"good": pytest.approx(0.5)}]


def test_two_chips_are_simulated_at_once():
    """Each waits for the other in the middle of its analysis, which a lock that they shared would prevent."""
    from concurrent.futures import ThreadPoolExecutor
    from threading import Barrier

    from shem.engines.spice.measuring.once import once

    meeting = Barrier(2, timeout=10)

    class Waiting:
        @once
        def trace(self):
            return meeting.wait()

    chips = [Waiting(), Waiting()]
    assert sorted(ThreadPoolExecutor(2).map(lambda chip: chip.trace, chips)) == [0, 1]
    assert sorted(chip.trace for chip in chips) == [0, 1]
