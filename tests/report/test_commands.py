"""shem-report and shem-export on made-up runs."""

import csv
import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from PIL import Image
from rich.console import Console

from shem.cli import export, report
from shem.cli.display import Terminal
from shem.report.page import Preface, render
from shem.report.runs import collect
from shem.report.setting import settings
from shem.report.summary import tables
from shem.report.terminal import show
from shem.runs.store.results import encode

ODD = "=1+1 <script>document.title='ran'</script> [bold]$x_$\x1b[2J"
DESIGN = {"A": np.arange(9).reshape(3, 3) / 7, "B": np.eye(3), "z": -0.1 - 0.2}


def store(folder, loss=0.1, status="finished", config=(), **changes):
    score = {"loss": loss, "stderr": 0.01, "samples": np.array([0.05, 0.2, np.nan]), "failed": 1}
    score |= {"spec": 0.1, "yield": 0.5, "yield_interval": [0.4, 0.6]}
    png = io.BytesIO()
    Image.new("L", (4, 4)).save(png, "png")
    tree = {
        "config": yaml.safe_dump({"seed": 0, "paradigm": {"name": "cnn"}, "rate": -0.5, **dict(config)}),
        "design": DESIGN,
        "example": {"image": np.ones((2, 2))},
        "train": {"loss": [1.0, 0.5], "history": {"z": [0, 1]}, "history_steps": [0, 1]},
        "test": {"initial": score, "final": score},
        "pictures": {"edges": np.frombuffer(png.getvalue(), np.uint8)},
    }
    folder.mkdir(parents=True)
    (folder / "results.h5").write_bytes(encode(status, "cnn", tree | changes))
    return folder


@pytest.fixture
def sweep(tmp_path):
    store(tmp_path / "a/0", 0.1)
    store(tmp_path / "a/1", 0.3, config={"seed": 1, "chunk": 8})
    store(tmp_path / "a/2", 9.0, "interrupted", {"seed": 2})
    store(tmp_path / "a/deep/3", 0.7, config={"rate": ODD}, warnings=ODD)
    return tmp_path / "a"


def test_csv_has_the_means_of_finished_seeds_and_no_formula(call, sweep, tmp_path):
    status, _, error = call(report, sweep, sweep / "0", "-o", tmp_path / "out.csv")
    first, second = csv.DictReader(io.StringIO((tmp_path / "out.csv").read_text()))
    assert status == 1 and "interrupted" in error
    assert (first["rate"], first["finished"], first["interrupted"]) == ("-0.5", "2", "1")
    assert [float(first["final_loss"]), float(first["final_loss_spread"])] == pytest.approx([0.2, 0.02**0.5])
    assert (first["final_loss_spread_kind"], second["final_loss_spread_kind"]) == ("sd", "se")
    assert second["rate"].startswith("'=1+1") and "chunk" not in first


@pytest.mark.parametrize("terminal", [True, False])
def test_a_narrow_terminal_loses_nothing(sweep, terminal):
    console = Console(file=io.StringIO(), width=30, force_terminal=terminal, color_system=None)
    show(tables(settings(collect([sweep])[0])), console)
    text = console.file.getvalue()
    assert all(part in text for part in ("0.2 ± 0.14 sd", "0.7 ± 0.01 se", "1 INTERRUPTED", ODD[:-4]))
    assert "\x1b" not in text


def test_a_stored_warning_is_shown_again(call, sweep):
    assert f"The run warned: {ODD[:-4]}" in call(report, sweep / "deep")[1]
    assert [table.header[-1] for table in tables(settings(collect([sweep])[0]))] == ["warnings"]


def test_a_job_goes_on_when_its_pipe_closes(sweep, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    terminal, run = Terminal(live=False), collect([sweep / "0"])[0][0]
    with os.fdopen(writing, "w") as out, os.fdopen(os.dup(writing), "w") as error, monkeypatch.context() as patched:
        patched.setattr(sys, "stdout", out)
        patched.setattr(sys, "stderr", error)
        with terminal.progress(0, 2) as step:
            step(1, "loss 1")
        terminal.stopped(run.folder, 1)
        terminal.finished(run.folder, run.tree, ["z"])
        assert all(os.path.samestat(os.fstat(each.fileno()), Path(os.devnull).stat()) for each in (out, error))


def test_an_edited_input_is_another_setting(tmp_path):
    for name in "ab":
        store(tmp_path / name, fingerprints={"circuit": name * 64})
    assert len(settings(collect([tmp_path])[0])) == 2


@pytest.mark.parametrize(
    "changes",
    [{"test": {}}, {"test": 3}, {"test": {"final": {"loss": "low", "stderr": 0}}}, {"baselines": {"a": {}}},
     {"pictures": {"a": "text"}}, {"warnings": 1}, {"design": {"A": {"b": 1}}}, {"train": {"loss": 1.0}}],
)  # fmt: skip
def test_bad_runs_do_not_spoil_the_rest(call, tmp_path, changes):
    good, odd, cut = store(tmp_path / "good"), store(tmp_path / "odd", **changes), store(tmp_path / "cut")
    os.truncate(cut / "results.h5", 500)
    status, out, error = call(report, good, odd, cut, tmp_path / "absent", "-o", tmp_path / "out.html")
    assert status == 1 and "0.1 ± 0.01 se" in out
    for text in (error, (tmp_path / "out.html").read_text()):
        assert text.count("is damaged") == 2 and "does not exist" in text


def test_exports_are_exact_and_spare_the_results(call, tmp_path):
    run = store(tmp_path / "run", status="running")
    status, out, error = call(export, run, "--format", "json")
    assert status == 0 and "last checkpoint" in error
    assert json.loads(out) == {name: np.asarray(value).tolist() for name, value in DESIGN.items()}
    assert float(dict(csv.reader(call(export, run, "--format", "csv")[1].splitlines()))["A[0][1]"]) == 1 / 7
    before = (run / "results.h5").read_bytes()
    (tmp_path / "link.csv").symlink_to(run / "results.h5")
    assert call(export, run, "--format", "json", "-o", run / "results.h5")[0] == 1
    assert "a run's results" in call(report, run, "-o", tmp_path / "link.csv")[2]
    assert (run / "results.h5").read_bytes() == before


def test_neither_command_loads_jax_or_hydra(tmp_path):
    code = """import sys
from shem.cli import export, report
from shem.paradigms.registry import names, part
[part(name, "netlist") for name in names()]
sys.argv[1:] = ["run", "--format", "spice"]; export.main()
sys.argv[1:] = ["run"]; report.main()
assert not {"matplotlib", "jinja2"} & set(sys.modules)
sys.argv[1:] = ["run", "-o", "out.html"]; report.main()
assert not {"jax", "hydra"} & set(sys.modules)"""
    store(tmp_path / "run")
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_the_page_in_a_browser(sweep, tmp_path):
    page = tmp_path / "page.html"
    page.write_text(render(*collect([sweep]), title="Mine", preface=Preface("Paper", [ODD], ["a"], [[ODD]])), "utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    dom = subprocess.run(["chromium", *flags, page.as_uri()], capture_output=True, text=True, timeout=120).stdout
    assert "<title>Mine</title>" in dom and "&lt;script&gt;" in dom and "<script" not in dom
    assert (dom.count("<svg"), dom.count('src="data:image/png'), dom.count("src=")) == (6, 2, 2)
