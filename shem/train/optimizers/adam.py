"""Adam."""

import optax

from shem.train.optimizers._gradient_descent import GradientDescent


class Algorithm(GradientDescent):
    def rule(self) -> optax.GradientTransformation:
        return optax.adam(1.0)
