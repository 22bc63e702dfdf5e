"""How much each source of mismatch adds to the loss and to each measure's spread, on the same samples."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from shem.montecarlo.experiment import MonteCarlo
from shem.montecarlo.statistics import Estimate, Score


class Sensitivity(NamedTuple):
    """The loss that a source adds `alone` to a chip with no other mismatch, and that is saved if it is `removed`."""

    alone: Estimate
    removed: Estimate


def _difference(first: Score, second: Score) -> Estimate:
    return Estimate.of_finite(first.samples - second.samples, first.items)


class SpecSensitivity(NamedTuple):
    """A measure's deviation with one source alone, its share of the variance, and the spec's yield without it."""

    spread: float
    share: float
    yield_without: float


class Ranking:
    """A design on the same chips with no mismatch, with all, and with and without each source alone."""

    def __init__(self, experiment: MonteCarlo, design: Mapping[str, Any], samples: int) -> None:
        self._specs = experiment.task.specs
        sources = {} if experiment.flaws.mismatch is None else experiment.engine.sources(experiment.flaws.sources)

        @cache
        def score(*kept: str) -> Score:
            return experiment.replace(flaws=replace(experiment.flaws, sources=kept)).test(design, samples)

        self._scores = {
            name: (
                score(),
                score(source),
                score(*(each for each in sources.values() if each != source)),
                score(*sources.values()),
            )
            for name, source in sources.items()
        }

    def by_loss(self) -> dict[str, Sensitivity]:
        found = {
            name: Sensitivity(_difference(alone, ideal), _difference(flawed, without))
            for name, (ideal, alone, without, flawed) in self._scores.items()
        }
        return dict(sorted(found.items(), key=lambda item: -np.nan_to_num(item[1].alone.value, nan=np.inf)))

    def by_spec(self) -> dict[str, dict[str, SpecSensitivity]]:
        """At each spec's worst corner. Inputs and noise are the same on both sides, so they drop out."""
        return {spec: self._for_spec(spec) for spec in self._specs if self._scores}

    def _for_spec(self, spec: str) -> dict[str, SpecSensitivity]:
        flawed = next(iter(self._scores.values()))[3].chips
        worst = int(np.argmin(self._specs[spec].is_met(flawed.values(spec)).mean(1)))
        spreads = {}
        for name, (ideal, alone, *_) in self._scores.items():
            change = (alone.chips.values(spec) - ideal.chips.values(spec))[worst]
            spreads[name] = float(change[np.isfinite(change)].std()) if np.isfinite(change).any() else np.nan
        total = np.nansum(np.square(list(spreads.values())))
        return {
            name: SpecSensitivity(
                spread, spread**2 / total if total else np.nan, self._scores[name][2].passing(spec).share
            )
            for name, spread in sorted(spreads.items(), key=lambda item: -np.nan_to_num(item[1], nan=np.inf))
        }


def rank_mismatch(experiment: MonteCarlo, design: Mapping[str, Any], samples: int = 1024) -> dict[str, Sensitivity]:
    """Each source of mismatch, the one that adds the most loss first.

    A parameter's name stands for its own part. The part that a group has in common is one source, "GROUP (common)".

        for name, (alone, removed) in shem.rank_mismatch(experiment, design).items():
            print(name, alone.value, alone.stderr)
    """
    return Ranking(experiment, design, samples).by_loss()
