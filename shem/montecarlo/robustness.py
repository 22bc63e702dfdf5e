"""How a design's loss answers to its flaws, and to the solver's step. All comparisons are on the same samples."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from shem.montecarlo.equations import Equations
from shem.montecarlo.experiment import MonteCarlo
from shem.montecarlo.statistics import Estimate, Score

_STEP_TOLERANCE = 0.01
_FINE_STEPS, _FINE_SAMPLES = 2**16, 8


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


def _unconverged(score: Score, halved: Score, has_loss: bool) -> str | None:
    """What the halved step has moved by more than both its standard error and 1%."""
    sheet = score.chips
    compared = {"the final test loss": (score.samples, halved.samples, 0.0)} if has_loss else {}
    for name, values in sheet.measures.items():
        # A measure may rightly be 0, so it is judged against its limits too.
        limit = max(map(abs, sheet.specs[name].limits.values())) if name in sheet.specs else 0.0
        for place, corner in enumerate(sheet.corners or [None]):
            at = f" at the corner '{corner}'" if corner else ""
            compared[f"the measure '{name}'{at}"] = (values[place], halved.chips.measures[name][place], limit)
    for what, (before, after, limit) in compared.items():
        value, stderr = Estimate.of_finite(before, score.items)
        allowed = max(np.nan_to_num(stderr), _STEP_TOLERANCE * max(abs(value), limit))
        if abs(Estimate.of_finite(after - before).value) > allowed:
            return f"moves {what} from {value:.4g} to {Estimate.of_finite(after).value:.4g}"
    return f"makes {halved.failed} samples fail" if halved.failed > score.failed else None


def step_warning(experiment: MonteCarlo, score: Score, halved: Score) -> str | None:
    """A warning if halving the step moved the loss or a measure."""
    effect = _unconverged(score, halved, experiment.task.loss is not None)
    if effect is None:
        return None
    solver = experiment.resolved_solver
    change = "Tightening the solver's tolerance" if solver.adaptive else "Halving the solver's step"
    remedies = ["Lower solver.rtol and solver.atol"] if solver.adaptive else []
    remedies += [f"Raise solver.steps (now {solver.steps})"] if experiment.noisy or not solver.adaptive else []
    if solver.adaptive and experiment.noisy:
        change += " and halving the step of its noise"
    return f"{change} {effect}, so it has not converged. {'. '.join(remedies)}."


def missed_feature_warning(experiment: MonteCarlo, design: Mapping[str, Any]) -> str | None:
    """A warning if fixed steps and half of them both pass over a brief feature, which far shorter steps find."""
    solver = experiment.resolved_solver
    if (
        experiment.solver.adaptive
        or not isinstance(experiment.engine, Equations)
        or not experiment.engine.rig.dynamics.hides_features
        or (solver.steps or 0) > _FINE_STEPS / 4
    ):
        return None
    quiet = replace(experiment.flaws, noise=None)
    coarse, fine = (
        experiment.replace(flaws=quiet, solver=replace(solver, steps=steps)).test(design, _FINE_SAMPLES)
        for steps in (solver.steps, _FINE_STEPS)
    )
    if abs(fine.loss - coarse.loss) <= _STEP_TOLERANCE * abs(fine.loss):
        return None
    return (
        f"With {_FINE_STEPS} steps, the loss of a few noiseless chips is {fine.loss:.4g} and not {coarse.loss:.4g}, so "
        "the solver passes over a brief feature. Write it with pulse or pwl, or list its times in breakpoints."
    )
