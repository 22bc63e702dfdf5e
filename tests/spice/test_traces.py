import math

import numpy as np
import pytest

from shem.engines.spice.measuring.waveform import Surrogate, Trace
from shem.measures.registry import KINDS

TIMES = np.sort(np.r_[0, np.random.default_rng(0).uniform(0, 10, 20_000), 10])
RISE, SINE = Trace(TIMES, 1 - np.exp(-TIMES)), Trace(TIMES, 1 + np.sin(2 * np.pi * 1.3 * TIMES - 1))


@pytest.mark.parametrize(
    ("name", "trace", "arguments", "value"),
    [
        ("at", RISE, (1,), 1 - 1 / math.e),
        ("at", RISE, (10.1,), math.nan),
        ("at", RISE, (math.nan,), math.nan),
        ("highest", SINE, (), 2),
        ("highest", RISE, (1, 2), 1 - math.exp(-2)),
        ("lowest", RISE, (1, 2), 1 - 1 / math.e),
        ("lowest", RISE, (2, 1), math.nan),
        ("integral", RISE, (0, 1), 1 / math.e),
        ("average", RISE, (), 0.9 + math.exp(-10) / 10),
        ("average", RISE, (5, 11), math.nan),
        ("rms", SINE, (), math.sqrt(1.5)),
        ("crossing", RISE, (0.5,), math.log(2)),
        ("crossing", SINE, (1, 3), (2 + 1 / (2 * math.pi)) / 1.3),
        ("crossing", RISE, (0.5, 2), math.nan),
        ("settling", RISE, (1, 0.01), math.log(100)),
        ("settling", RISE, (1, 2), 0),
        ("settling", SINE, (1, 0.1), math.nan),
        ("frequency", SINE, (), 1.3),
        ("frequency", RISE, (), math.nan),
    ],
)
def test_each_measure_matches_its_closed_form(name, trace, arguments, value):
    kind = KINDS[name]
    found = trace.measure(kind, *arguments, *(kind.defaults if len(arguments) < len(kind.arguments) else ()))
    assert (math.nan if isinstance(found, Surrogate) else found) == pytest.approx(value, rel=1e-5, nan_ok=True)


def test_the_surrogate_of_a_missing_time_leads_towards_occurring():
    for name, last in (("crossing", 1), ("settling", 0.1)):
        far, near = (RISE.measure(KINDS[name], level, last) for level in (3, 2))
        assert (type(far), type(near)) == (Surrogate, Surrogate)
        assert far > near > 10


def test_noise_on_an_edge_counts_as_one_crossing():
    noisy = SINE.x + 0.05 * np.random.default_rng(1).normal(size=len(TIMES))
    assert Trace(TIMES, noisy, noisy=True).measure(KINDS["frequency"]) == pytest.approx(1.3, rel=0.01)
