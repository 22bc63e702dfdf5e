"""What has been released keeps working: names, arguments, config keys, and stored runs."""

import functools
import inspect
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

import shem

FIXTURES = Path(__file__).parent / "fixtures"
RELEASED = yaml.safe_load((FIXTURES / "released.yaml").read_text())
PARADIGMS = list(RELEASED["paradigm_keys"])


@pytest.mark.parametrize(("name", "released"), RELEASED["calls"].items())
def test_a_released_call_takes_the_same_arguments(name, released):
    function = functools.reduce(getattr, name.split("."), shem)
    now = {key: each for key, each in inspect.signature(function).parameters.items() if key != "self"}
    assert name.partition(".")[0] in shem.__all__
    by_position = [word.rstrip("=") for word in released if not word.startswith("*")]
    assert list(now)[: len(by_position)] == by_position
    assert all(now[key].kind != inspect.Parameter.KEYWORD_ONLY for key in by_position)
    assert {word.strip("*=") for word in released} <= now.keys()
    required = {key for key, each in now.items() if each.default is each.empty}
    assert required <= {word.strip("*") for word in released if not word.endswith("=")}


@pytest.mark.parametrize("paradigm", PARADIGMS)
def test_released_config_keys_remain(command, paradigm):
    config = yaml.safe_load(command(f"shem-train paradigm={paradigm} --cfg job").out)
    for key in RELEASED["keys"] + RELEASED["paradigm_keys"][paradigm]:
        *sections, last = key.split(".")
        assert last in functools.reduce(dict.get, sections, config), key


def test_released_groups_and_commands_remain():
    configs = Path(__file__).parents[1] / "configs"
    for group, options in RELEASED["groups"].items():
        assert set(options) <= {path.stem for path in (configs / group).glob("*.yaml")}
    for name in ("shem-train", "shem-eval", "shem-report", "shem-export"):
        shown = subprocess.run([Path(sys.executable).with_name(name), "--help"], capture_output=True, text=True)
        assert (shown.returncode, name in shown.stdout) == (0, True)


@pytest.mark.parametrize("paradigm", PARADIGMS)
def test_a_released_run_is_scored_resumed_reported_and_exported(command, paradigm):
    from shem.report.export import FORMATS, export
    from shem.report.page import render
    from shem.report.runs import collect

    shutil.copytree(FIXTURES / "released_1" / paradigm, "old")
    finished, interrupted = shem.read_run("old/finished"), shem.read_run("old/interrupted")
    assert (finished.status, interrupted.status) == ("finished", "interrupted")
    runs, problems = collect(["old"])
    assert (len(runs), problems) == (2, [])
    assert "was interrupted" in render(runs, problems)
    assert all(export(run, kind) for run in runs for kind in FORMATS)

    command("shem-eval old/finished eval.rank=false test.check_step=false hydra.run.dir=again")
    close = {"rtol": 2e-3, "atol": 1e-6}  # adaptive steps agree only to their tolerance
    np.testing.assert_allclose(
        shem.read_run("again").get("test/final/samples"), finished.get("test/final/samples"), **close
    )
    command("shem-train resume=old/interrupted")
    resumed = shem.read_run("old/interrupted")
    assert resumed.get("checkpoint/starts/0/losses")[:3].tolist() == interrupted.get("train/loss").tolist()
    np.testing.assert_allclose(resumed.get("train/loss"), finished.get("train/loss"), **close)
    for name, value in finished.design.items():
        np.testing.assert_allclose(resumed.design[name], value, rtol=2e-3, atol=1e-3 * abs(value).max())
