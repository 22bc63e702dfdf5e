"""The engine, the pool and the checks on a simulator that is not ngspice."""

import numpy as np
import pytest

import shem
from shem.engines.spice.simulator import Failure, Fault, Plot


class Divider:
    """A `Simulator` of 1 V across R1 and 1 kΩ, which does not converge where R1 is over 2.5 kΩ."""

    def __init__(self, deck):
        self.deck, self.results, self.output, self.spent, self.closed = deck, {}, "", 0.0, False

    def load(self, values, seed, limit):
        self.output = "old models"

    def begin(self, values, seed, limit, *, noisy=True):
        (self.r1,), self.output = values, ""

    def plot(self, analysis, without=()):
        if self.r1 > 2500:
            raise Failure(Fault.UNCONVERGED, "too many ohms", analysis)
        return Plot(np.zeros(1), {"v(out)": np.array([1000 / (1000 + self.r1)])})

    def is_bloated(self):
        return False

    def close(self):
        self.closed = True


class Toy:
    name = "toy"

    def __init__(self):
        self.started = []

    def version(self):
        return "1"

    def start(self, deck, folder, number, cancelled):
        self.started.append(simulator := Divider(deck))
        return simulator

    def explain(self, deck, output, fallback=None):
        return f"line {fallback.line}: {output}"

    def is_numerical(self, output):
        return True

    def warnings(self, deck, output):
        return dict.fromkeys(filter(None, output.splitlines()), True)


def test_the_engine_runs_on_another_simulator(tmp_path, monkeypatch):
    monkeypatch.setattr("shem.engines.spice.engine.BACKEND", toy := Toy())
    monkeypatch.setattr("shem.engines.spice.ngspice.process.find_ngspice", pytest.fail)
    (tmp_path / "net.cir").write_text("divider\nV1 in 0 1\nR1 in out 1k\nR2 out 0 1k\n.op\n")
    task = shem.Task(lambda y, p, u: y["v(out)"], lambda draw: {"r1": draw.uniform((), 1e3, 3e3)})
    experiment = shem.MonteCarlo(shem.NetlistSystem(tmp_path / "net.cir"), task)
    with pytest.warns(shem.ShemWarning, match="toy warns of net.cir, so check it: old models"):
        score = experiment.test(samples=16)
    r1 = experiment.simulate(samples=16).u["r1"]
    assert 0 < (r1 > 2500).sum() < 16
    np.testing.assert_allclose(score.samples, np.where(r1 > 2500, np.nan, 1000 / (1000 + r1)))
    remedy = experiment.engine.remedy(score.status)
    assert remedy.startswith("toy did not converge") and remedy.endswith("line 5: too many ohms")
    assert (experiment.engine.versions, experiment.engine.solver_for(None).name) == ({"toy": "1"}, "toy")
    experiment.engine.close()
    assert all(simulator.closed for simulator in toy.started)
