"""Rough simulations of one chip on the host, over the time span [0, 1]."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

Slope = Callable[[int, float, np.ndarray], np.ndarray]  # of the interval between two knots, the time and the state
Visits = list[tuple[float, np.ndarray]]

_STEP_BUDGET = 3000
_RK4_TOLERANCE = 1e-4


def typical_sizes(slope: Slope, x0: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, Visits]:
    """Each state's peak, and some (time, state) on the way. The tolerance follows the peaks until they settle."""
    sizes = np.where(x0 != 0, abs(x0), 1.0)
    for _ in range(6):
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            peaks, visits = _follow(slope, x0, knots, sizes)
        settled = (peaks > 1e-3 * sizes) | (peaks == 0)
        sizes = np.where(peaks > 0, peaks, sizes)
        if settled.all():
            break
    # An oscillator that starts from a small seed depends on that seed's digits.
    return np.where(x0 != 0, np.minimum(peaks, abs(x0)), peaks), visits[:: max(1, len(visits) // 16)]


def _follow(slope: Slope, x: np.ndarray, knots: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, Visits]:
    from scipy.integrate import LSODA, RK45

    def scaled_slope(interval: int, time: float, scaled: np.ndarray) -> np.ndarray:
        return slope(interval, time, scaled * sizes) / sizes

    method = LSODA if len(x) <= 1000 else RK45  # LSODA keeps a dense Jacobian
    peaks, visits, budget = np.nan_to_num(abs(x), posinf=0), [(0.0, x)], _STEP_BUDGET + 20 * len(knots)
    for interval in np.flatnonzero(np.diff(knots) > 1e-12).tolist() if np.isfinite(x).all() else ():
        start, end = knots[interval : interval + 2]
        stepper = method(partial(scaled_slope, interval), start, x / sizes, end, rtol=1e-3, atol=1e-6)
        highest = peaks
        while stepper.status == "running" and budget > 0 and np.isfinite(stepper.y).all():
            stepper.step()
            highest, budget = np.maximum(highest, abs(stepper.y * sizes)), budget - 1
        if stepper.status != "finished" or not np.isfinite(highest).all():
            # A pilot that blows up says nothing of the usual sizes, but one that is merely slow does.
            slow = budget <= 0 and np.isfinite(highest).all() and stepper.t - start > 1e-3 * (end - start)
            return (np.where(slow & (peaks == 0), np.asarray(highest), np.asarray(peaks)), visits)
        x, peaks = stepper.y * sizes, highest
        visits.append((float(stepper.t), x))
    return peaks, visits


def rk4_suffices(slope: Slope, x0: np.ndarray, intervals: int, steps: int) -> bool:
    """Whether `steps` steps of RK4, over equal `intervals`, agree with half as many again."""

    def states(count: int) -> np.ndarray:
        x, h, ends = x0, 1 / (count * intervals), []
        for interval in range(intervals):
            for time in (interval * count + np.arange(count)) * h:
                k1 = slope(interval, time, x)
                k2 = slope(interval, time + h / 2, x + h / 2 * k1)
                k3 = slope(interval, time + h / 2, x + h / 2 * k2)
                x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(interval, time + h, x + h * k3))
            ends.append(x)
        return np.array(ends)

    count = max(1, steps // intervals)
    with np.errstate(all="ignore"):
        coarse, fine = states(count), states(count * 3 // 2 + 1)
        return bool((abs(coarse - fine) <= _RK4_TOLERANCE * abs(fine).max(0)).all())
