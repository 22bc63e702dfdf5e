"""What to tell a user whose simulations failed. Each remedy is offered only where it can help."""

import numpy as np

from shem.errors import ShemError
from shem.montecarlo.experiment import MonteCarlo


class Divergence(ShemError):
    """Simulations, or their gradient, were not finite."""


def remedy(experiment: MonteCarlo, status: np.ndarray | None = None) -> str:
    """Return the commonest cause among the samples' `status`, and what to change."""
    if status is None or status.any():
        return experiment.engine.remedy(status)
    advice = "The states were finite, but the loss was not. Look in it for a root, a logarithm or a division"
    if experiment.task.measures:
        advice += ", or for a measure that is missing, such as a crossing that never comes"
    return f"{advice}."
