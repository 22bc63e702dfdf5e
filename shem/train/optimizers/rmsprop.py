"""RMSprop, with optional momentum."""

import optax

from shem.train.optimizers._gradient_descent import GradientDescent


class Algorithm(GradientDescent):
    def rule(self) -> optax.GradientTransformation:
        return optax.rmsprop(1.0, eps=1e-16, momentum=self.settings.momentum or None)
