"""Histograms of a measure, scaled to show the final design against its limits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shem.report.charts import Chart, Limit, Line, chart
from shem.report.wording import percent

_BINS = 40
_TAIL = 0.002  # the share of samples at each end that may lie off the scale, if they lie far off
_DECADES = 100  # the ratio from which an axis is logarithmic
_MOST_WIDENING = 5  # how much wider the start may make the scale


class Sampled(NamedTuple):
    """One group of samples. The scale shows all that are `essential`, and the rest where that does not squeeze it."""

    label: str
    style: str
    samples: np.ndarray
    essential: bool = True


def _extent(samples: np.ndarray) -> list[float]:
    """Return the least and the greatest sample, but for a few that lie far from the others."""
    low, high = np.quantile(samples, [_TAIL, 1 - _TAIL], method="nearest")
    near = samples[(samples >= 2 * low - high) & (samples <= 2 * high - low)] if low < high else samples
    return [float(near.min()), float(near.max())]


def _edges(groups: Sequence[Sampled], limits: Sequence[Limit]) -> tuple[np.ndarray, bool]:
    """Return the edges of the bins, and whether they are spaced logarithmically."""
    main = [each for each in groups if each.essential] or groups
    needed = [*(end for each in main for end in _extent(each.samples)), *(limit.value for limit in limits)]
    every = [*needed, *(end for each in groups for end in _extent(each.samples))]
    bulk = np.quantile(main[0].samples, [0.1, 0.9])
    squeezed = np.ptp(every) > _MOST_WIDENING * np.ptp(needed) > 0
    if 0 < min(every) < max(every) / _DECADES and (bulk[0] < bulk[1] / _DECADES or (squeezed and not limits)):
        return np.geomspace(min(every), max(every), _BINS + 1), True
    low, high = (min(needed), max(needed)) if squeezed and limits else (min(every), max(every))
    if high - low <= max(1e-9 * abs(high), 1e-280):
        half = abs(high) / 10 if abs(high) > 1e-280 else 1
        return np.linspace(low - half, high + half, _BINS), False  # an odd number of bins has one in the middle
    width = (high - low) / _BINS
    if not limits or limits[-1].value - low < width:
        return np.linspace(low, high, _BINS + 1), False
    # An edge lies on the limit, so that no bin holds both chips that pass and chips that fail.
    limit = limits[-1]
    below = round((limit.value - low) / width)
    width = (limit.value - low) / below
    edges = low + width * np.arange(max(int((high - low) / width), below) + 2)
    edges[below] = np.nextafter(limit.value, np.inf) if limit.is_upper else limit.value
    return edges, False


def histogram(title: str, x_label: str, groups: Sequence[Sampled], limits: Sequence[Limit] = ()) -> Chart | None:
    """Chart the share of all samples in each bin. A note says what is missing, or off the scale."""
    finite = [each._replace(samples=each.samples[abs(each.samples) < 1e150]) for each in groups]
    if not any(len(each.samples) for each in finite):
        return None
    limits = [limit for limit in limits if abs(limit.value) < 1e150]
    edges, log = _edges([each for each in finite if len(each.samples)], limits)
    lines, notes = [], []
    for whole, each in zip(groups, finite, strict=True):
        counts, total = np.histogram(each.samples, edges)[0], len(whole.samples)
        missing = int(np.isnan(whole.samples).sum())
        below = int((whole.samples < edges[0]).sum())
        lost = {
            "missing": missing,
            "below this scale": below,
            "above this scale": total - missing - below - counts.sum(),
        }
        notes += [f"{each.label}: {percent(count / total)} {why}" for why, count in lost.items() if count]
        if counts.any():
            lines.append(Line(edges.repeat(2), np.pad(counts.repeat(2) / total, 1), each.label, style=each.style))
    x_kind = "log" if log else "linear"
    return chart(title, x_label, lines, x_kind=x_kind, y_kind="percent", limits=limits, note="; ".join(notes))
