"""How the numbers that a user reads change between two simulations of the same chips, one finer than the other.

Only some chips are simulated again. Those chosen at random show how each measure's mean and spread move. Noise or chaos
may move a single chip far, so such a change counts only if it is clearly more than chance. All the test's chips, moved
alike, then give the change of the yield. The other chips are chosen for lying near a limit or for failing. Without
noise, a change in their verdict is real.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from shem.montecarlo.corners import CornerResults
from shem.montecarlo.doubts import Doubt, Quantity

_OF_SPREAD = 0.1  # under noise, the most that a mean may move, in standard deviations
_SAFETY = 1.25  # on an extrapolated change
_NORMAL_95 = 1.96


class Tolerance(NamedTuple):
    """The error that a number may have."""

    of_value: float  # as a share of a mean
    of_distance: float  # as a share of its distance from the nearest limit, and of a spread
    standard_errors: float  # which are allowed in any case
    of_chips: float = 1.0  # without noise, the most that the single chips may scatter, as a share of the spread


class Change(NamedTuple):
    """A number that moves by more than its tolerance. If it is `by_chip`, that shows only in single chips."""

    doubt: Doubt
    excess: float  # the error over the tolerance
    by_chip: bool = False


class _Shift(NamedTuple):
    """The mean of some chips' changes, and how far chance could have moved it."""

    value: float
    margin: float

    @classmethod
    def of(cls, changes: np.ndarray, noisy: bool, chance: float) -> "_Shift":
        from scipy.special import stdtrit

        if len(changes) < 2:
            return cls(float(changes.sum()), math.inf if noisy else 0.0)
        stderr = changes.std(ddof=1) / math.sqrt(len(changes))
        return cls(float(changes.mean()), float(stdtrit(len(changes) - 1, 1 - chance) * stderr))

    @property
    def real(self) -> float:
        """The value, or 0 if it may be chance."""
        return self.value if abs(self.value) > self.margin else 0.0


class _Motion(NamedTuple):
    """How a measure moves at one corner, on the chips chosen at random that have it both times."""

    mean: _Shift
    variance: _Shift
    scatter: float  # the rms change of a chip

    @classmethod
    def of(cls, coarse: np.ndarray, fine: np.ndarray, noisy: bool, chance: float) -> "_Motion":
        both = np.isfinite(coarse) & np.isfinite(fine)
        if not both.any():
            return cls(_Shift(0, 0), _Shift(0, 0), 0.0)
        coarse, fine = coarse[both], fine[both]
        squares = (fine - fine.mean()) ** 2 - (coarse - coarse.mean()) ** 2
        return cls(_Shift.of(fine - coarse, noisy, chance), _Shift.of(squares, noisy, chance), rms(fine - coarse))

    def applied(self, values: np.ndarray, shift: float, widening: float) -> np.ndarray:
        """Return the values with their mean moved by `shift`, and their variance by `widening`."""
        mean, deviation = _moments(values)
        stretch = math.sqrt(max(deviation**2 + widening, 0)) / deviation if deviation else 1.0
        return values + shift + (stretch - 1) * (values - mean) if shift or widening else values


def rms(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(finite**2))) if finite.size else 0.0


