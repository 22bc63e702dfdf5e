"""What events cost, and what they save against steep sigmoids."""

from pathlib import Path

import numpy as np

from scripts.bench.measure import circuit_trainer, table
from scripts.bench.race import Race
from scripts.bench.speed import milliseconds, ratio

ROOT = Path(__file__).parents[2]


def step_of(text, current):
    trainer = circuit_trainer(text, {"I": current})
    return trainer.advance, trainer.experiment.resolved_solver.name


def events():
    neuron = (ROOT / "examples/neuron.yaml").read_text()
    with Race() as race:
        for spikes in (10, 100, 1000):
            race.add(str(spikes), step_of, neuron.replace("readout: 100m", f"readout: {10 * spikes}m"), 1.58)
        solver = race.add("sigmoid", step_of, (ROOT / "tests/circuits/latch_neuron.yaml").read_text(), 1.58)
        times = race.run(rounds=7)
    rows = [
        [name, milliseconds(times[name]), f"{1e6 * np.median(times[name]) / int(name):.0f}"]
        for name in ("10", "100", "1000")
    ]
    table("A training step of examples/neuron.yaml, for longer runs.", ["spikes", "step (ms)", "µs a spike"], rows)
    print(
        f"\nIts sigmoid version takes {milliseconds(times['sigmoid'])} ms under solver={solver}: "
        f"{ratio(times['sigmoid'], times['10'])}."
    )
