"""What corners cost."""

import re
from pathlib import Path

import numpy as np

from scripts.bench.measure import circuit_trainer, table
from scripts.bench.race import Race
from scripts.bench.speed import milliseconds

COUNTS = (1, 3, 10, 30)


def step_with(count):
    """The training step, and how many programs it has compiled."""
    from shem import notices

    class Counter(notices.Listener):
        programs = 0

        def note(self, message):
            self.programs += message.startswith("compiling")

    text = (Path(__file__).parents[2] / "examples/buffer.yaml").read_text()
    listed = "".join(f"  c{number}: {{T: {kelvin}}}\n" for number, kelvin in enumerate(np.linspace(300, 400, count)))
    with notices.heard_by(counter := Counter()):
        design = {"I": 15e-6, "area": 40, "C": 1.2e-12}
        trainer = circuit_trainer(re.sub(r"(?s)corners:\n.*", f"corners:\n{listed}", text), design)
        trainer.advance()
    return trainer.advance, counter.programs


def corners():
    with Race() as race:
        programs = {count: race.add(str(count), step_with, count) for count in COUNTS}
        times = race.run(rounds=7)
    rows = [
        [count, milliseconds(times[str(count)]), f"{1e3 * np.median(times[str(count)]) / count:.1f}", programs[count]]
        for count in COUNTS
    ]
    table(
        "A training step of examples/buffer.yaml.", ["corners", "step (ms)", "ms a corner", "programs compiled"], rows
    )