def _moments(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return (float(finite.mean()), float(finite.std())) if finite.size else (math.nan, 0.0)


def _with_values(chips: CornerResults, values: Mapping[str, np.ndarray]) -> CornerResults:
    measures = {name: values.get(name, own) for name, own in chips.measures.items()}
    return replace(chips, losses=values.get("loss", chips.losses), measures=measures)


@dataclass(frozen=True)
class Comparison:
    """Judges changes in the measures of these `names`, on a subset of chips whose first `random` are chosen at random.

    Args:
        names: Measures, and perhaps "loss".
        random: The number of chips that are chosen at random.
        noisy: Whether the simulations have transient noise.
        floors: An error that some measures may have in any case, by name.
        chance: That of taking one number's random change for a real one, on each side.
    """

    names: tuple[str, ...]
    random: int
    noisy: bool
    floors: Mapping[str, float]
    chance: float = 1e-4

    def _motions(self, name: str, coarse: CornerResults, fine: CornerResults) -> list[_Motion]:
        pairs = zip(coarse.values(name)[:, : self.random], fine.values(name)[:, : self.random], strict=True)
        return [_Motion.of(*pair, self.noisy, self.chance) for pair in pairs]

    def predicted(self, chips: CornerResults, coarse: CornerResults, fine: CornerResults) -> CornerResults:
        """Return all the `chips`, moved as the subset has moved from `coarse` to `fine`."""
        return self._moved(chips, coarse, fine, 1.0, 0.0)

    def _moved(
        self, chips: CornerResults, coarse: CornerResults, fine: CornerResults, reach: float, doubt: float
    ) -> CornerResults:
        """Move the chips by `reach` times each real change, and by `doubt` times its margin on top."""

        def moved(values: np.ndarray, motion: _Motion) -> np.ndarray:
            shift, widening = (
                reach * (each.real + doubt * np.sign(each.real) * each.margin) if each.real else 0.0
                for each in (motion.mean, motion.variance)
            )
            return motion.applied(values, shift, widening)

        values = {
            name: np.array(list(map(moved, chips.values(name), self._motions(name, coarse, fine))))
            for name in self.names
        }
        return _with_values(chips, values)

    def changes(
        self, chips: CornerResults, coarse: CornerResults, fine: CornerResults, reach: float, tolerance: Tolerance
    ) -> list[Change]:
        """Return the numbers of all the `chips` that are out by more than the `tolerance`, the yield's first.

        Their error is taken to be `reach` times the subset's change from `coarse` to `fine`.
        """
        found, allowed = list[Change](), {}
        with np.errstate(all="ignore"):
            for name in self.names:
                allowed[name] = np.array([self._allowed(chips, name, each, tolerance) for each in chips.values(name)])
                for place, motion in enumerate(self._motions(name, coarse, fine)):
                    found += self._of_measure(chips, name, place, motion, reach, allowed[name][place], tolerance)
                    found += self._of_missing(chips, name, place, coarse, fine, reach, tolerance)
            of_yield = list(self._of_yield(chips, coarse, fine, reach, allowed, tolerance)) if chips.specs else []
        return of_yield[:1] + sorted(found, key=lambda change: -change.excess)

    def _allowed(self, chips: CornerResults, name: str, values: np.ndarray, tolerance: Tolerance) -> float:
        """Return the error that a measure may have, apart from its standard error."""
        mean, deviation = _moments(values)
        allowed = tolerance.of_value * abs(mean)
        if name in chips.specs:
            distance = max(min(abs(mean - limit) for limit in chips.specs[name].limits.values()), deviation)
            allowed = min(max(allowed, tolerance.of_value * distance), tolerance.of_distance * distance)
        if self.noisy and deviation > 1e-2 * allowed:
            allowed = min(allowed, _OF_SPREAD * deviation)
        return max(allowed, self.floors.get(name, 0.0), 1e-12 * abs(mean))

    def _of_measure(
        self,
        chips: CornerResults,
        name: str,
        place: int,
        motion: _Motion,
        reach: float,
        allowed: float,
        tolerance: Tolerance,
    ) -> Iterator[Change]:
        values = chips.values(name)[place]
        (mean, deviation), count = _moments(values), max(1, np.isfinite(values).sum())
        stderr = deviation / math.sqrt(count)

        def change(quantity: Quantity, value: float, ends: list[float], error: float, most: float) -> Change:
            sampling = _NORMAL_95 * (stderr if quantity == "mean" else max(ends) / math.sqrt(2 * count))
            low, high = min(value, *ends) - sampling, max(value, *ends) + sampling
            low = low if quantity == "mean" else max(low, 0.0)
            return Change(Doubt(quantity, name, _corner(chips, place), value, low, high), _ratio(error, most))

        def far_ends(shift: _Shift) -> list[float]:
            return [_SAFETY * reach * (shift.value + sign * shift.margin) for sign in (-1, 1)]

        most = max(allowed, tolerance.standard_errors * stderr)
        if (error := reach * abs(motion.mean.real)) > most:
            yield change("mean", mean, [mean + end for end in far_ends(motion.mean)], error, most)
        elif not self.noisy and motion.scatter > (most := min(most, max(allowed, tolerance.of_chips * deviation))):
            yield change("mean", mean, [mean - motion.scatter, mean + motion.scatter], motion.scatter, most)._replace(
                by_chip=True
            )

        def spread(widening: float) -> float:
            return math.sqrt(max(deviation**2 + widening, 0))

        most = max(allowed, tolerance.of_distance * deviation, tolerance.standard_errors * stderr / math.sqrt(2))
        if (error := abs(spread(reach * motion.variance.real) - deviation)) > most:
            yield change("deviation", deviation, list(map(spread, far_ends(motion.variance))), error, most)

    def _of_share(
        self, doubt: Doubt, count: int, coarse: np.ndarray, fine: np.ndarray, reach: float, tolerance: Tolerance
    ) -> Iterator[Change]:
        """Judge a share of `count` chips, which is the `doubt`'s value, by which chips of the subset belong to it."""
        changes = fine.astype(float) - coarse
        shift = _Shift.of(changes[: self.random], self.noisy, self.chance)
        if shift.real:
            ends = [doubt.value + reach * (shift.value + sign * shift.margin) for sign in (-1, 1)]
            yield from _share_change(doubt, count, doubt.value + reach * shift.value, ends, tolerance)
        elif not self.noisy and changes.any():
            weights = np.where(np.arange(len(changes)) < self.random, 1 / self.random, 1 / count)
            ends = [doubt.value + weights[changes == sign].sum() * sign for sign in (-1, 1)]
            furthest = max(ends, key=lambda end: abs(end - doubt.value))
            # The least tolerance allows no chip at all.
            exact = tolerance if tolerance.standard_errors > 1 else tolerance._replace(standard_errors=0)
            for change in _share_change(doubt, count, furthest, ends, exact):
                yield change._replace(by_chip=True)

    def _of_missing(
        self,
        chips: CornerResults,
        name: str,
        place: int,
        coarse: CornerResults,
        fine: CornerResults,
        reach: float,
        tolerance: Tolerance,
    ) -> Iterator[Change]:
        of_all, before, after = (np.isnan(each.values(name)[place]) for each in (chips, coarse, fine))
        doubt = Doubt("missing", name, _corner(chips, place), float(of_all.mean()), 0, 0)
        return self._of_share(doubt, len(of_all), before, after, reach, tolerance)

    def _of_yield(
        self,
        chips: CornerResults,
        coarse: CornerResults,
        fine: CornerResults,
        reach: float,
        allowed: Mapping[str, np.ndarray],
        tolerance: Tolerance,
    ) -> Iterator[Change]:
        passed = chips.passed()
        doubt = Doubt("yield", "", "", float(passed.mean()), 0, 0)
        likely, furthest = (
            float(self._moved(chips, coarse, fine, *each).passed().mean())
            for each in ((reach, 0), (_SAFETY * reach, 1))
        )
        yield from _share_change(doubt, len(passed), likely, [likely, furthest], tolerance)
        # A chip that lies on a limit may pass or fail, however fine the steps.
        held = {}
        for name in set(self.names) & set(chips.specs):
            before, after = coarse.values(name), fine.values(name)
            held[name] = np.where(abs(after - before) <= allowed[name][:, None], before, after)
        after = _with_values(fine, held).passed()
        yield from self._of_share(doubt, len(passed), coarse.passed(), after, reach, tolerance)


def _corner(chips: CornerResults, place: int) -> str:
    return chips.corners[place] if chips.corners else ""


def _ratio(error: float, most: float) -> float:
    return error / most if most else math.inf


def _share_change(doubt: Doubt, count: int, likely: float, ends: list[float], tolerance: Tolerance) -> Iterator[Change]:
    """Yield a change, if a share of `count` chips is `likely` to be further from the doubt's value than is allowed."""

    def stderr(share: float) -> float:
        share = min(max(share, 0.0), 1.0)
        return max(math.sqrt(share * (1 - share) / count), 0.9 / count)

    error, most = abs(likely - doubt.value), tolerance.standard_errors * stderr((likely + doubt.value) / 2)
    if error > min(most, 0.5):
        low, high = min(doubt.value, *ends), max(doubt.value, *ends)
        low, high = max(low - _NORMAL_95 * stderr(low), 0.0), min(high + _NORMAL_95 * stderr(high), 1.0)
        yield Change(doubt._replace(low=low, high=high), _ratio(error, most))
