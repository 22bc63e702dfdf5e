"""What the loop, the objective, the gradient estimators and the optimiser all work on."""

from typing import NamedTuple

import numpy as np

from shem.engines.base import Occasion
from shem.model.draws import stream_key
from shem.model.parameters.space import Space
from shem.montecarlo.experiment import MonteCarlo
from shem.train.settings import Training


class Problem(NamedTuple):
    """An experiment, the space of its designs, and the settings of training with their automatic choices made."""

    experiment: MonteCarlo
    space: Space
    training: Training

    def batch(self, step: int) -> Occasion:
        """Return the training draws of a step. Each step has fresh chips, inputs and noise."""
        return self.experiment.occasion("train", step, first=step * self.training.samples)

    def generator(self, label: str, step: int) -> np.random.Generator:
        """Return random numbers that depend only on the seed, the label and the step, and so repeat on resuming."""
        return np.random.default_rng(stream_key(self.experiment.seed, label, step))
