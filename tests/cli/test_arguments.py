"""The options that all commands share, in any order."""

import shutil

import pytest
import yaml

import shem
from shem.cli.application import parse_arguments


@pytest.mark.parametrize("name", ["shem-train", "shem-eval", "shem-report", "shem-export"])
def test_every_command_gives_shems_version(command, name):
    assert command(f"{name} --version").out == f"shem {shem.__version__}\n"


def test_the_run_may_stand_anywhere_among_the_options(command, tiny):
    command(f"shem-train {tiny} train.steps=0 hydra.run.dir=run")
    shutil.copytree("run", "seed=3")  # as Hydra can name the folder of a sweep's job
    for words in (
        "run --cfg job seed=5",
        "--cfg job run seed=5",
        "-c job seed=5 run",
        "--config-dir . --cfg job seed=5 seed=3",
    ):
        config = yaml.safe_load(command(f"shem-eval {words}").out)
        assert (config["seed"], config["solver"]["name"]) == (5, "heun")
    for words, info in (("--info defaults run", "defaults"), ("--info run", "all"), ("run -i seed=5", "all")):
        parsed = parse_arguments(words.split(), takes_run=True)
        assert (parsed.path, parsed.info) == ("run", info)
    assert "Name a run folder" in command("shem-eval --cfg job", expect=1).err
    assert "nowhere does not exist" in command("shem-eval --cfg job seed=5 nowhere", expect=1).err
