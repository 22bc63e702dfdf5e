"""Adam with decoupled weight decay, which draws each parameter towards the middle of its range."""

import optax

from shem.train.optimizers._gradient_descent import GradientDescent


class Algorithm(GradientDescent):
    def rule(self) -> optax.GradientTransformation:
        return optax.adamw(1.0, weight_decay=self.settings.weight_decay)
