"""Whole commands, as a user starts them."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from scripts.bench.measure import cnn_data, megabytes, table


class Command:
    """shem-train in a scratch folder, with the compilation cache `cache`. Iterating gives each line and its time."""

    def __init__(self, line: str, cache: str) -> None:
        self._words = [str(Path(sys.executable).with_name("shem-train")), *line.split()]
        self._environment = os.environ | {"SHEM_CACHE_DIR": cache}

    def __iter__(self) -> Iterator[tuple[str, float]]:
        began, scratch = time.perf_counter(), os.environ["SHEM_BENCH_SCRATCH"]
        self.process = subprocess.Popen(
            self._words, cwd=scratch, env=self._environment, stdout=subprocess.PIPE, text=True
        )
        for line in self.process.stdout:
            yield line, time.perf_counter() - began
        _, status, usage = os.wait4(self.process.pid, 0)
        self.seconds, self.megabytes = time.perf_counter() - began, megabytes(usage)
        if status:
            sys.exit(f"{' '.join(self._words)} failed")


def startup():
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        for line in (
            f"experiment=cnn_paper paradigm.data={cnn_data()}",
            "experiment=obc_paper",
            "experiment=tln_paper",
        ):
            runs = [Command(line, cache), Command(line, cache)]
            first = [min(seconds for text, seconds in run if text.startswith("step")) for run in runs]
            seconds = [f"{each:.1f}" for each in (*first, *(run.seconds for run in runs))]
            rows.append([line.split()[0].partition("=")[2], *seconds, f"{runs[0].megabytes:.0f}"])
        header = ["experiment", "first step (s)", "repeated", "whole run (s)", "repeated", "peak (MB)"]
        table("From starting the command, with an empty compilation cache and then again.", header, rows)
        print(f"\n--help takes {max(seconds for _, seconds in Command('--help', cache)):.1f} s.")


def examples():
    def seconds(line):
        command = Command(f"{line} cache=false", os.environ["SHEM_BENCH_SCRATCH"])
        list(command)
        return command.seconds

    cnn = f"experiment=cnn_paper paradigm.data={cnn_data()}"
    rows, before = [], seconds(cnn)
    for path in sorted((Path(__file__).parents[2] / "examples").glob("*.yaml")):
        if re.search(r"(?m)^netlist:", path.read_text()):  # its time is ngspice's
            continue
        own, after = seconds(f"paradigm=circuit paradigm.file={path}"), seconds(cnn)
        rows.append([path.name, f"{own:.1f}", f"{(before + after) / 2:.1f}", f"{2 * own / (before + after):.2f}×"])
        before = after
    header = ["example", "whole run (s)", "cnn_paper before and after it (s)", "ratio"]
    table("Each circuit file's whole command, with cache=false.", header, rows)


def sweep_memory():
    line = (
        "-m seed=range(25) optimizer.learning_rate=0.01,0.02 nonideality.mismatch.rstd=0.05,0.1 train.steps=2 "
        "test.samples=128 test.check_step=false test.pictures=false"
    )
    with tempfile.TemporaryDirectory() as cache:
        sweep, starts = Command(line, cache), []
        for text, seconds in sweep:
            if text.startswith("Starting job"):
                programs = len(list(Path(cache).glob("compiled/*")))
                starts.append(
                    [
                        len(starts),
                        f"{seconds:.0f}",
                        f"{psutil.Process(sweep.process.pid).memory_info().rss / 1e6:.0f}",
                        programs,
                    ]
                )
    rows = [starts[number] for number in (1, 10, 50, 99)]
    table(
        "A sweep of 100 CNN jobs over seed, rate and mismatch.",
        ["jobs done", "time (s)", "memory (MB)", "programs compiled"],
        rows,
    )
