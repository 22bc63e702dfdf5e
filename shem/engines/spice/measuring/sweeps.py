"""What a sweep over frequency shows only on a closer look: narrow resonances, bias loops, and poles that grow."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import spence

from shem.measures.response import TURN, Scan

Sweep = Callable[..., tuple[np.ndarray, np.ndarray]]  # from the words of an AC analysis to frequencies and values

_ROUGH = 5e-3  # a fourth difference of the complex logarithm, which a smooth response stays below
_FINER, _LONGEST_RUN, _MOST_SWEEPS, _NARROWEST = 12, 8, 24, 1e-6
_FAINT = 1e-9  # of the largest value: below that, nothing is looked for
_ROUNDING = 1e-13  # of the largest value
_CLEAR = 30  # a factor of frequency: nearer to a stretch that is not known, Bode's relation does not hold
_STRIDE = 0.4  # in the logarithm of the frequency, between the points at which the excess phase is taken
_LEADS = math.radians(60)
# Up to these frequencies in Hz, a rise may be a bias loop's: any, one that lasts, and one to an amplifier's gain.
_SLOWEST, _BIAS_LOOPS, _FAST_BIAS_LOOPS = 1e-4, 1.0, 1e3
_RISE, _OPEN_LOOP = math.log(1.5), math.log(10)  # as levels
_MODELS_END = 3e10  # Hz, past which quasi-static transistor models have poles of their own


def _rough_runs(values: np.ndarray) -> list[tuple[int, int]]:
    """Return the first and last point of each stretch in which an even sweep is too coarse."""
    logarithms = np.log(abs(values)) + 1j * np.unwrap(np.nan_to_num(np.angle(values)))
    centres = 2 + np.flatnonzero(abs(np.diff(logarithms, 4)) > _ROUGH)
    runs: list[tuple[int, int]] = []
    for centre in centres.tolist():
        if runs and centre - 1 <= runs[-1][1] and centre + 1 - runs[-1][0] <= _LONGEST_RUN:
            runs[-1] = (runs[-1][0], centre + 1)
        else:
            runs.append((max(centre - 1, runs[-1][1] if runs else 0), centre + 1))
    return runs


def resolved(sweep: Sweep, *words: object) -> tuple[np.ndarray, np.ndarray]:
    """Return a sweep, with finer ones wherever it is rough, and without the values that are 0 or NaN."""
    parts: list[tuple[np.ndarray, np.ndarray]] = []
    waiting, floor = [words], None
    while waiting and len(parts) < _MOST_SWEEPS:
        frequencies, values = sweep(*waiting.pop())
        parts.append((frequencies, values))
        floor = _FAINT * np.nan_to_num(abs(values)).max() if floor is None else floor
        for first, last in reversed(_rough_runs(np.where(abs(values) > floor, values, np.nan))):
            if frequencies[last] > (1 + _NARROWEST) * frequencies[first]:
                waiting.append(
                    ("lin", _FINER * (last - first) + 1, float(frequencies[first]), float(frequencies[last]))
                )
    frequencies, values = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(frequencies)
    kept = order[(np.diff(np.log(frequencies[order]), prepend=-np.inf) > 1e-10) & (abs(values[order]) > 0)]
    return frequencies[kept], values[kept]


def _is_unresolved(frequencies: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Return, for each interval, whether the phase `turns` too far in it to be followed."""
    return (np.diff(np.log(frequencies)) > 10 * _NARROWEST) & (abs(turns) > 2)


def followable(frequencies: np.ndarray, values: np.ndarray) -> slice:
    """Return the points from where the response rises out of rounding error, until its phase keeps turning too fast.

    A delay's does so. A single such step is a faint notch.
    """
    first = int(np.argmax(abs(values) > _ROUNDING * abs(values).max())) if len(values) else 0
    fast = _is_unresolved(frequencies[first:], np.angle(values[first + 1 :] / values[first:-1]))
    lost = np.flatnonzero(fast[:-1] & fast[1:])
    return slice(first, first + int(lost[0]) + 1 if len(lost) else None)


@cache
def _bode_weights() -> tuple[np.ndarray, np.ndarray]:
    """Return distances u in the logarithm of the frequency, and the integral of ln coth(u / 2) / π up to each."""
    distances = np.append(0, np.geomspace(1e-8, 50, 4000))
    return distances, math.pi / 4 - (spence(1 - np.exp(-distances)) - spence(1 + np.exp(-distances))) / math.pi


