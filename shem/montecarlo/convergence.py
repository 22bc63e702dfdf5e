"""Refine a test until the numbers that a user reads stand still.

A subset of the chips is simulated at ever finer *levels*, until two levels agree. Each level halves the steps, along
the same Wiener paths, and cuts the tolerances to a tenth. All chips are then simulated again at the coarser of those
two, or at the finest that the budget allows. Whatever still differs from the subset's finest level is a doubt.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from shem import notices
from shem.engines.base import Engine, Resolution
from shem.model.task import LOSS
from shem.montecarlo.comparison import Change, Comparison, Tolerance, rms
from shem.montecarlo.corners import CornerResults
from shem.montecarlo.doubts import Convergence, Doubt
from shem.montecarlo.statistics import Estimate, Score

Simulate = Callable[[np.ndarray, int], Score]  # the chips of these numbers, at this level

BUDGET = 16.0  # by default, in multiples of the cost of the test
_TO_REFINE = Tolerance(of_value=1e-3, of_distance=0.02, standard_errors=1.0, of_chips=0.01)
_TO_DOUBT = Tolerance(of_value=1e-2, of_distance=0.05, standard_errors=1.5)
_IN_TRAINING = 0.2  # standard deviations, by which a measure may be out in any case
_QUICK = 2.0**22  # the work of under a second, which a test is taken to cost at least
_CHECK_SHARE = 1 / 8  # of a test's work, for its first comparison
_FINEST = {True: 12, False: 6}  # level, with and without noise; a tolerance then nears the rounding error
_TRAINING_COST, _CHEAP_CHIP = 4.5, 2.0**13  # training may get so many times dearer, or as dear as this work for a chip
_SUSPICIOUS, _WIDER = 0.025, 8  # where a change has less than this chance, so many times more chips are compared
_MOST_NAMED = 4


def _subset(chips: CornerResults, count: int) -> tuple[np.ndarray, int]:
    """Return the numbers of so many chips, and how many at their front are chosen at random.

    The others fail, or lie nearest to a limit.
    """
    samples = chips.status.shape[1]
    if count >= samples:
        return np.arange(samples), samples
    order = np.random.default_rng(0).permutation(samples)
    nearness = np.full(len(order), np.inf)
    lost = (chips.status != 0).any(0)
    for name in (*chips.measures, *chips.specs):
        lost |= np.isnan(chips.values(name)).any(0)
    for name, spec in chips.specs.items():
        for limit in spec.limits.values():
            distances = np.nan_to_num(abs(chips.values(name) - limit), nan=np.inf)
            known = distances[np.isfinite(distances)]
            typical = np.median(known) if known.any() else 1.0
            nearness = np.minimum(nearness, distances.min(0) / (typical or 1.0))
    others = order[count // 2 :]
    failing = np.concatenate([others[lost[others]], others[~chips.passed()[others] & ~lost[others]]])[: count // 4]
    others = others[~np.isin(others, failing)]
    nearest = others[np.argsort(nearness[others], kind="stable")][: count // 4 if chips.specs else 0]
    random = count // 2 if len(failing) or len(nearest) else count
    return np.concatenate([order[:random], failing, nearest]), random


def _patched(chips: CornerResults, lost: np.ndarray, other: CornerResults) -> CornerResults:
    """Return the `chips`, with the `other`'s results where they are `lost`."""
    measures = {name: np.where(lost, other.measures[name], own) for name, own in chips.measures.items()}
    losses, status = np.where(lost, other.losses, chips.losses), np.where(lost, other.status, chips.status)
    return replace(chips, losses=losses, status=status, measures=measures)


