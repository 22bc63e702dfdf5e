"""A few of the generated circuits of `make conformance`, and that its judge and its references can be trusted."""

import copy
import math
import signal

import numpy as np
import pytest

import shem
from scripts.conformance import judge
from scripts.conformance.circuit import Circuit, Measure, State
from scripts.conformance.generator import generate
from scripts.conformance.reference import Reference
from scripts.conformance.runner import examine


@pytest.fixture(autouse=True)
def own_signals():
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    yield
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.mark.parametrize("seeds", [(87, 88), (106, 107)], ids=str)
def test_generated_circuits_are_right_and_the_judge_sees_a_wrong_number(seeds, tmp_path):
    for finding in examine(seeds, tmp_path):
        assert finding["class"] == "right", finding
    circuit, run = generate(seeds[-1]), copy.deepcopy(shem.read_run(tmp_path / str(seeds[-1])))
    final, name = run.tree["test"]["final"], list(circuit.measures)[-1]
    values = next(iter(final.get("corners", {"": final}).values()))["metrics"][name]["samples"]
    if circuit.noisy:
        values += 0.3 * (values - values.mean())
    else:
        values += 0.02 * Reference(circuit).expected(name).scale
    run.tree["warnings"] = "It has not converged. In doubt: a measure."
    for doubted, expected in (("factor", "silently wrong"), (name, "wrong and warned")):
        final["doubts"] = {"1": {"name": doubted}}
        assert judge.finding_of(circuit, run)["class"] == expected


def test_the_reference_matches_the_closed_forms_of_a_low_pass():
    measures = {
        "half": Measure("crossing", "v", ("0.5", "1")),
        "settled": Measure("settling", "v", ("1", "0.01")),
        "early": Measure("at", "v", ("tau",)),
    }
    states = {"v": State("(V - v) / (tau * k)", "V", noise="0.1 * sqrt(2 / (tau * k))")}
    circuit = Circuit(1e-6, 0, {}, numbers={"V": 1, "tau": 1e-8}, states=states, measures=measures)
    reference = Reference(circuit, k=2)
    found = [reference.expected(name).values[0] for name in measures]
    np.testing.assert_allclose(found, [2e-8 * math.log(2), 2e-8 * math.log(100), 1 - math.exp(-0.5)], rtol=1e-6)
    assert reference.distribution("early").std() == pytest.approx(0.1 * math.sqrt(1 - math.exp(-1)))
