"""One optimiser update of the raw numbers, by Optax."""

from dataclasses import replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from shem.model.parameters.space import Raw, Space
from shem.train.settings import Optimizer


def _direction(optimizer: Optimizer) -> optax.GradientTransformation:
    """The optimiser at rate 1. The rate is applied afterwards, so that changing it compiles nothing."""
    momentum = optimizer.momentum or None
    if optimizer.name == "adamw":
        return optax.adamw(1.0, weight_decay=optimizer.weight_decay)
    if optimizer.name == "adam":
        return optax.adam(1.0)
    if optimizer.name == "rmsprop":
        return optax.rmsprop(1.0, eps=1e-16, momentum=momentum)
    return optax.sgd(1.0, momentum=momentum)


@cache
def _compiled(optimizer: Optimizer) -> Any:
    return jax.jit(_direction(optimizer).update)


class Update:
    """Optax sees all raw numbers as one vector, in the order of their names."""

    def __init__(self, optimizer: Optimizer, space: Space) -> None:
        self._optimizer, self._space = optimizer, space
        self._names = sorted(space.raw)
        self._blank = jax.eval_shape(_direction(optimizer).init, self._flat(space.raw))
        self._step = _compiled(replace(optimizer, learning_rate=1.0))

    def _flat(self, raw: Raw) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(raw[name].ravel() for name in self._names)]).astype(
            jnp.result_type(float)
        )

    def blank(self) -> list[np.ndarray]:
        """The moments before the first step."""
        return [np.zeros(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(self._blank)]

    def __call__(self, raw: Raw, moments: list, gradient: Raw, rate: float, unit: float) -> tuple[Raw, list[Any]]:
        """`unit` is the size of the loss. Dividing by it keeps Adam's ε small beside a loss in, say, volts squared."""
        norm = np.sqrt(sum(np.square(part).sum() for part in gradient.values()))
        factor = 1.0 if self._optimizer.name == "sgd" and not self._optimizer.relative else 1 / unit
        if self._optimizer.clip is not None and norm > self._optimizer.clip:
            factor *= self._optimizer.clip / norm
        # Adam squares the gradient, which must not overflow float32.
        scaled = self._flat({name: np.clip(part * factor, -1e18, 1e18) for name, part in gradient.items()})
        state = jax.tree.unflatten(jax.tree.structure(self._blank), moments)
        change, state = jax.device_get(self._step(scaled, state, self._flat(raw)))
        parts = np.split(change.astype(np.float64), np.cumsum([raw[name].size for name in self._names])[:-1])
        moved = {}
        for name, part in zip(self._names, parts, strict=True):
            trainable = self._space.trainables[name]
            stepped = trainable.project(raw[name] + rate * trainable.rate * part.reshape(raw[name].shape))
            moved[name] = np.where(self._space.free[name], stepped, raw[name])
        return moved, jax.tree.leaves(state)
