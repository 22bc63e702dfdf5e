"""How a design's loss answers to its flaws, and to the solver's step. All comparisons are on the same samples."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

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


def rank_mismatch(experiment: MonteCarlo, design: Mapping[str, Any], samples: int = 1024) -> dict[str, Sensitivity]:
    """Each source of mismatch, the one that adds the most loss first.

    A parameter's name stands for its own part. The part that a group has in common is one source, "GROUP (common)".

        for name, (alone, removed) in shem.rank_mismatch(experiment, design).items():
            print(name, alone.value, alone.stderr)
    """
    sources = experiment.system.parameters.sources(experiment.flaws.sources)
    if experiment.flaws.mismatch is None or not sources:
        return {}

    def score(kept: Iterable[str]) -> Score:
        return experiment.replace(flaws=replace(experiment.flaws, sources=tuple(kept))).test(design, samples)

    ideal, flawed = score(()), score(sources.values())
    found = {}
    for name, source in sources.items():
        without = score(other for other in sources.values() if other != source)
        found[name] = Sensitivity(_difference(score([source]), ideal), _difference(flawed, without))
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


def missed_feature_warning(experiment: MonteCarlo, design: Mapping[str, Any]) -> str | None:
    """A warning if fixed steps and half of them both pass over a brief feature, which far shorter steps find."""
    solver = experiment.resolved_solver
    if (
        experiment.solver.adaptive
        or not experiment.rig.dynamics.hides_features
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
