"""Kill a run outright at random moments, and show that its file is always whole and that its result does not change."""

import argparse
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

from shem import read_run

# A checkpoint after every step keeps the run writing for most of its time.
SETTINGS = (
    "paradigm=obc solver.steps=5 train.batch_size=32 train.validation_samples=32 train.validate_every=20 "
    "train.starts=2 optimizer.schedule=cosine test.samples=64 test.review=false test.pictures=false "
    "test.check_step=false resume=auto"
)
STEPS_PER_KILL = 12


def start(folder: Path, steps: int, checkpoint_every: int) -> subprocess.Popen:
    words = [f"train.steps={steps}", f"train.checkpoint_every={checkpoint_every}", f"hydra.run.dir={folder}"]
    command = [Path(sys.executable).with_name("shem-train"), *SETTINGS.split(), *words]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def finish(folder: Path, steps: int) -> dict:
    process = start(folder, steps, steps)
    process.communicate()
    assert process.returncode == 0
    run = read_run(folder)
    return {path: run.get(path) for path in ("train/loss", "design", "test")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kills", type=int, nargs="?", default=100)
    kills, chance = parser.parse_args().kills, random.Random(0)
    steps, reached, while_writing = STEPS_PER_KILL * kills, 0, 0
    with tempfile.TemporaryDirectory() as scratch:
        expected, folder = finish(Path(scratch, "whole"), steps), Path(scratch, "killed")
        for number in range(kills):
            process = start(folder, steps, 1)
            if number % 4 == 3:  # while it starts up
                time.sleep(chance.uniform(0, 3))
            else:
                process.stdout.readline()
                time.sleep(chance.uniform(0, 0.2))
            assert process.poll() is None, "the run ended before it could be killed"
            process.kill()
            process.communicate()
            while_writing += any(folder.glob(".*.tmp"))
            with h5py.File(folder / "results.h5") as file:
                assert reached <= file["checkpoint/step"][()] == len(file["train/loss"])
            reached = read_run(folder).get("checkpoint/step")
            print(f"kill {number + 1}: the file is whole, at step {reached}", flush=True)
        np.testing.assert_equal(finish(folder, steps), expected)
    print(f"After {kills} kills, {while_writing} of which left a write unfinished, the result is the same bit for bit.")


if __name__ == "__main__":
    main()
