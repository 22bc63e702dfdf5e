"""A charge-pump PLL, whose pulses shrink to nothing as it locks, is simulated rightly and without a warning."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

PLL = """
readout: 8u
states:
  phase: {drift: (140meg + 50meg * v) / 16}
  up: {}
  down: {}
  slow: {drift: (v - slow) / (20k * 20p)}
  v: {drift: (100u * (up - down) - (v - slow) / 20k) / 2p}
events:
  reference: {every: 100n, from: 100n, set: {up: 1}}
  divider: {when: phase > 1, set: {phase: phase - 1, down: 1}}
  clear: {when: up + down > 1.5, set: {up: 0, down: 0}}
measures: {lock: "settling(slow, 0.4, 1m)", peak: highest(v), end: slow, rate: frequency(phase)}
specs: {lock: {max: 4u}}
"""


def by_scipy():
    """Return the time to lock in µs, and the peak of the control voltage."""

    def rates(t, x):
        _, slow, v = x
        return [(140 + 50 * v) / 16, (v - slow) / 0.4, 50 * pump - (v - slow) / 0.04]

    def divided(t, x):
        return x[0] - 1

    divided.terminal = True
    t, x, pump, lock, peak = 0.0, np.zeros(3), 0, 0.0, 0.0
    for tick in 0.1 * np.arange(1, 41):
        while t < tick:
            events = [divided, lambda t, x: abs(x[1] - 0.4) - 1e-3]
            piece = solve_ivp(rates, (t, tick), x, events=events, rtol=1e-9, atol=1e-12)
            t, x = piece.t[-1], piece.y[:, -1]
            lock, peak = max([lock, *piece.t_events[1]]), max(peak, x[2])
            if piece.status == 1:
                x[0], pump = 0, max(pump - 1, -1)
        pump = min(pump + 1, 1)
    return lock, peak


@pytest.mark.long
def test_the_time_to_lock(circuit):
    score, (lock, peak) = circuit(PLL).test(samples=16), by_scipy()
    found = {name: score.measure(name).value for name in ("lock", "peak", "end", "rate")}
    assert found.pop("rate") == pytest.approx(1e7, rel=0.01)
    assert found == pytest.approx({"lock": 1e-6 * lock, "peak": peak, "end": 0.4}, rel=1e-3)
    assert score.convergence.doubts == ()
