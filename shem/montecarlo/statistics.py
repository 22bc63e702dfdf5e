"""Monte Carlo estimates and their uncertainty."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from shem.montecarlo.corners import CornerResults
from shem.montecarlo.doubts import Convergence

QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)
_NORMAL_95 = 1.96  # standard errors
_RUNAWAY = 1e6  # times the usual loss


class Estimate(NamedTuple):
    """A mean `value` and its standard error `stderr`, in the unit of what was averaged."""

    value: float
    stderr: float

    @classmethod
    def of(cls, samples: ArrayLike, items: np.ndarray | None = None) -> "Estimate":
        """Return the mean of `samples`, which are independent but for those with the same number in `items`.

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
        """Return the mean of those `samples` that are finite."""
        kept = np.isfinite(samples)
        return cls.of(samples[kept], None if items is None else items[kept])


class Yield(NamedTuple):
    """The `share` of samples that pass, and its 95% interval from `low` to `high`."""

    share: float
    low: float
    high: float

    @classmethod
    def of(cls, passed: np.ndarray, items: np.ndarray | None = None) -> "Yield":
        """Count the samples that `passed`, with Clopper and Pearson's exact interval.

        Where `items` are reused, the interval is that of as many independent samples as give the same error.
        """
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
    """What `MonteCarlo.test` returns: each sample's loss and measures, with their means and yields.

    Attributes:
        samples: Each sample's loss, [samples]. A failed one is NaN: it is counted, and left out of means.
        items: The number of each sample's item of a data set, where those are reused.
        status: Why each sample failed, or 0.
        sheet: Each chip's measures and loss at each corner, and its trims.
        weights: Each sample's likelihood ratio, where the chips were not drawn from their own distribution.
        convergence: How far the test refined its steps, and which numbers are in doubt. None if it did not check.
    """

    samples: np.ndarray
    items: np.ndarray | None = None
    status: np.ndarray | None = None
    sheet: CornerResults | None = None
    weights: np.ndarray | None = None
    convergence: Convergence | None = None

    @property
    def chips(self) -> CornerResults:
        """The `sheet`, which every score of a simulation has."""
        assert self.sheet is not None
        return self.sheet

    def measure(self, name: str, corner: str | None = None) -> Estimate:
        """Return a measure's mean at a `corner`, by default the first, over the chips on which it is not missing."""
        place = 0 if corner is None else self.chips.place(corner)
        return self._mean(self.chips.values(name)[place])

    def passing(self, spec: str | None = None, corner: str | None = None) -> Yield:
        """Return the yield of one `spec` at one `corner`; by default of all specs, and at all corners."""
        return self._yield(self.chips.passed(spec, corner))

    @property
    def finite(self) -> np.ndarray:
        """The losses that are finite."""
        return self.samples[np.isfinite(self.samples)]

    @property
    def failed(self) -> int:
        """How many samples have no loss, or could not be simulated."""
        lost = ~np.isfinite(self.samples)
        return int((lost if self.status is None else lost | (self.status != 0)).sum())

    @property
    def runaway(self) -> int:
        """How many samples are still finite, and so in the mean, but have grown as an unstable chip's do."""
        return count_runaway(self.finite)

    @property
    def loss(self) -> float:
        """The mean loss."""
        return self._mean(self.samples).value

    @property
    def stderr(self) -> float:
        """The standard error of the mean loss."""
        return self._mean(self.samples).stderr

    def tail_terms(self, tail: float) -> np.ndarray:
        """Return a term for each sample, whose mean is that of the worst share `tail` (Rockafellar and Uryasev)."""
        if tail == 1:
            return self.samples
        edge = self.quantiles([1 - tail])[0]
        return edge + np.maximum(self.samples - edge, 0) / tail

    def quantiles(self, levels: ArrayLike = QUANTILES) -> np.ndarray:
        """Return the quantiles of the finite losses at these `levels`, from 0 to 1."""
        shares = np.asarray(levels, np.float64)
        if self.weights is None or not self.finite.size:
            return np.quantile(self.finite if self.finite.size else [math.nan], shares)
        return np.quantile(self.finite, shares, method="inverted_cdf", weights=self.weights[np.isfinite(self.samples)])

    def yield_at(self, spec: float) -> Yield:
        """Return the yield of samples whose loss is at most `spec`. A failed one does not pass."""
        return self._yield(np.isfinite(self.samples) & (self.samples <= spec))

    def _mean(self, values: np.ndarray) -> Estimate:
        return Estimate.of_finite(values if self.weights is None else values * self.weights, self.items)

    def _yield(self, passed: np.ndarray) -> Yield:
        if self.weights is None:
            return Yield.of(passed, self.items)
        rate, stderr = self._mean(~passed)
        if passed.all():  # weighted samples that saw no failure say nothing of those elsewhere
            return Yield(1.0, 0.0, 1.0)
        return Yield(*np.clip(1 - rate + _NORMAL_95 * stderr * np.array([0, -1, 1]), 0, 1).tolist())


def count_runaway(losses: ArrayLike, usual: float = 0.0) -> int:
    """Count the losses that are over a million times both their median size and the `usual` one. Zeros set no scale.

    None are, unless the worst is a tenth of the sum: a bistable circuit's errors are as far apart, but many and alike.
    """
    sizes = np.abs(losses)
    if not sizes.any() or (sizes / sizes.max()).sum() > 10:
        return 0
    return int((sizes / _RUNAWAY > max(np.median(sizes[sizes > 0]), abs(usual))).sum())


def tail_weights(losses: np.ndarray, tail: float) -> np.ndarray:
    """Return weights that sum to 1 over the worst share `tail` of the losses, and so give the CVaR."""
    count = tail * len(losses)
    weights = np.empty(len(losses))
    weights[np.argsort(-losses, kind="stable")] = np.clip(round(count, 9) - np.arange(len(losses)), 0, 1)
    return weights / weights.sum()


def tail_mean(losses: np.ndarray, tail: float) -> float:
    """Return the mean of the worst share `tail` of the losses; infinity if any failed, so that no such design wins."""
    return float(tail_weights(losses, tail) @ losses) if np.isfinite(losses).all() else math.inf
