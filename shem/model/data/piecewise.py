"""A long, noisy waveform as few straight pieces. Does not load JAX.

A piece is split until its line explains its rows: no row may lie further from it than noise would, and neither may the
running sum of the residuals. The first keeps a brief pulse, and the second a faint, long one. Each line is a projection
of its rows, so it keeps their integral and its first moment exactly, and a circuit that is slow beside a piece cannot
tell the two apart.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from shem.errors import ShemError
from shem.prefixes import si

EXACT_ROWS = 2048  # a waveform of no more is followed row by row
MOST_READOUTS = 100_000
MOST_PIECES = 1_000_000

_FEWEST_PIECES = 256
_FLOOR = 1e-4  # of a waveform's range: the error that is allowed where there is no noise
_ROW_LIMIT = 6  # deviations; normal noise passes this once in 500 million rows
_SUM_LIMIT = 1.3  # deviations times √rows; the running sum of a line's residuals passes this about once in 10,000
_LAGS = (1, 4, 16, 64)
_SMALL_NOISE = 0.03  # of the range: what varies by more from row to row is taken for noise only if it is white
_MUCH_NOISE = 0.15
_ROUNDS_BEFORE_HALVING = 24


class Findings(NamedTuple):
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


class Lines(NamedTuple):
    """Piece k runs from `times[k]` to the next time, and from `starts[k]` to `ends[k]`."""

    times: np.ndarray
    starts: np.ndarray
    ends: np.ndarray


class Readouts(NamedTuple):
    """A few times that stand for many rows: each has their share, and each column's value and its rows' scatter."""

    times: np.ndarray
    weights: np.ndarray
    values: dict[str, np.ndarray]
    scatter: dict[str, np.ndarray]


class _Noise(NamedTuple):
    row: float  # the deviation of one row
    sustained: float  # that of a long sum, over √rows; larger where neighbouring rows are correlated


def _deviation(values: np.ndarray, lag: int) -> float:
    """Of the noise, from second differences, whose median neither a slope nor a few edges move."""
    stride = max(1, len(values) // 100_000) | 1
    second_differences = values[: -2 * lag : stride] - 2 * values[lag:-lag:stride] + values[2 * lag :: stride]
    return float(np.median(abs(second_differences))) / (0.6745 * 6**0.5)


def _noise_of(values: np.ndarray) -> _Noise:
    """Estimate a waveform's noise.

    Noise stops growing with the lag once that passes its correlation time, whereas a smooth signal's second differences
    grow fourfold.
    """
    extent, found = np.ptp(values), _Noise(0.0, 0.0)
    for lag in _LAGS:
        here, further = _deviation(values, lag), _deviation(values, 2 * lag)
        if further <= 1.25 * here and (lag == 1 or here < _SMALL_NOISE * extent):
            means = values[: len(values) // (2 * lag) * 2 * lag].reshape(-1, 2 * lag).mean(1)
            sustained = min(_deviation(means, 1), here) * (2 * lag) ** 0.5 if lag > 1 else here
            found = _Noise(here, max(here, sustained))
            break
    # A converter's steps are noise too, even where most rows repeat the one before.
    steps = np.diff(np.unique(values[:: max(1, len(values) // 100_000)]))
    step = steps.min() if len(steps) and steps.min() < extent / 30 else 0.0
    return _Noise(max(found.row, step / 3), max(found.sustained, step / 3))


class _Spans:
    """The rows from each of `first` to its `last`, end to end in one array."""

    def __init__(self, times: np.ndarray, first: np.ndarray, last: np.ndarray) -> None:
        self.counts = last - first + 1
        self.starts = np.cumsum(self.counts) - self.counts
        self.rows = np.arange(self.counts.sum()) + self.spread(first - self.starts)
        elapsed = times[self.rows] - self.spread(times[first])
        self.middle = times[first] + self.mean(elapsed)
        self.offsets = elapsed - self.spread(self.mean(elapsed))
        self.variance = self.mean(self.offsets**2)

    def spread(self, each: np.ndarray) -> np.ndarray:
        return np.repeat(each, self.counts)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts) / self.counts

    def largest(self, values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values, self.starts)

    def fit(self, column: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each span's line by least squares, as its mean and slope, and each row's residual."""
        values = column[self.rows]
        mean = self.mean(values)
        values -= self.spread(mean)
        slope = self.mean(values * self.offsets) / np.where(self.variance > 0, self.variance, 1)
        return mean, slope, values - self.spread(slope) * self.offsets


