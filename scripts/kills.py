"""Kill runs outright at random moments, and show that their files are always whole and their results do not change."""

import argparse
import contextlib
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import psutil

from shem import read_run
from shem.errors import check_choice

# A checkpoint after every step keeps a run writing for much of its time.
COMMON = "optimizer.schedule=cosine train.validate_every=20 test.review=false test.pictures=false resume=auto"
SIZES = "train.batch_size=32 train.validation_samples=32 test.samples=64"
CASES = {
    "obc": f"paradigm=obc solver.steps=5 train.starts=2 test.check_step=false {SIZES}",
    "events": f"paradigm=circuit paradigm.file=events.yaml {SIZES}",
    "data": f"paradigm=circuit paradigm.file=data.yaml solver=heun solver.steps=16 {SIZES}",
    "netlist": "paradigm=circuit paradigm.file=netlist.yaml train.batch_size=4 test.samples=16",
}
FILES = {
    "events.yaml": """
readout: 50m
parameters:
  I: {init: 1.2, bounds: [1.05, 5], mismatch: 0.02}
states:
  v: {drift: (I - v) / 10m}
  n: {}
events:
  spike: {when: v > 1, set: {v: 0, n: n + 1}}
loss: (n + v - 5)**2
""",
    "data.yaml": """
readout: 1
parameters:
  G: {shape: [3, 4], levels: {from: -3, to: 3, count: 7}, mismatch: 0.1}
data: {file: rows.csv, label: last}
states:
  v: {shape: [3], drift: G @ features - v, noise: 0.05}
loss: cross_entropy(v, label)
measures:
  accuracy: argmax(v) == label
""",
    "netlist.yaml": """
netlist: rc.cir
parameters:
  r: {bounds: [200, 20k], scale: log, mismatch: 0.02}
measures:
  level: at(v(out), 1u)
specs:
  level: {min: 0.45, max: 0.55}
""",
    "rc.cir": """RC step response
.param r=5k
V1 in 0 PULSE(0 1 0 1n 1n 1 2)
R1 in out {r}
C1 out 0 {agauss(1n, 30p, 1)}
.tran 20n 1u
.end
""",
}
STEPS_PER_KILL = 25  # more than fit into the longest wait
LONGEST_WAIT = 0.2  # seconds


def write_inputs(folder: Path) -> None:
    for name, text in FILES.items():
        (folder / name).write_text(text)
    features = np.random.default_rng(0).normal(size=(200, 4))
    np.savetxt(folder / "rows.csv", np.column_stack([features, features[:, :3].argmax(1)]), "%.4g", ",")


def start(case: str, folder: Path, steps: int, checkpoint_every: int) -> subprocess.Popen:
    words = [f"train.steps={steps}", f"train.checkpoint_every={checkpoint_every}", f"hydra.run.dir={folder}"]
    command = [Path(sys.executable).with_name("shem-train"), *CASES[case].split(), *COMMON.split(), *words]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=folder.parent)


def finish(case: str, folder: Path, steps: int) -> dict:
    process = start(case, folder, steps, steps)
    process.communicate()
    assert process.returncode == 0
    run = read_run(folder)
    return {path: run.get(path) for path in ("train/loss", "train/validation_loss", "design", "test")}


def wait_for(process: subprocess.Popen, beginning: str) -> None:
    assert any(line.startswith(beginning) for line in process.stdout), "the run ended before it could be killed"


def kill(process: subprocess.Popen) -> None:
    """Only the run itself. Its ngspice workers must go by themselves."""
    workers = psutil.Process(process.pid).children(recursive=True)
    process.kill()
    process.communicate()
    for worker in psutil.wait_procs(workers, timeout=5)[1]:
        with contextlib.suppress(psutil.NoSuchProcess):
            assert worker.status() == psutil.STATUS_ZOMBIE, f"{worker} has outlived its run"


def survive(case: str, scratch: Path, kills: int, chance: random.Random) -> None:
    """Every fourth kill comes while the run starts up, and the last after its last step."""
    steps, folder = STEPS_PER_KILL * kills, scratch / f"{case}-killed"
    expected = finish(case, scratch / f"{case}-whole", steps)
    reached = while_writing = 0
    start_up = 0.0
    for number in range(1, kills + 1):
        began, process = time.monotonic(), start(case, folder, steps, 1)
        if number == kills:
            wait_for(process, f"step {steps}/")
        elif number % 4 == 2:
            time.sleep(chance.uniform(0, 0.7 * start_up))
        else:
            wait_for(process, "step")
            start_up = time.monotonic() - began
            time.sleep(chance.uniform(0, LONGEST_WAIT))
        kill(process)
        while_writing += any(folder.glob(".*.tmp"))
        with h5py.File(folder / "results.h5") as file:
            assert reached <= file["checkpoint/step"][()] == len(file["train/loss"])
        reached = read_run(folder).get("checkpoint/step")
        print(f"{case}, kill {number}: the file is whole, at step {reached} of {steps}", flush=True)
    np.testing.assert_equal(finish(case, folder, steps), expected)
    print(f"{case}: after {kills} kills, {while_writing} of them in a write, the result is the same bit for bit.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kills", type=int, nargs="?", default=25, help="for each case")
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    arguments, chance = parser.parse_args(), random.Random(0)
    with tempfile.TemporaryDirectory() as scratch:
        write_inputs(Path(scratch))
        for case in arguments.cases:
            check_choice("A case", case, CASES)
            survive(case, Path(scratch), arguments.kills, chance)


if __name__ == "__main__":
    main()
