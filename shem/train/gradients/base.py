"""The interface of a gradient estimator."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from shem.model.parameters.space import Raw
from shem.montecarlo.corners import CornerResults

Weights = dict[str, np.ndarray]  # [corners, samples], for some of the surrogates of a batch


class Losses(NamedTuple):
    """A batch's losses, and the function from a mask of its samples to the gradient of their mean loss or CVaR."""

    values: np.ndarray  # [simulations of each sample, samples]
    status: np.ndarray  # [samples]
    gradient_over: Callable[[np.ndarray], Raw]


class Linearised(NamedTuple):
    """A batch's results, and the function from weights to the gradient of the weighted sum of its surrogates."""

    chips: CornerResults
    pull_back: Callable[[Weights], Raw]


class Estimator(Protocol):
    """Simulates the batch of a step. What counts in the gradient is known only once the batch has been seen."""

    def losses(self, raw: Raw, step: int) -> Losses: ...

    def linearised(self, raw: Raw, step: int) -> Linearised: ...
