"""Whether a score stands still under a finer step of the solver, on the same samples."""

from dataclasses import replace

import numpy as np

from shem.engines.ode.engine import OdeEngine
from shem.model.parameters.named import Design
from shem.montecarlo.experiment import MonteCarlo
from shem.montecarlo.statistics import Estimate, Score

_STEP_TOLERANCE = 0.01
_FINE_STEPS, _FINE_SAMPLES = 2**16, 8


def _unconverged(score: Score, halved: Score, has_loss: bool) -> str | None:
    """Describe what the halved step has moved by more than both its standard error and 1%."""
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
    """Return a warning if halving the step moved the loss or a measure."""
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


def missed_feature_warning(experiment: MonteCarlo, design: Design) -> str | None:
    """Return a warning if fixed steps and half of them both pass over a brief feature, which far shorter steps find."""
    solver = experiment.resolved_solver
    if (
        experiment.solver.adaptive
        or not isinstance(experiment.engine, OdeEngine)
        or not experiment.engine.programs.dynamics.hides_features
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