class _Ladder:
    """A subset of a test's chips, at each level that has been tried. The test's own `score` is at level 0."""

    def __init__(
        self,
        simulate: Simulate,
        score: Score,
        names: Sequence[str],
        engine: Engine,
        resolution: Resolution,
        widening: int = 1,
    ) -> None:
        self._simulate, self._chips, self._engine, self._resolution = simulate, score.chips, engine, resolution
        self.samples, self.noisy = len(score.samples), engine.noisy
        quick = max(_QUICK / 2, _CHECK_SHARE * self.cost(0, self.samples))
        count = widening * max(resolution.fewest, int(quick / self.cost(resolution.stride, 1)))
        self.index, random = _subset(score.chips, self.samples if engine.uniform else count)
        self.is_whole = len(self.index) == self.samples
        self.scores: dict[int, Score] = {}  # of the subset
        self._comparison = Comparison(tuple(names), random, engine.noisy, {})
        self.rungs = {0: score.chips._of_samples(self.index)}
        self.spent = 0.0
        self.failed = 0  # chips of the subset that only a finer level has lost
        self.finer_loss = score.loss
        self._losses = score.samples

    @property
    def top(self) -> int:
        return max(self.rungs)

    def cost(self, level: int, samples: int) -> float:
        chips = (1 if self._engine.uniform else samples) * len(self._chips.status)
        return self._resolution.work(level) * chips

    def _reach(self, levels: int) -> float:
        """Return the whole error over the change in so many levels. A noisy peak converges as the step's root."""
        return 1 / (1 - 2 ** (-levels * (0.5 if self._engine.noisy else 1.0)))

    def climb(self, budget: float, tolerance: Tolerance) -> None:
        """Add levels until the last two agree. The first is added whatever the budget."""
        stride = self._resolution.stride
        while self.top + stride <= _FINEST[self._engine.noisy]:
            level, cost = self.top + stride, self.cost(self.top + stride, len(self.index))
            if self.top and self.spent + cost > budget:
                break
            self.spent += cost * bool(self.top)
            if not self._add(level):
                return
            if len(self.rungs) > 2:
                self._comparison = replace(self._comparison, floors=self._floors())
            if not self._last_changes(tolerance):
                return

    def _add(self, level: int) -> bool:
        """Simulate the subset at a level, and return whether most chips could be."""
        score, below = self._simulate(self.index, level), self.rungs[self.top]
        lost = (score.chips.status != 0) & (below.status == 0)
        if not self.top:
            self.failed = int(lost.any(0).sum())
            random = slice(self._comparison.random)
            change = Estimate.of_finite(score.samples[random] - self._losses[self.index[random]]).value
            self.finer_loss += 0.0 if math.isnan(change) else change
        if 2 * lost.sum() > (below.status == 0).sum():
            return False
        self.rungs[level] = _patched(score.chips, lost, below)
        self.scores[level] = score
        return True

    def _floors(self) -> dict[str, float]:
        """Return the error to allow in each measure without a spec that is only the solver's error, as a residual is.

        Such a measure never stands still: it falls with the tolerance, or it is rounding error from the first.
        """
        scale, floors = self._resolution.scale, dict(self._comparison.floors)
        moving = {change.doubt.name for change in self._last_changes(_TO_REFINE)}
        for name in moving.intersection(self._comparison.names).difference(self._chips.specs):
            first, last = (rms(self.rungs[level].values(name)) for level in (0, self.top))
            if last <= max(first / 50, self._resolution.rounding * scale):
                floors[name] = max(1e-4 * scale, 10 * last)
        return floors

    def changes(self, coarse: int, fine: int, tolerance: Tolerance, chips: CornerResults | None = None) -> list[Change]:
        """Return what changes between two levels. `chips` are all of the test's at the first, if those are known."""
        rungs = self.rungs
        chips = chips or self._comparison.predicted(self._chips, rungs[0], rungs[coarse])
        return self._comparison.changes(chips, rungs[coarse], rungs[fine], self._reach(fine - coarse), tolerance)

    def _last_changes(self, tolerance: Tolerance) -> list[Change]:
        return self.changes(self.top - self._resolution.stride, self.top, tolerance)

    def is_undecided(self, tolerance: Tolerance) -> bool:
        """Return whether the first comparison hints at a change that matters, which its few chips cannot prove."""
        if not self.noisy or self.is_whole or len(self.rungs) != 2 or self._last_changes(tolerance):
            return False
        lenient = replace(self._comparison, chance=_SUSPICIOUS)
        return bool(lenient.changes(self._chips, self.rungs[0], self.rungs[self.top], self._reach(self.top), tolerance))

    def needed(self, tolerance: Tolerance) -> int | None:
        """Return the coarsest level that agrees with all finer ones, or None if not even the last two agree."""
        levels = sorted(self.rungs)
        if len(levels) == 1:
            return 0
        last = self._last_changes(tolerance)
        if any(not change.by_chip for change in last):
            return None
        for level in levels[:-1]:
            # Where single chips never stand still, as in chaos, only the statistics count.
            if all(last and change.by_chip for change in self.changes(level, self.top, tolerance)):
                return level
        return None

    def doubts(self, level: int, chips: CornerResults) -> list[Doubt]:
        """Return what is in doubt among all the `chips` at this level: of each kind and measure, the worst corner's."""
        if level < self.top:
            changes = self.changes(level, self.top, _TO_DOUBT, chips)
        elif level:  # what is left is taken to be as large as the last change
            before = self.rungs[level - self._resolution.stride]
            changes = self._comparison.changes(chips, before, self.rungs[level], 1.0, _TO_DOUBT)
        else:
            changes = []
        worst: dict[tuple[str, str], Doubt] = {}
        for doubt, _, by_chip in changes:
            if not by_chip or doubt.quantity == "yield":
                worst.setdefault((doubt.quantity, doubt.name), doubt)
        return list(worst.values())


