"""Stochastic gradient descent, with optional momentum."""

import optax

from shem.train.optimizers._gradient_descent import GradientDescent


class Algorithm(GradientDescent):
    scale_free = False

    def rule(self) -> optax.GradientTransformation:
        return optax.sgd(1.0, momentum=self.settings.momentum or None)
