"""How a design's loss answers to its flaws, and to the solver's step. All comparisons are on the same samples."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from shem.montecarlo.experiment import MonteCarlo
from shem.montecarlo.statistics import Estimate, Score

_STEP_TOLERANCE = 0.01


class Sensitivity(NamedTuple):
    """The loss that a source adds `alone` to a chip with no other mismatch, and that is saved if it is `removed`."""

    alone: Estimate
    removed: Estimate


def _difference(first: Score, second: Score) -> Estimate:
    change = first.samples - second.samples
    return Estimate.of(change[np.isfinite(change)])


def rank_mismatch(experiment: MonteCarlo, design: Mapping[str, Any], samples: int = 1024) -> dict[str, Sensitivity]:
    """Each source of mismatch, the one that adds the most loss first."""
    names = experiment.flaws.sources or tuple(experiment.system.parameters.mismatches)
    if experiment.flaws.mismatch is None or not names:
        return {}

    def score(sources: tuple[str, ...]) -> Score:
        return experiment.replace(flaws=replace(experiment.flaws, sources=sources)).test(design, samples)

    ideal, flawed = score(()), score(names)
    found = {
        name: Sensitivity(
            _difference(score((name,)), ideal), _difference(flawed, score(tuple(n for n in names if n != name)))
        )
        for name in names
    }
    return dict(sorted(found.items(), key=lambda item: -np.nan_to_num(item[1].alone.value, nan=np.inf)))


def step_warning(experiment: MonteCarlo, score: Score, halved: Score) -> str | None:
    """A warning if halving the step moved the loss by more than both its standard error and 1%."""
    moved = abs(_difference(halved, score).value)
    limit = max(np.nan_to_num(score.stderr), _STEP_TOLERANCE * abs(score.loss))
    if moved <= limit and halved.failed <= score.failed:
        return None
    solver = experiment.resolved_solver
    change = "Tightening the solver's tolerance" if solver.adaptive else "Halving the solver's step"
    remedies = ["Lower solver.rtol and solver.atol"] if solver.adaptive else []
    remedies += [f"Raise solver.steps (now {solver.steps})"] if experiment.noisy or not solver.adaptive else []
    if solver.adaptive and experiment.noisy:
        change += " and halving the step of its noise"
    failures = f", and {halved.failed} samples fail" if halved.failed > score.failed else ""
    return (
        f"{change} moves the final test loss from {score.loss:.4g} to {halved.loss:.4g}{failures}, so it has not "
        f"converged. {'. '.join(remedies)}."
    )
