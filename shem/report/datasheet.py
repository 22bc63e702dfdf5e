"""The numbers of a datasheet: for each spec, how a design stands to its limits."""

import math
from typing import NamedTuple

import numpy as np

from shem.report.setting import Passing, Setting
from shem.report.wording import significant

_DEVIATIONS = 3  # how far out a corner's tail is taken to reach, where its yield does not tell it from another


class Measured(NamedTuple):
    """The mean over the chips on which a measure occurs, their standard deviation, and the count of the others."""

    mean: float
    deviation: float
    missing: int


class Standing(NamedTuple):
    """How one design stands to one spec. `typical` is at the first corner, and `passing` at all of them.

    `met` is for each seed. There is no `worst_corner` where the corners are all alike.
    """

    typical: Measured
    worst_corner: str | None
    worst: Measured | None
    passing: Passing | None
    met: list[bool]


class SpecRow(NamedTuple):
    """One spec of a datasheet, for the starting and the final design. A limit that is not set is infinite."""

    name: str
    low: float
    high: float
    stages: dict[str, Standing]

    @property
    def limits(self) -> list[float]:
        return [limit for limit in (self.low, self.high) if math.isfinite(limit)]


def datasheet(setting: Setting) -> list[SpecRow]:
    """Return a row for each of the setting's specs."""
    rows = []
    for name in setting.names("test/final/specs"):
        spec = setting.values(f"test/final/specs/{name}")[0]
        low, high = float(spec.get("min", -math.inf)), float(spec.get("max", math.inf))
        stages = {stage: _standing(setting, f"test/{stage}", name, low, high) for stage in ("initial", "final")}
        rows.append(SpecRow(name, low, high, stages))
    return rows


def unmet(setting: Setting) -> list[str]:
    """Return the specs whose own yield is below the target, on any seed."""
    names = setting.names("test/final/specs")
    return [name for name in names if not all(_met(setting, f"test/final/specs/{name}"))]


def _group(setting: Setting, path: str, name: str) -> tuple[str, str]:
    """Return where a measure is stored, and the key of its mean.

    A spec on the loss holds at each corner, so it is shown at the first, and not as the mean over them.
    """
    if name != "loss":
        return f"{path}/metrics/{name}", "value"
    corners = setting.names(f"{path}/corners") if name in setting.names("test/final/specs") else []
    return f"{path}/corners/{corners[0]}" if corners else path, "loss"


def samples_of(setting: Setting, path: str, name: str) -> list[np.ndarray]:
    """Return a measure's samples for each seed. `path` is that of a stage or of one of its corners."""
    return [np.asarray(each, float) for each in setting.values(f"{_group(setting, path, name)[0]}/samples")]


def measured(setting: Setting, path: str, name: str) -> Measured:
    """Sum a measure up. Over seeds, the deviation is that among one design's chips, and not among the designs."""
    group, key = _group(setting, path, name)
    means = [float(mean) for mean in setting.values(f"{group}/{key}") if not np.isnan(mean)]
    samples = samples_of(setting, path, name)
    finite = [each[np.isfinite(each)] for each in samples]
    with np.errstate(all="ignore"):
        variances = [np.var(each, ddof=1) for each in finite if len(each) > 1]
        mean = float(np.mean(means)) if means else math.nan
        deviation = float(np.sqrt(np.mean(variances))) if variances else math.nan
    if math.isfinite(deviation) and not significant(deviation, mean):
        deviation = 0.0
    return Measured(mean, deviation, sum(int(np.isnan(each).sum()) for each in samples))


def _met(setting: Setting, spec: str) -> list[bool]:
    return [bool(share >= (setting.target or 0)) for share in setting.values(f"{spec}/yield")]


def _standing(setting: Setting, stage: str, name: str, low: float, high: float) -> Standing:
    """Return how one stage stands to a spec.

    The worst corner has the least yield; among equals the most missing, and then the tail nearest to a limit.
    """
    at, ranks = {}, {}
    for corner in setting.names(f"{stage}/corners"):
        if passing := setting.passing(f"{stage}/corners/{corner}/specs/{name}"):
            at[corner] = mean, deviation, missing = measured(setting, f"{stage}/corners/{corner}", name)
            margin = min(mean - low, high - mean) - _DEVIATIONS * (deviation if math.isfinite(deviation) else 0)
            ranks[corner] = (passing.share, -missing, -math.inf if math.isnan(margin) else margin)
    worst = min(ranks, key=ranks.__getitem__) if len(set(ranks.values())) > 1 else None
    spec = f"{stage}/specs/{name}"
    typical = measured(setting, stage, name)
    return Standing(typical, worst, at[worst] if worst else None, setting.passing(spec), _met(setting, spec))
