"""Networks in the circuit file: their steps, their compilation, and whole runs on real data."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from scripts.bench import speed
from scripts.bench.commands import Command
from scripts.bench.measure import circuit_trainer, isolated, table, trainer_for
from scripts.bench.race import Race

RING = """
readout: 2
parameters:
  k: {shape: [COUNT], init: 0.5, bounds: [0, 2], mismatch: 0.1}
inputs:
  start: {shape: [COUNT], uniform: [-1, 1]}
states:
  x: {initial: start, drift: "k * sin(roll(x, 1) - x) - sin(2 * x)"}
loss: mean(x**2)
"""
REAL_DATA = ("digits", "mnist_5k")


def scratch():
    return Path(os.environ["SHEM_BENCH_SCRATCH"])


def from_file(name):
    """The example at the paper's size. Its couplings train through Gumbel-softmax, as stock Diffrax's do."""
    import shem
    from shem.files.datasets.patterns import read_patterns

    text, settings = (speed.EXAMPLES / f"{name}.yaml").read_text(), {}
    if name == "obc":
        text = text.replace("levels: dac", "levels: dac, method: gumbel")
        settings = {"patterns": read_patterns(Path(shem.__file__).parent / "paradigms/obc/digits.txt").tolist()}
    (path := scratch() / f"{name}.yaml").write_text(text)
    return trainer_for(name, shem.load_study("circuit", file=str(path), set=settings)).advance, None


def against_stock():
    rows = []
    for name in ("cnn", "obc"):
        with Race() as race:
            design, data, p, u, *_ = race.add("built-in", speed.ours, name)
            race.add("stock", speed.theirs, name, design, data, p, u)
            race.add("file", from_file, name)
            times = race.run(rounds=9)
        steps = (speed.milliseconds(times[runner]) for runner in ("stock", "built-in", "file"))
        rows.append([name, *steps, speed.ratio(times["stock"], times["file"])])
    header = ["study", "stock (ms)", "built-in (ms)", "circuit file (ms)", "file against stock"]
    table("A training step of examples/cnn.yaml and obc.yaml at the paper's sizes, in float32.", header, rows)


def first_step(count):
    """The CPU seconds that tracing and compiling take, and those from reading the file to the end of the first step."""
    from shem.engines.ode.compiled.kernel import Kernel

    lower, spent = Kernel._lower, []

    def timed(*arguments):
        began = time.process_time()
        program = lower(*arguments)()
        spent.append(time.process_time() - began)
        return lambda: program

    Kernel._lower, began = timed, time.process_time()
    circuit_trainer(RING.replace("COUNT", str(count)), batch=8, gradient="backprop").advance()
    return sum(spent), time.process_time() - began


def compilation():
    seconds = {count: isolated(first_step, count) for count in (10, 1000)}
    rows = [[n, f"{own:.1f}", f"{own / seconds[10][0]:.2f}×", f"{whole:.1f}"] for n, (own, whole) in seconds.items()]
    header = ["states", "compiling (CPU s)", "ratio", "with the pilots and the first step (CPU s)"]
    table("A ring of oscillators under solver=auto, with no compilation cache.", header, rows)


def every_fifth_row(name):
    """The keys that test a crossbar on every fifth row of a real data set, and train it on the others."""
    rows = np.loadtxt(Path(os.environ["SHEM_DATA_DIR"]) / f"{name}.csv.gz", delimiter=",")
    held = np.arange(len(rows)) % 5 == 0
    for split, part in (("train", rows[~held]), ("test", rows[held])):
        np.savetxt(scratch() / f"{name}_{split}.csv", part, "%d", ",")
    return f"paradigm.data={name}_train.csv paradigm.test_data={name}_test.csv"


def has_real_data():
    folder = Path(os.environ.get("SHEM_DATA_DIR", os.devnull))
    if not (found := all((folder / f"{name}.csv.gz").exists() for name in REAL_DATA)):
        print("\nSHEM_DATA_DIR names no folder with digits.csv.gz and mnist_5k.csv.gz, so the crossbars are left out.")
    return found


def whole_run(example, keys):
    import shem

    folder = scratch() / f"run{time.time_ns()}"
    line = f"paradigm=circuit paradigm.file={speed.EXAMPLES / example} {keys} cache=false hydra.run.dir={folder}"
    list(command := Command(line, str(scratch())))
    return shem.read_run(folder), [f"{command.seconds:.0f}", f"{command.megabytes:.0f}"]


def accuracy(run):
    found = run.get("test/final/metrics/accuracy")
    return f"{100 * found['value']:.1f} ± {100 * found['stderr']:.1f}%"


def real_data():
    rows = []
    for name in REAL_DATA if has_real_data() else ():
        run, costs = whole_run("crossbar.yaml", every_fifth_row(name))
        rows.append([f"crossbar, {name}", f"accuracy {accuracy(run)}", *costs])
    subprocess.run([sys.executable, speed.EXAMPLES / "make_data.py", "1000000", scratch() / "long.csv"], check=True)
    run, costs = whole_run("rc_fit.yaml", "paradigm.data=long.csv")
    rows.append(["RC, a million rows", f"τ off by {100 * (run.design['tau'] / 47e-6 - 1):+.3f}%", *costs])
    table("Whole commands, with cache=false.", ["run", "result", "time (s)", "peak (MB)"], rows)


def levels():
    import shem

    if not has_real_data():
        return
    swept = "paradigm.set.bits=2,3,4 nonideality.mismatch.scale=1,4 train.ideal=false,true"
    quick = "test.pictures=false test.check_step=false hydra.sweep.dir=levels"
    file = f"paradigm=circuit paradigm.file={speed.EXAMPLES / 'crossbar.yaml'} {every_fifth_row('digits')}"
    list(Command(f"-m {file} {swept} {quick}", str(scratch())))
    found = iter(accuracy(shem.read_run(scratch() / "levels" / str(job))) for job in range(12))
    rows = [[2**bits - 1, f"{share}%", next(found), next(found)] for bits in (2, 3, 4) for share in (10, 40)]
    table("The crossbar on the digits.", ["levels", "mismatch", "trained with the flaws", "without"], rows)
