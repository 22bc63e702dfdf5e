"""The stiff solver: the Rosenbrock method RODAS, of order 4(3).

It solves M dy/dt = f(t, y) for a diagonal M of ones and zeros. Each stage is one linear system, with the same matrix,
so there is no Newton loop. The coefficients are from Hairer and Wanner, Solving Ordinary Differential Equations II,
sections IV.7 and VI.4.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from shem.engines.ode.linalg.jacobian import Jacobian
from shem.engines.ode.methods.runge_kutta import Field, Step, weighted_sum

_GAMMA = 0.25
_NODES = (0.386, 0.21, 0.63, 1.0, 1.0)
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_STATE_WEIGHTS = (
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_STAGE_WEIGHTS = (
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
_TIME_WEIGHTS = (-0.1043, 0.1035, -0.0362, 0.0, 0.0)
_BULGE = (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662)
_SKEW = (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872)
_CHECKED = 0.25  # the theta at which the interpolant is checked; for a balance, its leading error is 0 in the middle
_INTERPOLATION_MARGIN = 10  # times the tolerance, since that error does not add up from step to step


class _Linearisation(NamedTuple):
    value: Array  # of the field
    products: Array  # of its Jacobian with the Jacobian's `directions`
    by_theta: Array  # its derivative in theta
    along: Callable[[Array], Array]  # and in any direction of the state


class Rodas(NamedTuple):
    """RODAS for a vector of states, of which those that are `balanced` have a mass of 0.

    If the solution is `interpolated` within steps, the estimate of the error covers the interpolant too.
    """

    jacobian: Jacobian
    balanced: np.ndarray | bool = False
    interpolated: bool = False

    def unit_step(self, field: Field, start: Array) -> Step:
        """Take one step, from theta = 0 to 1."""
        mass = 1.0 - np.broadcast_to(self.balanced, start.shape).astype(start.dtype)
        value, products, by_theta, along = self._linearise(field, 0.0, start)
        solve = self.jacobian.solver(products, mass / _GAMMA)
        stages = [lax.optimization_barrier(solve(value + _GAMMA * by_theta))]
        for node, of_state, of_stage, of_time in zip(
            _NODES, _STATE_WEIGHTS, _STAGE_WEIGHTS, _TIME_WEIGHTS, strict=True
        ):
            y = start + weighted_sum(of_state, stages)
            right = field(node, y) + mass * weighted_sum(of_stage, stages) + of_time * by_theta
            stages.append(lax.optimization_barrier(solve(lax.optimization_barrier(right))))
        # The last stage starts from the solution of order 3, and so is the estimate of the error.
        end, bulge, skew = y + stages[-1], weighted_sum(_BULGE, stages), weighted_sum(_SKEW, stages)
        step = Step(start, end, stages[-1], [end - start + bulge, skew - bulge, -skew])
        at_end = lax.stop_gradient(self._linearise(field, 1.0, lax.stop_gradient(end)).products)
        error = abs(stages[-1]) * self._lost_damping(products, at_end, mass)
        if not self.jacobian.pivots_by_size:
            # A pivot near 0 spoils the solutions. As the step gets shorter, each pivot tends to 1 / γ.
            residual = value + _GAMMA * by_theta - mass / _GAMMA * stages[0] + along(stages[0])
            error = error + lax.stop_gradient(abs(solve(lax.optimization_barrier(residual))))
        if self.interpolated:
            # A stiff state can be right at both ends of a long step, and wrong in between. The defect there shows it.
            derivative = step.powers[0] + _CHECKED * (2 * step.powers[1] + 3 * _CHECKED * step.powers[2])
            between = abs(solve(field(_CHECKED, step.at(jnp.asarray(_CHECKED))) - mass * derivative))
            error, step = error + between / _INTERPOLATION_MARGIN, step._replace(error_between=between)
        return step._replace(error=error, jacobian=at_end)

    def _linearise(self, field: Field, theta: float, y: Array) -> _Linearisation:
        value, linear = jax.linearize(field, jnp.asarray(theta, y.dtype), y)

        def along(direction: Array) -> Array:
            return linear(jnp.zeros((), y.dtype), direction)

        products = jax.vmap(along, out_axes=1)(jnp.asarray(self.jacobian.directions, y.dtype))
        by_theta = linear(jnp.ones((), y.dtype), jnp.zeros_like(y))
        value, products, by_theta = lax.optimization_barrier((value, products, by_theta))
        return _Linearisation(value, products, by_theta, along)

    def _lost_damping(self, at_start: Array, at_end: Array, mass: np.ndarray) -> Array:
        """Return how many times less stiff each state is at the end of the step than at its start.

        Every stage is divided by the stiffness at the start, and so is the estimate of the error. Where a diode turns
        off within the step, the estimate would be that many times too small.
        """
        before, after = (mass / _GAMMA + abs(self.jacobian.diagonal(products)) for products in (at_start, at_end))
        return lax.stop_gradient(jnp.where(before > after, before / after, 1))