def _excess_phase(scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """Return some of the scan's positions, and its phase there less that which Bode's relation gives for its levels."""
    logs = np.log(scan.frequencies)
    places = np.unique(np.searchsorted(logs, np.arange(logs[0], logs[-1], _STRIDE)))
    places = places[scan.levels[places] > scan.levels.max() + math.log(_FAINT)]
    slopes, distances = np.diff(scan.levels) / np.diff(logs), logs[places, None] - logs[:-1]
    slopes = np.append(slopes[0].clip(-4, 4), slopes)  # the flank of a resonance does not go on down to 0 Hz
    shares = math.pi / 4 + np.sign(distances) * np.interp(abs(distances), *_bode_weights())
    return places, scan.phases[places] - slopes[0] * math.pi / 2 - (shares * np.diff(slopes)).sum(1)


class Survey(NamedTuple):
    """All that a scan shows of a response."""

    whole: Scan
    scan: Scan  # without any bias loop
    growth: float  # roughly the rate in 1/s at which the response grows, or 0


def _past_bias_loop(scan: Scan, places: np.ndarray, excess: np.ndarray) -> tuple[Scan, int]:
    """Return the scan as it would be without a bias loop, and the first of the `places` that is left.

    A bench often closes its loop at DC through a huge inductor and capacitor. The response then rises to the open
    loop's through a slow resonance, which may even grow, and through zeros on either side. So its sign at 0 Hz is not
    the loop's. That is taken beyond the rise, from Bode's relation.
    """
    frequencies, levels, logs = scan.frequencies, scan.levels, np.log(scan.frequencies)
    slopes = np.diff(levels) / np.diff(logs)
    for limit in (_BIAS_LOOPS, _FAST_BIAS_LOOPS):  # a rise may pause on its way, so its top is near the highest level
        below = np.where(frequencies[:-1] < limit, levels[:-1], -math.inf)
        if len(tops := np.flatnonzero((below > max(levels[0] + _RISE, below.max() - _RISE)) & (slopes < 0.25))):
            break
    after, is_steep = _SLOWEST, False
    if len(tops):
        top = frequencies[tops[0]]
        beyond = np.interp(5 * top, frequencies, levels)
        opens = beyond > levels[0] + _RISE if top < _BIAS_LOOPS else beyond > _OPEN_LOOP and levels[0] < 0.1
        if top < _SLOWEST or opens:
            after, is_steep = max(5 * top, _SLOWEST), slopes[: tops[0]].max() > 1.5
    near = np.flatnonzero(
        (frequencies[places] >= after) & (frequencies[places] < 20 * after) & (places < len(slopes) - 2)
    )
    if not len(near):
        return scan, 0
    first = int(near[np.argmin(abs(slopes[places[near]]))])
    half_turns, start = round(excess[first] / math.pi), places[first]
    if not (half_turns or (is_steep and levels[start] > 0)):
        return scan, 0
    phases, sign = scan.phases[start:] - math.pi * half_turns, scan.sign * (-1) ** (half_turns % 2)
    return Scan(frequencies[start:], levels[start:], phases, sign, slopes[start], scan.last_slope), first


def survey(whole: Scan) -> Survey:
    """Look for a bias loop, and for growth.

    A stable response never leads the phase that its magnitude implies: zeros in the right half plane and delays only
    add lag. So where the excess rises, there is a pole in that half plane.
    """
    if len(whole.levels) < 3 or not np.isfinite(whole.levels).all():
        return Survey(whole, whole, 0.0)
    places, excess = _excess_phase(whole)
    scan, first = _past_bias_loop(whole, places, excess)
    frequencies, excess = whole.frequencies[places[first:]], excess[first:]
    is_strong = scan.levels[1:] > whole.levels.max() + math.log(_FAINT)
    unknown = scan.frequencies[np.append(is_strong & _is_unresolved(scan.frequencies, np.diff(scan.phases)), True)][0]
    leading = (excess - np.minimum.accumulate(excess) > _LEADS) & (frequencies < min(unknown / _CLEAR, _MODELS_END))
    return Survey(whole, scan, float(TURN * frequencies[leading][0]) if leading.any() else 0.0)
