"""Run generated circuits through shem-train, and keep each one's file, run and finding."""

import contextlib
import io
import json
import shutil
import sys
import time
from unittest import mock

from scipy.integrate import ODEintWarning

import shem
from scripts.conformance import judge
from scripts.conformance.generator import generate
from shem.cli import train
from shem.engines.ode import engine
from shem.engines.ode.compiled.programs import Programs

SETTINGS = ("train.steps=0", "test.pictures=false", "devices=1")
_CHIPS = {False: 256, True: 512}  # without and with noise, where only statistics can be compared


@contextlib.contextmanager
def _sharing_programs(kernels):
    """Let each run use the compiled programs in `kernels`, and add its own. Its pilots and checks stay its own."""

    def programs(*arguments, **named):
        object.__setattr__(built := Programs(*arguments, **named), "_kernels", kernels)
        return built

    with mock.patch.object(engine, "Programs", programs):
        yield


def _train(path, settings):
    """Run the command on a circuit file, and return its stored run or else its error."""
    shutil.rmtree(folder := path.with_suffix(""), ignore_errors=True)
    words = ["shem-train", "paradigm=circuit", f"paradigm.file='{path}'", f"hydra.run.dir='{folder}'", *settings]
    with (
        mock.patch.object(sys, "argv", words),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(printed := io.StringIO()),
    ):
        try:
            train.main()
        except SystemExit as ended:
            if ended.code in (130, 143):
                raise KeyboardInterrupt from None
            if ended.code:
                return " ".join(printed.getvalue().split())
    return shem.read_run(folder)


def _finding(circuit, run):
    if isinstance(run, str):
        return {"class": "refused", "errors": [run], "doubts": []}
    try:
        return judge.finding_of(circuit, run)
    except (ODEintWarning, OverflowError) as error:
        return {"class": "no reference", "errors": [str(error)], "doubts": []}


def examine(seeds, folder, settings=()):
    """Run each seed's circuit in the `folder`, with these further `settings`, and yield its finding.

    Circuits of one structure that follow each other share their compiled code.
    """
    structure, kernels = None, {}
    for seed in seeds:
        began, circuit, path = time.process_time(), generate(seed), folder / f"{seed}.yaml"
        if structure != (structure := json.dumps(circuit.structure())):
            kernels = {}
        path.write_text(circuit.text(), encoding="utf-8")
        with _sharing_programs(kernels):
            run = _train(path, [*SETTINGS, f"test.samples={_CHIPS[circuit.noisy]}", *settings])
        finding = {"seed": seed, "blocks": circuit.blocks} | _finding(circuit, run)
        yield finding | {"seconds": round(time.process_time() - began, 1)}
