"""Made-up runs with specs and corners, in the layout that docs/results-file.md describes."""

import sys

import numpy as np
import pytest
import yaml

from shem.montecarlo.statistics import Estimate, Yield
from shem.runs.store.results import encode


def _scored(passed):
    share, *ends = Yield.of(passed)
    return {"yield": share, "yield_interval": np.array(ends)}


def _place(corners, specs):
    """The measures at the first of these corners, and the yields at all of them."""
    passed = {
        name: np.all(
            [(limit.get("min", -np.inf) <= at[name]) & (at[name] <= limit.get("max", np.inf)) for at in corners], 0
        )
        for name, limit in specs.items()
    }
    place = {"loss": 0.25, "stderr": 0.01, "metrics": {}}
    for name, samples in corners[0].items():
        missing = np.isnan(samples).sum()
        place["metrics"][name] = Estimate.of_finite(samples)._asdict() | {"samples": samples, "missing": missing}
    if specs:
        place |= _scored(np.all(list(passed.values()), 0))
        place["specs"] = {name: _scored(passed[name]) | limit for name, limit in specs.items()}
    return place


def stage(corners, specs, has_loss=False):
    """`corners` holds each measure's samples, by corner."""
    tree = _place(list(corners.values()), specs)
    count = len(next(iter(tree["metrics"].values()))["samples"])
    tree |= {"samples": np.linspace(0, 0.5, count), "failed": 0, "has_loss": has_loss}
    if specs:
        tree |= {"target_yield": 0.99, "target_met": tree["yield"] >= 0.99}
    if len(corners) > 1:
        tree["corners"] = {name: _place([at], specs) for name, at in corners.items()}
    return tree


def write(folder, start, final, config=(), **more):
    tree = {
        "config": yaml.safe_dump({"seed": 0, "paradigm": {"name": "circuit", "file": "/a/amp.yaml"}, **dict(config)}),
        "initial": {"C": 4e-13},
        "design": {"C": 9.468e-14},
        "test": {"initial": start, "final": final},
    }
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "results.h5").write_bytes(encode("finished", "circuit", tree | more))
    return folder


@pytest.fixture(scope="session")
def made_up():
    return sys.modules[__name__]


@pytest.fixture
def call(monkeypatch, capsys):
    def run(command, *words):
        monkeypatch.setattr(sys, "argv", ["shem", *map(str, words)])
        try:
            command.main()
        except SystemExit as stop:
            return stop.code, *capsys.readouterr()
        return 0, *capsys.readouterr()

    return run
