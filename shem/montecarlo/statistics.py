"""Monte Carlo estimates and their uncertainty. Does not load JAX."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from shem.montecarlo.corners import CornerResults

QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)
_RUNAWAY = 1e6  # times the usual loss


class Estimate(NamedTuple):
    value: float
    stderr: float

    @classmethod
    def of(cls, samples: ArrayLike, items: np.ndarray | None = None) -> "Estimate":
        """The mean. Samples are independent, but for those with the same number in `items`.

        One sample, or one item, leaves the error unknown: NaN.
        """
        values = np.asarray(samples, np.float64)
        if not values.size:
            return cls(math.nan, math.nan)
        power = math.frexp(abs(values).max())[1]  # an exact scaling, so that no sum or square overflows
        values = np.ldexp(values, -power)
        stderr = values.std(ddof=1) / math.sqrt(values.size) if values.size > 1 else math.nan
        if items is not None:
            # The cluster-robust error: an item's residuals add before they are squared.
            sums = np.bincount(np.unique(items, return_inverse=True)[1], values - values.mean())
            clustered = math.sqrt(len(sums)) * sums.std(ddof=1) / values.size if len(sums) > 1 else math.nan
            stderr = np.maximum(clustered, stderr)
        return cls(float(np.ldexp(values.mean(), power)), float(np.ldexp(stderr, power)))

    @classmethod
    def of_finite(cls, samples: np.ndarray, items: np.ndarray | None = None) -> "Estimate":
        kept = np.isfinite(samples)
        return cls.of(samples[kept], None if items is None else items[kept])


class Yield(NamedTuple):
    """The share of samples that pass, and Clopper and Pearson's exact 95% interval."""

    share: float
    low: float
    high: float

    @classmethod
    def of(cls, passed: np.ndarray, items: np.ndarray | None = None) -> "Yield":
        """Where `items` are reused, the interval is that of as many independent samples as give the same error."""
        from scipy.special import betaincinv

        share, count = float(passed.mean()), float(len(passed))
        if items is not None:
            variance = Estimate.of(passed, items).stderr ** 2
            count = min(count, share * (1 - share) / variance) if variance > 0 else float(len(np.unique(items)))
        good, bad = (share * count, (1 - share) * count) if items is not None else (passed.sum(), (~passed).sum())
        low = betaincinv(good, bad + 1, 0.025) if good else 0.0
        high = betaincinv(good + 1, bad, 0.975) if bad else 1.0
        return cls(share, float(low), float(high))


@dataclass(frozen=True)
class Score:
    """The loss of each sample. One whose simulation failed is NaN: it is counted, and left out of the mean.

    `items` numbers each sample's item of a data set, where those are reused. `status` says why a sample failed.
    The `sheet` has each chip's measures and loss at each corner, and its trims.

        score = experiment.test(design)
        print(score.loss, score.measure("gain"), score.passing(), score.passing("gain", corner="hot"))
    """

    samples: np.ndarray
    items: np.ndarray | None = None
    status: np.ndarray | None = None
    sheet: "CornerResults | None" = None

    @property
    def chips(self) -> "CornerResults":
        """The `sheet`, which every score of a simulation has."""
        assert self.sheet is not None
        return self.sheet

    def measure(self, name: str, corner: str | None = None) -> Estimate:
        """A measure's mean at a corner, by default the first, over the chips on which it is not missing."""
        place = 0 if corner is None else self.chips.place(corner)
        return Estimate.of_finite(self.chips.values(name)[place], self.items)

    def passing(self, spec: str | None = None, corner: str | None = None) -> Yield:
        """The yield of one spec at one corner; by default of all specs, and at all corners."""
        return Yield.of(self.chips.passed(spec, corner), self.items)

    @property
    def finite(self) -> np.ndarray:
        return self.samples[np.isfinite(self.samples)]

    @property
    def failed(self) -> int:
        lost = ~np.isfinite(self.samples)
        return int((lost if self.status is None else lost | (self.status != 0)).sum())

    @property
    def runaway(self) -> int:
        """Samples that are still finite, and so in the mean, but have grown as an unstable chip's do."""
        return count_runaway(self.finite)

    @property
    def loss(self) -> float:
        return Estimate.of(self.finite).value

    @property
    def stderr(self) -> float:
        return Estimate.of_finite(self.samples, self.items).stderr

    def tail_terms(self, tail: float) -> np.ndarray:
        """A term for each sample, whose mean is that of the worst share `tail` (Rockafellar and Uryasev's form)."""
        if tail == 1:
            return self.samples
        edge = self.quantiles([1 - tail])[0]
        return edge + np.maximum(self.samples - edge, 0) / tail

    def quantiles(self, levels: ArrayLike = QUANTILES) -> np.ndarray:
        return np.quantile(self.finite if self.finite.size else [math.nan], np.asarray(levels, np.float64))

    def yield_at(self, spec: float) -> Yield:
        """A sample passes where its loss is at most `spec`. A failed one does not."""
        return Yield.of(np.isfinite(self.samples) & (self.samples <= spec), self.items)


def count_runaway(losses: ArrayLike, usual: float = 0.0) -> int:
    """How many losses are over a million times both their median size and the `usual` one. Zeros set no scale.

    None are, unless the worst is a tenth of the sum: a bistable circuit's errors are as far apart, but many and alike.
    """
    sizes = np.abs(losses)
    if not sizes.any() or (sizes / sizes.max()).sum() > 10:
        return 0
    return int((sizes / _RUNAWAY > max(np.median(sizes[sizes > 0]), abs(usual))).sum())


def tail_weights(losses: np.ndarray, tail: float) -> np.ndarray:
    """Weights that sum to 1 over the worst share `tail` of the losses; their weighted sum is the CVaR."""
    count = tail * len(losses)
    weights = np.empty(len(losses))
    weights[np.argsort(-losses, kind="stable")] = np.clip(round(count, 9) - np.arange(len(losses)), 0, 1)
    return weights / weights.sum()


def tail_mean(losses: np.ndarray, tail: float) -> float:
    """The mean of the worst share `tail` of the losses. It is infinite if any failed, so that no such design wins."""
    return float(tail_weights(losses, tail) @ losses) if np.isfinite(losses).all() else math.inf