def _split_rows(spans: _Spans, column: np.ndarray, noise: _Noise, floor: float, halve: bool) -> np.ndarray:
    """The rows at which to split the spans that their lines do not explain."""
    _, _, residuals = spans.fit(column)
    sums = abs(np.cumsum(residuals))  # each span's residuals add up to 0
    furthest, largest_sum = spans.largest(abs(residuals)), spans.largest(sums)
    row_limit = _ROW_LIMIT * noise.row + floor
    sum_limit = _SUM_LIMIT * noise.sustained * spans.counts**0.5 + floor * spans.counts / 8
    wrong = (furthest > row_limit) | (largest_sum > sum_limit)
    first = spans.rows[spans.starts]
    if halve:
        return (first + spans.counts // 2)[wrong]
    # An edge from one row to the next becomes a piece of its own. Otherwise the running sum peaks where the line fails.
    edge_limit = spans.spread(np.where(wrong, np.maximum(furthest / 2, 2**0.5 * row_limit), np.inf))
    edge_limit[spans.starts + spans.counts - 1] = np.inf
    edges = np.append(abs(np.diff(residuals)), 0) > edge_limit
    smooth = np.flatnonzero(wrong & ~spans.largest(edges))
    peaks = np.flatnonzero(sums == spans.spread(largest_sum))
    peaks = peaks[np.searchsorted(peaks, spans.starts[smooth])]
    inner = np.clip(spans.rows[peaks], first[smooth] + 1, (first + spans.counts - 2)[smooth])
    return np.concatenate([spans.rows[edges], spans.rows[edges] + 1, inner])


def _keeps_every_row(times: np.ndarray, noise: float | None) -> bool:
    return noise == 0 or (noise is None and len(times) <= EXACT_ROWS)


def _cuts(times: np.ndarray, columns: Iterable[np.ndarray], noise: float | None) -> np.ndarray:
    """The rows at which pieces meet, with the first and the last."""
    varying = [
        (column, _noise_of(column) if noise is None else _Noise(noise, noise), _FLOOR * np.ptp(column))
        for column in columns
        if np.ptp(column) > 0
    ]
    cuts = new = np.unique(np.linspace(0, len(times) - 1, _FEWEST_PIECES + 1).astype(int))
    for number in range(2 * _ROUNDS_BEFORE_HALVING + 16):
        fresh = np.isin(cuts, new)
        unsettled = (fresh[:-1] | fresh[1:]) & (np.diff(cuts) > 1)
        if not (varying and unsettled.any()):
            break
        spans = _Spans(times, cuts[:-1][unsettled], cuts[1:][unsettled])
        found = [_split_rows(spans, *each, halve=number >= _ROUNDS_BEFORE_HALVING) for each in varying]
        new = np.setdiff1d(np.concatenate(found), cuts)
        cuts = np.union1d(cuts, new)
    return cuts


def _projected(times: np.ndarray, values: np.ndarray, cuts: np.ndarray) -> Lines:
    """The lines that are nearest to the waveform, which is itself straight from row to row."""
    lengths, counts = np.diff(times[cuts]), np.diff(cuts)
    origin, length = np.repeat(times[cuts[:-1]], counts), np.repeat(lengths, counts)
    before, after = (times[:-1] - origin) / length - 0.5, (times[1:] - origin) / length - 0.5
    first, second, share = values[:-1], values[1:], after - before
    mean = np.add.reduceat(share * (first + second) / 2, cuts[:-1])
    first_moment = np.add.reduceat(
        share * (first * (2 * before + after) + second * (before + 2 * after)) / 6, cuts[:-1]
    )
    return Lines(times[cuts], mean - 6 * first_moment, mean + 6 * first_moment)


def _noise_warnings(name: str, left_out: float, kept: np.ndarray) -> tuple[str, ...]:
    if left_out <= _MUCH_NOISE * np.ptp(kept):
        return ()
    return (f"much of '{name}' ({si(left_out)} rms) changes from row to row as noise does, and is averaged away.",)


def follow(times: np.ndarray, values: np.ndarray, noise: float | None, name: str) -> tuple[Lines, Findings]:
    """Pieces for a simulation to follow. `noise` is a row's deviation: None to estimate it, and 0 to keep each row."""
    if len(times) == 1:
        times, values = np.append(times, times + 1), np.repeat(values, 2)
    cuts = np.arange(len(times)) if _keeps_every_row(times, noise) else _cuts(times, [values], noise)
    if len(cuts) > MOST_PIECES + 1:
        raise ShemError(f"'{name}' needs {len(cuts) - 1:,} straight pieces, past the limit of {MOST_PIECES:,}.")
    if len(cuts) == len(times):
        return Lines(times, values[:-1], values[1:]), Findings()
    lines = _projected(times, values, cuts)
    piece = np.repeat(np.arange(len(cuts) - 1), np.diff(cuts))
    slopes = (lines.ends - lines.starts) / np.diff(lines.times)
    kept = lines.starts[piece] + slopes[piece] * (times[:-1] - lines.times[piece])
    left_out = float(np.sqrt(np.mean((values[:-1] - kept) ** 2)))
    note = (
        f"the {len(times):,} rows of '{name}' drive the circuit as {len(cuts) - 1:,} straight pieces, which keep their "
        f"integral and differ from them by {si(left_out)} rms."
    )
    return lines, Findings((note,), _noise_warnings(name, left_out, kept))


def thin(
    times: np.ndarray, columns: Mapping[str, np.ndarray], noise: float | None, weightings: Iterable[np.ndarray] = ()
) -> tuple[Readouts | None, Findings]:
    """Readouts whose weighted mean stands for the mean over all rows; None where there would be no fewer.

    The rows of each piece are replaced by the two nodes of their Gaussian quadrature, at which the target is the
    piece's line. The squared error and its gradient are then right to the third order of a piece's length, and every
    row counts, as it would not if rows were skipped. The pieces also follow the `weightings`, such as a window in time.
    """
    if _keeps_every_row(times, noise):
        cuts = np.arange(len(times))
    else:
        cuts = _cuts(times, columns.values(), noise)
        for weighting in weightings:
            cuts = np.union1d(cuts, _cuts(times, [weighting], 0.0))
    # The last row stands alone, since the run ends there.
    spans = _Spans(times, cuts, np.append(cuts[1:] - 1, cuts[-1]))
    count = int(np.minimum(spans.counts, 2).sum())
    if count > MOST_READOUTS:
        raise ShemError(f"its rows need {count:,} readouts, past the limit of {MOST_READOUTS:,}.")
    if count > len(times) / 2 and len(times) <= MOST_READOUTS:
        return None, Findings()
    width = np.sqrt(spans.variance)
    skew = spans.mean(spans.offsets**3) / np.where(width > 0, width, 1) ** 3
    nodes = skew[:, None] / 2 + np.sqrt(1 + skew[:, None] ** 2 / 4) * [-1, 1]  # in deviations of the rows' times
    shares = np.where(spans.counts[:, None] > 1, abs(nodes[:, ::-1]) / np.ptp(nodes, axis=1, keepdims=True), [1, 0])
    offsets, used = nodes * width[:, None], shares > 0
    values, scatter = {}, {}
    doubts: tuple[str, ...] = ()
    for name, column in columns.items():
        mean, slope, residuals = spans.fit(column)
        values[name] = (mean[:, None] + slope[:, None] * offsets)[used]
        scatter[name] = np.broadcast_to(np.sqrt(spans.mean(residuals**2))[:, None], used.shape)[used]
        doubts += _noise_warnings(name, float(np.sqrt(np.mean(residuals**2))), values[name])
    readout_times = np.maximum((spans.middle[:, None] + offsets)[used], 0)
    weights = (shares * spans.counts[:, None] / len(times))[used]
    note = (
        f"its {len(times):,} rows are compared at {count:,} readouts, each with the mean and the scatter of its rows."
    )
    return Readouts(readout_times, weights, values, scatter), Findings((note,), doubts)
