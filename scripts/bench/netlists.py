"""Chips a second with ngspice in the loop, against plain ngspice, and the memory of a long test."""

import contextlib
import os
import re
import shutil
import subprocess
import threading
import time
from pathlib import Path

import numpy as np
import psutil

from scripts.bench.measure import isolated, table

EXAMPLES = Path(__file__).parents[2] / "examples"
ROUNDS, SECONDS = 3, 4


def circuit_file():
    """Return SHEM_BENCH_CIRCUIT, or else the gf180mcu amplifier if its models are at hand, or else the op-amp."""
    models = Path(os.environ.get("GF180") or Path(os.environ.get("SHEM_DATA_DIR", os.devnull)) / "gf180")
    if models.is_dir():
        os.environ["GF180"] = str(models.absolute())
    return os.environ.get("SHEM_BENCH_CIRCUIT") or str(
        EXAMPLES / ("gf180/ota.yaml" if models.is_dir() else "opamp.yaml")
    )


def experiment_of(file):
    import shem

    shem.configure("float64")
    study = shem.load_study("circuit", file=file)
    return shem.MonteCarlo(study.system, study.task)


def run_ngspice(script, commands):
    """Write the commands to the file `script`, and return what ngspice prints when it runs them in that folder.

    It runs in batch mode, since from version 44 on it crashes on a pipe unless it has a terminal or a display.
    """
    script.write_text(f"* script\n.control\nset num_threads=1\n{commands}quit\n.endc\n")
    return subprocess.run(
        ["ngspice", "-n", "-b", script.name], capture_output=True, text=True, cwd=script.parent
    ).stdout


class Plain:
    """ngspice on the exported netlist. It runs the analyses and nothing else, on one thread, which is its fastest."""

    def __init__(self, system):
        from shem.engines.spice.netlist.export import exported

        netlist = system.bench.netlist
        self.folder = Path(os.environ["SHEM_BENCH_SCRATCH"])
        text = re.sub(r"(?ims)^\s*\.control.*?^\s*\.endc|^\*#.*?$", "", exported(netlist, {}))
        (self.folder / "plain.cir").write_text(text)
        self.start = "source plain.cir\n"
        self.analyses = "".join(f"{each.kind} {' '.join(each.arguments)}\n" for each in netlist.analyses.values())

    def run(self, commands):
        began = time.perf_counter()
        output = run_ngspice(self.folder / "script.cir", commands)
        assert output.count("No. of Data Rows") == commands.count(self.analyses) * self.analyses.count("\n")
        return time.perf_counter() - began

    def long_lived(self, chips):
        """Return the seconds that the chips take, without those of starting and reading the models."""
        each = "".join(f"setseed {seed}\nreset\n{self.analyses}destroy all\n" for seed in range(1, chips + 1))
        return self.run(self.start + each) - self.run(self.start)

    def one_for_each(self, chips):
        return sum(self.run(f"setseed {seed}\n{self.start}{self.analyses}") for seed in range(1, chips + 1))


def rates(file):
    """Return the ways to simulate, and each one's simulations a second in alternating rounds."""
    experiment = experiment_of(file)
    plain, corners = Plain(experiment.system), max(1, len(experiment.task.corners))

    def with_shem(chips):
        began = time.perf_counter()
        assert not experiment.test(samples=chips, converge=False).failed
        return (time.perf_counter() - began) / corners

    ways = {
        "Shem": with_shem,
        "one long-lived ngspice": plain.long_lived,
        "a process for each chip": plain.one_for_each,
    }
    with_shem(8)
    counts = {
        name: max(8, int(SECONDS * 16 / way(16)) // (corners if name == "Shem" else 1)) for name, way in ways.items()
    }
    rounds = [[counts[name] / way(counts[name]) for name, way in ways.items()] for _ in range(ROUNDS)]
    return list(ways), np.array(rounds)


def throughput():
    if not shutil.which("ngspice"):
        print("\nngspice is not installed, so netlists are left out.")
        return
    file = circuit_file()
    names, rounds = isolated(rates, file)
    ratios = rounds[:, :1] / rounds
    rows = [
        [name, f"{np.median(rate):.1f}", f"{np.median(ratio):.2f} ({ratio.min():.2f} to {ratio.max():.2f})"]
        for name, rate, ratio in zip(names, rounds.T, ratios.T, strict=True)
    ]
    table(f"Chips of {Path(file).name}.", ["", "chips a second", "Shem's rate over this"], rows)


def memory_by_quarter(file, samples):
    """Return the peak megabytes of Shem and of its workers in each quarter of a test, its loads and failures."""
    experiment, own, seen, done = experiment_of(file), psutil.Process(), [], threading.Event()
    experiment.test(samples=64, converge=False)

    def sample_memory():
        while not done.wait(0.25):
            with contextlib.suppress(psutil.Error):  # a worker has just retired
                workers = [child for child in own.children() if child.name() == "ngspice"]
                seen.append([own.memory_info().rss, sum(child.memory_info().rss for child in workers)])

    threading.Thread(target=sample_memory, daemon=True).start()
    score = experiment.test(samples=samples // max(1, len(experiment.task.corners)), converge=False)
    done.set()
    return [part.max(0) / 1e6 for part in np.array_split(np.array(seen), 4)], experiment.engine.pool.loads, score.failed


def memory():
    if shutil.which("ngspice"):
        file, samples = circuit_file(), int(os.environ.get("SHEM_BENCH_SAMPLES", 100_000))
        peaks, loads, failed = isolated(memory_by_quarter, file, samples)
        title = f"Peak memory over {samples:,} chips of {Path(file).name}: "
        title += f"{failed} failed, and the models were read {loads} times."
        table(
            title,
            ["quarter", "Shem (MB)", "workers (MB)"],
            [[n + 1, f"{a:.0f}", f"{b:.0f}"] for n, (a, b) in enumerate(peaks)],
        )
