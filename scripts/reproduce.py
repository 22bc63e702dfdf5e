"""Run the studies of arXiv 2411.03557, and set our results beside the paper's in the terminal and in one HTML report.

A second call skips the jobs that have finished.
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from scripts.bench.measure import table
from shem.errors import ShemError
from shem.files.datasets.download import caltech_path
from shem.report.output import save
from shem.report.page import Preface, render
from shem.report.runs import collect
from shem.runs.store.results import Run

HEADER = ("result", "paper", "ours (median)", "best seed", "seeds", "baselines")
BITS = (1, 2, 3)
OBC_PAPER = {
    "Hebbian, untrained": (0.140, 0.022, 0.023),
    "random start, couplings": (0.077, 0.019, 0.017),
    "random start, couplings and lock": (0.029, 0.017, 0.019),
    "Hebbian start, couplings and lock": (0.023, 0.011, 0.010),
}
PLAIN = "test.review=false test.pictures=false"  # for the seeds and cells that would only repeat them
PUF_DESIGN = Path(__file__).parents[1] / "examples/puf_design.json"

Row = list[str]


class Reproduction:
    def __init__(self, out: Path, patterns: str, paper_only: bool) -> None:
        self.out, self.patterns, self.paper_only = out, patterns, paper_only
        self.notes = ["Losses are on fresh test draws. The best seed is picked by that test, as a paper's would be."]
        self.runs: list[Run] = []

    def sweep(self, name: str, line: str, *more: str) -> list[Run]:
        began, folder = time.perf_counter(), self.out / name
        command = [Path(sys.executable).with_name("shem-train"), "-m", *line.split(), *more, "resume=auto"]
        if subprocess.run([*command, f"hydra.sweep.dir={folder}"], stdout=subprocess.DEVNULL).returncode:
            sys.exit(f"The sweep in {folder} did not finish.")
        runs = collect([folder])[0]
        print(f"{name}: {len(runs)} jobs in {time.perf_counter() - began:.0f} s", flush=True)
        self.runs += runs
        return runs

    def cnn(self) -> Iterator[Row]:
        data = "caltech"
        try:
            caltech_path()
        except ShemError as error:
            data = "shapes"
            self.notes.append(f"The CNN ran on generated shapes, NOT on the paper's Caltech images. {error}")
        runs = self.sweep("cnn_paper", f"experiment=cnn_paper paradigm.data={data} seed=0,1,2")
        yield row("CNN, classic template", "0.130", runs, "initial")
        yield row("CNN, the paper's recipe", "0.027", runs)
        if not self.paper_only:
            yield row("CNN, cnn_best", "", self.sweep("cnn_best", f"experiment=cnn_best paradigm.data={data}"))

    def obc(self) -> Iterator[Row]:
        if self.patterns == "digits":
            self.notes.append("The OBC stores our own digits, NOT the paper's. Give theirs with PATTERNS=FILE.")
        patterns, every = f"paradigm.patterns={self.patterns}", "paradigm.bits=1,2,3"
        line = f"experiment=obc_paper {every} seed=0,1,2"
        hebbian = self.sweep("obc_hebbian", line, patterns)
        random = self.sweep(
            "obc_random", f"{line} paradigm.init=random paradigm.train_lock=false,true {PLAIN}", patterns
        )
        cells = [
            (hebbian, "initial"),
            *((where(random, train_lock=lock), "final") for lock in (False, True)),
            (hebbian, "final"),
        ]
        for (name, published), (runs, stage) in zip(OBC_PAPER.items(), cells, strict=True):
            for bits, value in zip(BITS, published, strict=True):
                yield row(
                    f"OBC, {name}, {bits} bit", f"{value:.3f}", where(runs, bits=bits), stage, where(hebbian, bits=bits)
                )
        if self.paper_only:
            return
        runs = self.sweep("obc_random_ours", f"experiment=obc_random {every} seed=0,1,2 {PLAIN}", patterns)
        for bits, value in zip(BITS, OBC_PAPER["random start, couplings and lock"], strict=True):
            reviewed = where(hebbian, bits=bits)
            yield row(f"OBC, obc_random, {bits} bit", f"{value:.3f}", where(runs, bits=bits), reviewed=reviewed)
        for name in ("obc_best", "obc_flip"):
            runs = self.sweep(name, f"experiment={name} {every}", patterns)
            yield from (row(f"OBC, {name}, {bits} bit", "", where(runs, bits=bits)) for bits in BITS)

    def tln(self) -> Iterator[Row]:
        runs = self.sweep("tln_paper", "experiment=tln_paper seed=0")
        runs += self.sweep("tln_paper_seeds", f"experiment=tln_paper seed=range(1,10) {PLAIN}")
        fixed = self.sweep("tln_fixed", f"experiment=tln_paper seed=range(10) train.freeze=[C[0],L[0]] {PLAIN}")
        yield row("TLN, start", "0.130", runs, "initial")
        yield row("TLN, the paper's recipe", "0.084", runs)
        yield row("TLN, centre C and first L fixed", "0.119", fixed, "final", runs)
        reached = sum(run.get("test/final/loss") <= 0.095 for run in runs)
        self.notes.append(f"The TLN's recipe ends at 0.095 or below on {reached} of {len(runs)} seeds.")
        designs = {"start": (runs[0], "initial"), "recipe, seed 0": (runs[0], "final")}
        ours = {
            "tln_best": ("experiment=tln_best",),
            "tln_robust": ("experiment=tln_robust",),
            PUF_DESIGN.stem: (
                "experiment=tln_robust train.steps=0",
                f"label={PUF_DESIGN.stem}",
                f"design={PUF_DESIGN}",
            ),
        }
        for name in () if self.paper_only else ours:
            best = self.sweep(name, *ours[name])
            designs[name] = (best[0], "final")
            yield row(f"TLN, {name}", "", best)
        for name, (run, stage) in designs.items():
            wide, errors = (run.get(f"test/{stage}/metrics/{key}") for key in ("i2o_1024", "bit_error_rate"))
            self.notes.append(
                f"TLN, {name}: I2O on 1024 references {wide['value']:.3f} ± {wide['stderr']:.3f}, "
                f"bit error rate {errors['value']:.0%} ± {errors['stderr']:.0%}."
            )


def where(runs: list[Run], **options: object) -> list[Run]:
    return [run for run in runs if options.items() <= run.config["paradigm"].items()]


def row(name: str, paper: str, runs: list[Run], stage: str = "final", reviewed: list[Run] | None = None) -> Row:
    losses = [run.get(f"test/{stage}/loss") for run in runs]
    found = [run.tree["baselines"] for run in reviewed or runs if run.tree["baselines"]]
    names = [key for key in (found[0] if found else ()) if not key.endswith("1024")]
    baselines = ", ".join(f"{key} {np.median([each[key]['loss'] for each in found]):.4f}" for key in names)
    if len(runs) == 1:
        return [name, paper, f"{losses[0]:.4f} ± {runs[0].get(f'test/{stage}/stderr'):.4f}", "", "1", baselines]
    return [name, paper, f"{np.median(losses):.4f}", f"{min(losses):.4f}", str(len(runs)), baselines]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["cnn", "obc", "tln"])
    parser.add_argument("--patterns", default="digits")
    parser.add_argument("--out", type=Path, default=Path("outputs/reproduce"))
    parser.add_argument("--paper-only", action="store_true", help="leave out our own recipes")
    arguments = parser.parse_args()
    work = Reproduction(arguments.out, arguments.patterns, arguments.paper_only)
    rows = [each for study in arguments.studies for each in getattr(work, study)()]
    heading, report = "Shem beside arXiv 2411.03557", arguments.out / "report.html"
    table(heading, HEADER, rows)
    save(report, render(work.runs, [], title=heading, preface=Preface("Results", work.notes, HEADER, rows)))
    print("", *work.notes, f"The report is {report}", sep="\n")


if __name__ == "__main__":
    main()
