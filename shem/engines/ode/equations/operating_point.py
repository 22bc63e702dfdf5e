"""A chip's operating point: the state at which it rests before time 0, and the stability of that."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from shem.engines.ode.equations import switches
from shem.engines.ode.equations.controls import time_resolution
from shem.engines.ode.linalg import newton
from shem.engines.ode.linalg.modes import growing_mode
from shem.jaxpr.safe_derivatives import SafeDerivatives, with_safe_derivatives
from shem.jaxpr.traced import SOURCE, Depends, Operation, TracedFunction
from shem.measures.cautions import Caution
from shem.model.system import System

_ORDERINGS = ("gt", "ge", "lt", "le")


def before_start(function: Callable[..., PyTree], span: float, x: PyTree, p: PyTree, u: PyTree) -> PyTree:
    """Return `function(t, x, p, u)` at time 0, but with its sources and comparisons of the time as just before.

    So a step at time 0 has yet to come, however it is written. All else sees a time of exactly 0, since a root or a
    table of the time may have no value before.
    """
    arguments = (jnp.zeros(()), x, p, u)
    traced = TracedFunction(function, arguments, (Depends.TIME, Depends.STATE, Depends.CHIP, Depends.CHIP))
    safe, earlier = SafeDerivatives(traced), -time_resolution(arguments[0]) * span
    early = {traced.arguments[0][0]: earlier}  # the values that follow the time smoothly

    def apply(operation: Operation, operands: list[Array]) -> list[Array]:
        if operation.name == SOURCE:
            return operation.bind([earlier.astype(operands[0].dtype), *lax.stop_gradient(operands[1:])])
        if traced.varies_with(operation.inputs) == Depends.TIME:
            before = [early.get(number, operand) for number, operand in zip(operation.inputs, operands, strict=True)]
            if operation.name in _ORDERINGS:
                return operation.bind(before)
            if not (switches.kind_of(operation) or operation.is_opaque):
                early.update(zip(operation.outputs, operation.bind(lax.stop_gradient(before)), strict=True))
        return safe(operation, operands)

    return jax.tree.unflatten(traced.structure, traced.run(traced.results, traced.numbered(arguments), apply, True))


class OperatingPoint:
    """The equations of the chip with the parameters `p` and input `u` at rest.

    A state `y` is in units of the typical `sizes`, and time in units of the `span`. The `mass` is 0 for a balance.
    """

    def __init__(self, system: System, p: PyTree, u: PyTree, sizes: Array) -> None:
        self.system, self.chip, self.span = system, (p, u), float(system.readout.max())
        guess = with_safe_derivatives(system.initial, p, u)
        vector, self._tree = ravel_pytree(guess)
        self.sizes, self.mass = sizes[: len(vector)], 1.0 - system.balanced(guess)
        self.guess = vector / self.sizes

    def value(self, function: Callable[..., PyTree], chip: tuple, y: Array) -> PyTree:
        """Return `function(t, x, p, u)`, where `chip` is (p, u)."""
        return before_start(function, self.span, self._tree(y * self.sizes), *chip)

    def rate(self, chip: tuple, y: Array) -> Array:
        return ravel_pytree(self.value(self.system.drift, chip, y))[0] * self.span / self.sizes

    def solve(self) -> newton.Root:
        return newton.solve(self.rate, self.chip, self.guess, np.ones(len(self.mass), bool), True, self.mass)

    def caution_of_start(self, root: newton.Root, last: Array) -> Array:
        """Return the `Caution` of a run that starts at the `root`, and ends at the physical state `last`.

        It has left an unstable point if it has moved along the mode that grows, by more than rounding error.
        """
        chip, first = lax.stop_gradient((self.chip, root.state))
        rate, along = growing_mode(self.mass, jax.jacfwd(self.rate, 1)(chip, first))
        last = last[: len(first)] / self.sizes
        eps = jnp.finfo(first.dtype).eps
        share = jnp.clip(1e3 * eps * jnp.exp(rate), eps**0.5, 1e-2)  # rounding error grows with the mode
        rounding = share * (abs(along) * (abs(first) + abs(last))).sum()
        has_left = abs((along * (last - first)).sum()) > rounding
        caution = jnp.where(has_left, int(Caution.LEAVES_UNSTABLE), int(Caution.STAYS_UNSTABLE))
        return jnp.where(root.found & (rate > 0), caution, 0).astype(jnp.int32)
