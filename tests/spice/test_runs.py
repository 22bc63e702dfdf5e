import re
import subprocess
import sys

import numpy as np
import psutil
import pytest

import shem
from shem.report.export import export
from shem.runs.stopping import stop
from shem.train.trainer import Trainer

NETLIST = (
    'Divider\n.include "my models/r.inc"\nV1 in 0 1\nX1 in out res r=1k\nR2 out 0 3k ; the load\n.dc V1 0 1 0.5\n.end\n'
)
MODELS = ".subckt res a b r=1\nR1 a b {gauss(r, 0.01, 1)}\n.ends\n"
CIRCUIT = """netlist: divider.cir
parameters: {R2: {bounds: [100, 10k], scale: log, mismatch: 0.002}}
measures: {out: v(out)}
specs: {out: {min: 0.49, max: 0.51}}
"""
TRAIN = (
    "shem-train paradigm=circuit paradigm.file=divider.yaml train.steps=40 train.batch_size=4 test.samples=64 "
    "train.validation_samples=16"
)


@pytest.fixture
def divider(tmp_path, ngspice):
    (tmp_path / "my models").mkdir()
    for name, text in {"divider.cir": NETLIST, "my models/r.inc": MODELS, "divider.yaml": CIRCUIT}.items():
        (tmp_path / name).write_text(text)


def test_a_run_is_trained_resumed_ranked_and_exported(divider, command, same, ngspice, tmp_path, monkeypatch):
    command(TRAIN, "hydra.run.dir=whole")
    assert not [child for child in psutil.Process().children() if child.name() in ("ngspice", "sh")]
    run = shem.read_run(tmp_path / "whole")
    assert (run.get("test/initial/yield"), run.get("test/final/yield"), run.get("warnings")) == (0, 1, "")
    assert (run.get("solver/name"), run.get("solver/gradient")) == ("ngspice", "perturbation")
    assert list(run.get("pictures")) == ["waveforms"]
    assert f"ngspice-{run.versions['ngspice_version']} " in subprocess.check_output(["ngspice", "-v"], text=True)

    advance = Trainer.advance

    def interrupted(trainer):
        advance(trainer)
        stop.number = 15 * (trainer.state.step == 7)

    with monkeypatch.context() as patched:
        patched.setattr(Trainer, "advance", interrupted)
        command(TRAIN, "hydra.run.dir=parts", "test.pictures=false", expect=143)
    (tmp_path / "divider.cir").write_text("edited")
    (tmp_path / "my models/r.inc").write_text(MODELS.replace("0.01", "0.02"))
    assert re.search(r"models in .*r\.inc\s+have\s+changed", command("shem-train resume=parts", expect=1).err, re.S)
    with pytest.warns(shem.ShemWarning, match="r.inc has changed"):
        export(run, "spice")
    (tmp_path / "my models/r.inc").write_text(MODELS)
    command("shem-train resume=parts devices=1")
    same(tmp_path / "whole", tmp_path / "parts")

    command("shem-eval whole eval.levels=[0,8] test.pictures=false hydra.run.dir=again")
    again = shem.read_run(tmp_path / "again")
    assert again.get("spec_sensitivity/out/netlist/share") == pytest.approx(25 / 26, abs=0.03)
    assert again.get("robustness/mismatch/yield") == pytest.approx([1, 0.38], abs=0.15)

    text, load = export(run, "spice"), float(run.design["R2"])
    assert f"R2 out 0 {load!r} ; the load\n" in text
    found = np.array(ngspice(text, "".join(f"setseed {n}\nreset\nop\nprint out\n" for n in range(1, 101)))["out"])
    assert (found.mean(), found.std()) == pytest.approx((load / (load + 1e3), 0.0025), abs=8e-4)


def test_a_mistake_in_the_files_is_answered_without_jax(divider, tmp_path):
    (tmp_path / "my models/r.inc").unlink()
    program = "import sys, atexit; atexit.register(lambda: print('jax' in sys.modules))\n"
    program += "from shem.cli.train import main; main()"
    said = subprocess.run(
        [sys.executable, "-c", program, *TRAIN.split()[1:]], cwd=tmp_path, capture_output=True, text=True
    )
    assert (said.returncode, said.stdout) == (1, "False\n")
    assert "divider.cir, line 2" in " ".join(said.stderr.split())


@pytest.mark.long
def test_the_example_starts_without_yield_on_chips_that_differ(examples, ngspice):
    study = shem.load_study("circuit", file=str(examples / "opamp.yaml"))
    experiment = shem.MonteCarlo(study.system, study.task)
    chips = experiment.test(samples=16).chips
    experiment.engine.close()
    assert (chips.passed().any(), chips.status.any()) == (False, False)
    assert np.corrcoef(chips.values("offset")).min() > 0.95


def test_the_manual_shows_the_example_and_its_python_runs(examples, monkeypatch, ngspice):
    monkeypatch.chdir(examples.parent)
    blocks = dict(re.findall(r"(?s)```(\w+)\n(.*?)```", (examples.parent / "docs/netlists.md").read_text())[::-1])
    assert blocks["yaml"] in (examples / "opamp.yaml").read_text()
    names = {}
    exec(blocks["python"], names)
    assert np.isfinite(names["score"].chips.values("speed")).all()


@pytest.mark.long
def test_the_foundrys_amplifier_gives_plain_ngspices_offsets(examples, data_dir, monkeypatch, ngspice):
    if not (data_dir / "gf180").is_dir():
        pytest.skip("SHEM_DATA_DIR has no folder gf180")
    monkeypatch.setenv("GF180", str(data_dir / "gf180"))
    study = shem.load_study("circuit", file=str(examples / "gf180/ota.yaml"))
    experiment = shem.MonteCarlo(study.system, study.task, flaws=shem.Flaws(None))
    offset = experiment.test(samples=1).chips.values("offset").item()
    experiment.engine.close()
    text = (examples / "gf180/ota.cir").read_text().partition(".control")[0].replace("$GF180", str(data_dir / "gf180"))
    plain = ngspice(text.replace("mismatch=1", "mismatch=0") + ".end\n", "tran 0.5n 1n\nprint v(out)[0]")
    assert offset == pytest.approx(abs(plain["v(out)[0]"][0] - 1.4), rel=1e-6)
