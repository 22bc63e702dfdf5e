"""What to tell a user whose simulations failed. Each remedy is offered only where it can help."""

import numpy as np

from shem.errors import ShemError
from shem.montecarlo.experiment import MonteCarlo


class Divergence(ShemError):
    """Simulations, or their gradient, were not finite."""

    status: np.ndarray | None = None  # of the samples


def remedy(experiment: "MonteCarlo", status: np.ndarray | None = None) -> str:
    """The commonest cause among the samples' `status`, and what to change."""
    if status is None or status.any():
        return experiment.engine.remedy(status)
    measures = ", or for a measure that is missing, such as a crossing that never comes" * bool(
        experiment.task.measures
    )
    return f"The states were finite, but the loss was not. Look in it for a root, a logarithm or a division{measures}."
