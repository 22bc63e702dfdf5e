"""The search for a brief feature that fixed steps pass over, even when they are halved."""

from dataclasses import replace

from shem.engines.ode.engine import OdeEngine
from shem.model.parameters.named import Design
from shem.montecarlo.experiment import MonteCarlo

_STEP_TOLERANCE = 0.01
_FINE_STEPS, _FINE_SAMPLES = 2**16, 8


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
        experiment.replace(flaws=quiet, solver=replace(solver, steps=steps)).test(design, _FINE_SAMPLES, converge=False)
        for steps in (solver.steps, _FINE_STEPS)
    )
    if abs(fine.loss - coarse.loss) <= _STEP_TOLERANCE * abs(fine.loss):
        return None
    return (
        f"With {_FINE_STEPS} steps, the loss of a few noiseless chips is {fine.loss:.4g} and not {coarse.loss:.4g}, so "
        "the solver passes over a brief feature. Write it with pulse or pwl, or list its times in breakpoints."
    )
