"""Monte Carlo estimates and their uncertainty. Does not load JAX."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)
_RUNAWAY = 1e6  # times the usual loss


class Estimate(NamedTuple):
    value: float
    stderr: float

    @classmethod
    def of(cls, samples: ArrayLike) -> "Estimate":
        """The mean of independent samples. One sample leaves the error unknown: NaN."""
        values = np.asarray(samples, np.float64)
        if not values.size:
            return cls(math.nan, math.nan)
        power = math.frexp(abs(values).max())[1]  # an exact scaling, so that no sum or square overflows
        values = np.ldexp(values, -power)
        stderr = values.std(ddof=1) / math.sqrt(values.size) if values.size > 1 else math.nan
        return cls(float(np.ldexp(values.mean(), power)), float(np.ldexp(stderr, power)))


class Yield(NamedTuple):
    """The share of samples that pass, and Clopper and Pearson's exact 95% interval."""

    share: float
    low: float
    high: float


@dataclass(frozen=True)
class Score:
    """The loss of each sample. One whose simulation failed is NaN: it is counted, and left out of the mean."""

    samples: np.ndarray

    @property
    def finite(self) -> np.ndarray:
        return self.samples[np.isfinite(self.samples)]

    @property
    def failed(self) -> int:
        return len(self.samples) - len(self.finite)

    @property
    def runaway(self) -> int:
        """Samples that are still finite, and so in the mean, but have grown as an unstable chip's do."""
        return count_runaway(self.finite)

    @property
    def loss(self) -> float:
        return Estimate.of(self.finite).value

    @property
    def stderr(self) -> float:
        return Estimate.of(self.finite).stderr

    def quantiles(self, levels: ArrayLike = QUANTILES) -> np.ndarray:
        return np.quantile(self.finite if self.finite.size else [math.nan], np.asarray(levels, np.float64))

    def yield_at(self, spec: float) -> Yield:
        """A sample passes where its loss is at most `spec`. A failed one does not."""
        from scipy.special import betaincinv

        passed, count = int((self.finite <= spec).sum()), len(self.samples)
        low = betaincinv(passed, count - passed + 1, 0.025) if passed else 0.0
        high = betaincinv(passed + 1, count - passed, 0.975) if passed < count else 1.0
        return Yield(passed / count, float(low), float(high))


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