def _remedy(ladder: _Ladder, resolution: Resolution, level: int, test_cost: float, budget: float) -> str:
    """Return what would settle the doubts of a test at this `level`."""
    needed = ladder.needed(_TO_DOUBT)
    at_finest = ladder.top + resolution.stride > _FINEST[ladder.noisy]
    if needed is None and at_finest:
        return (
            "Finer steps do not settle that. The circuit may be chaotic, or rest on a threshold, or the measure may "
            "need more digits than the precision has. Shorten the run, or measure what does not hang on such detail."
        )
    wanted = max(ladder.top + resolution.stride if needed is None else needed, level + resolution.stride)
    if resolution.advice and not level:
        return f"{resolution.advice(wanted)}{' or beyond' if needed is None else ''}."
    cost = ladder.cost(wanted, ladder.samples) + 2 * ladder.cost(wanted + resolution.stride, len(ladder.index))
    enough = 2 ** math.ceil(math.log2(max((ladder.spent + cost) / test_cost, 2 * budget, 1)))
    return f"To refine further, raise test.refinement_budget (now {budget:g}) to {enough}."


def converged(
    simulate: Simulate, score: Score, has_loss: bool, engine: Engine, resolution: Resolution, budget: float
) -> Score:
    """Return the `score`, or one at a finer level, with its `convergence`.

    Refining may cost `budget` times the test. Steps that the user has set are kept, unless they change the yield.
    """
    names = [*score.chips.measures, *[LOSS] * has_loss]
    ladder = _Ladder(simulate, score, names, engine, resolution)
    test_cost = max(ladder.cost(0, ladder.samples), _QUICK)
    tolerance = _TO_DOUBT if resolution.advice else _TO_REFINE

    def climb(chosen: _Ladder) -> None:
        """A subset leaves most of the budget for simulating all the chips again."""
        chosen.climb(budget * test_cost / (1 if chosen.is_whole else 4), tolerance)

    climb(ladder)
    if ladder.is_undecided(_TO_DOUBT):
        wider = _Ladder(simulate, score, names, engine, resolution, _WIDER)
        wider.spent = wider.cost(resolution.stride, len(wider.index))
        if wider.spent <= budget * test_cost:
            climb(wider)
            ladder = wider
    needed = ladder.needed(tolerance)
    wanted = ladder.top if needed is None else needed
    if resolution.advice and all(doubt.quantity != "yield" for doubt in ladder.doubts(0, score.chips)):
        wanted = 0
    left = budget * test_cost - (0 if ladder.is_whole else ladder.spent)
    affordable = [each for each in ladder.rungs if not each or ladder.cost(each, ladder.samples) <= left]
    if level := max(each for each in affordable if each <= wanted):
        notices.note(f"the test's numbers move with finer steps, so it takes steps {2**level} times as fine")
        score = ladder.scores[level] if ladder.is_whole else simulate(np.arange(ladder.samples), level)
    doubts, warning = ladder.doubts(level, score.chips), ""
    if doubts:
        named = "; ".join(map(str, doubts[:_MOST_NAMED]))
        more = f"; and {len(doubts) - _MOST_NAMED} more" if len(doubts) > _MOST_NAMED else ""
        warning = (
            f"{resolution.change} moves the test's numbers, so it has not converged. In doubt: {named}{more}. "
            f"{_remedy(ladder, resolution, level, test_cost, budget)}"
        )
    elif ladder.failed > max(engine.tolerated, 0.02) * len(ladder.index):
        warning = (
            f"{resolution.change} makes {ladder.failed} of {len(ladder.index)} samples fail, so it is in doubt whether "
            f"the test has converged. {engine.remedy(None)}"
        )
    finer_loss = score.loss if level else ladder.finer_loss
    return replace(score, convergence=Convergence(level, tuple(doubts), warning, finer_loss))


def training_level(simulate: Simulate, has_loss: bool, engine: Engine, resolution: Resolution) -> int:
    """Return the level at which the loss and the measures with specs are right enough to train on, if not too dear."""
    samples = 2 * min(resolution.fewest, 64)
    score = simulate(np.arange(samples), 0)
    names = [*(name for name in score.chips.specs if name != LOSS), *[LOSS] * has_loss]
    ladder = _Ladder(simulate, score, names, engine, resolution)
    dearest = max(_TRAINING_COST * resolution.work(0), _CHEAP_CHIP)
    tolerance = _TO_DOUBT._replace(standard_errors=_IN_TRAINING * math.sqrt(samples))
    ladder.climb(8 * dearest * len(ladder.index) * len(score.chips.status), tolerance)
    needed = ladder.needed(tolerance)
    wanted = ladder.top if needed is None else needed
    return max(level for level in ladder.rungs if level <= wanted and resolution.work(level) <= dearest)
