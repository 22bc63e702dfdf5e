"""How much each source of mismatch adds to the loss and to each measure's spread, on the same samples."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from shem.engines.spice.normals import SOURCE
from shem.model.parameters.space import shaped_design
from shem.montecarlo.devices import device_variances
from shem.montecarlo.experiment import MonteCarlo
from shem.montecarlo.statistics import Estimate, Score


class Sensitivity(NamedTuple):
    """What a source adds to the loss `alone`, with no other mismatch, and what is saved if it is `removed`."""

    alone: Estimate
    removed: Estimate


def _difference(first: Score, second: Score) -> Estimate:
    return Estimate.of_finite(first.samples - second.samples, first.items)


class SpecSensitivity(NamedTuple):
    """A measure's deviation with one source alone, its share of the variance, and the spec's yield without it."""

    spread: float
    share: float
    yield_without: float


class _Scores(NamedTuple):
    """The same chips with no mismatch, with one source alone, with all the others, and with all."""

    ideal: Score
    alone: Score
    without: Score
    whole: Score


class Ranking:
    """The sources of mismatch of one design, ranked by what they do to the loss and to each spec."""

    def __init__(self, experiment: MonteCarlo, design: Mapping[str, ArrayLike], samples: int) -> None:
        self._specs, self._experiment, self._samples = experiment.task.specs, experiment, samples
        self._design = experiment.initial | shaped_design(experiment.system.parameters.trainables, design)
        sources = {} if experiment.flaws.mismatch is None else experiment.engine.sources(experiment.flaws.sources)

        @cache
        def score(*kept: str) -> Score:
            return experiment.replace(flaws=replace(experiment.flaws, sources=kept)).test(
                design, samples, converge=False
            )

        def others(source: str) -> list[str]:
            return [each for each in sources.values() if each != source]

        self._scores = {
            name: _Scores(score(), score(source), score(*others(source)), score(*sources.values()))
            for name, source in sources.items()
        }

    def by_loss(self) -> dict[str, Sensitivity]:
        """Return each source's effect on the loss, the largest first."""
        found = {
            name: Sensitivity(_difference(alone, ideal), _difference(whole, without))
            for name, (ideal, alone, without, whole) in self._scores.items()
        }
        return dict(sorted(found.items(), key=lambda item: -np.nan_to_num(item[1].alone.value, nan=np.inf)))

    def by_spec(self) -> dict[str, dict[str, SpecSensitivity]]:
        """Return each source's effect at each spec's worst corner. Inputs and noise are common, so they drop out."""
        return {spec: self._for_spec(spec) for spec in self._specs if self._scores}

    def by_device(self) -> dict[str, dict[str, float]]:
        """Return each of a netlist's devices' share of the variance at each spec's worst corner, the largest first."""
        if SOURCE not in self._scores or not self._specs:
            return {}
        corners, ranked = {spec: self._worst_corner(spec) for spec in self._specs}, {}
        for spec, variances in device_variances(self._experiment, self._design, corners, self._samples).items():
            own = np.nan_to_num(self._for_spec(spec)[SOURCE].share)  # beside the parameters' mismatch
            scale = own / total if (total := sum(variances.values())) else 0.0
            ranked[spec] = {
                name: float(scale * variances[name]) for name in sorted(variances, key=lambda name: -variances[name])
            }
        return ranked

    def _worst_corner(self, spec: str) -> int:
        whole = next(iter(self._scores.values())).whole.chips
        return int(np.argmin(self._specs[spec].is_met(whole.values(spec)).mean(1)))

    def _for_spec(self, spec: str) -> dict[str, SpecSensitivity]:
        worst, spreads = self._worst_corner(spec), {}
        for name, (ideal, alone, *_) in self._scores.items():
            change = (alone.chips.values(spec) - ideal.chips.values(spec))[worst]
            spreads[name] = float(change[np.isfinite(change)].std()) if np.isfinite(change).any() else np.nan
        total = np.nansum(np.square(list(spreads.values())))
        return {
            name: SpecSensitivity(
                spread, spread**2 / total if total else np.nan, self._scores[name].without.passing(spec).share
            )
            for name, spread in sorted(spreads.items(), key=lambda item: -np.nan_to_num(item[1], nan=np.inf))
        }


def rank_mismatch(
    experiment: MonteCarlo, design: Mapping[str, ArrayLike], samples: int = 1024
) -> dict[str, Sensitivity]:
    """Rank the sources of mismatch by the loss that each adds.

    Args:
        experiment: The system and task.
        design: Values of trainables by name. Those left out keep their starting values.
        samples: How many chips, which are the same for every source.

    Returns:
        Each source's `Sensitivity` in the unit of the loss, the largest first. A parameter's name stands for its own
        part. The part that a group has in common is one source, "GROUP (common)".

    Example:
        Two offset currents of 0.1 and 0.3 add their variances to the squared error.

        >>> import shem
        >>> offsets = {name: shem.mismatch(0.0, std, "absolute") for name, std in (("a", 0.1), ("b", 0.3))}
        >>> system = shem.System(offsets, lambda t, x, p, u: p["a"] + p["b"], initial=0.0, readout=1.0)
        >>> experiment = shem.MonteCarlo(system, shem.Task(lambda y, p, u: y**2), shem.Solver("euler", steps=1))
        >>> for name, (alone, removed) in shem.rank_mismatch(experiment, {}, 10_000).items():
        ...     print(name, f"{alone.value:.2f}")
        b 0.09
        a 0.01
    """
    return Ranking(experiment, design, samples).by_loss()


def rank_devices(
    experiment: MonteCarlo, design: Mapping[str, ArrayLike], samples: int = 1024
) -> dict[str, dict[str, float]]:
    """Rank a netlist's devices by what their own mismatch adds to the variance of each spec's measure.

    Args:
        experiment: A `NetlistSystem`, and a task with specs.
        design: Values of trainables by name. Those left out keep their starting values.
        samples: How many chips find each spec's worst corner. About as many again find the shares.

    Returns:
        For each spec, each device's share by its path in lower case, such as "x1.xm2", the largest first.

    Example:
        >>> from pathlib import Path
        >>> import shem
        >>> _ = Path("sum.cir").write_text("Sum\\nV1 a 0 {agauss(1, 0.1, 1)}\\nV2 out a {agauss(1, 0.2, 1)}")
        >>> task = shem.Task(measures={"out": lambda y, p, u: y["v(out)"]}, specs={"out": shem.Spec(max=2.5)})
        >>> experiment = shem.MonteCarlo(shem.NetlistSystem("sum.cir"), task)  # doctest: +SKIP
        >>> shares = shem.rank_devices(experiment, {}, 64)["out"]  # doctest: +SKIP
        >>> {name: round(share, 2) for name, share in shares.items()}  # doctest: +SKIP
        {'v2': 0.8, 'v1': 0.2}
    """
    return Ranking(experiment, design, samples).by_device()
