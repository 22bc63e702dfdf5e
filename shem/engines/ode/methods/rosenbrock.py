"""The stiff solver: the Rosenbrock method RODAS, of order 4(3), on Diffrax's solver interface.

It solves M dy/dt = f(t, y) for a diagonal M of ones and zeros. Each stage is one linear system, with the same matrix,
so there is no Newton loop. The coefficients are from Hairer and Wanner, Solving Ordinary Differential Equations II,
sections IV.7 and VI.4.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from shem.engines.ode.linalg.jacobian import Dense, Jacobian
from shem.engines.ode.methods.runge_kutta import Field, Step, weighted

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


class Cubic(diffrax.AbstractLocalInterpolation):
    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    step: Step

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        return self.step.at((t0 - self.t0) / jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0))


class Rodas(diffrax.AbstractAdaptiveSolver):
    """For a vector of states.

    `balanced` marks those with a mass of 0. With `dense`, the error covers the interpolant. The `jacobian` is dense
    unless one is given.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = Cubic

    balanced: tuple[bool, ...] | bool = equinox.field(static=True, default=False)
    dense: bool = equinox.field(static=True, default=False)
    jacobian: Jacobian | None = equinox.field(static=True, default=None)

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: None, made_jump: Any) -> tuple:
        mass = 1.0 - np.broadcast_to(self.balanced, y0.shape).astype(y0.dtype)
        # A balance is not multiplied by the step's length, so that even a step of no length has a regular matrix.
        lengths = mass * terms.contr(t0, t1) + (1 - mass)

        def field(place: Any, y: Array) -> Array:
            return lengths * terms.vf(t0 + place * (t1 - t0), y, args)

        step = _step(field, self.jacobian or Dense(len(y0)), y0, mass, self.dense)
        return step.end, step.error, {"step": step}, None, diffrax.RESULTS.successful

    def unit_step(self, field: Field, start: Array) -> Step:
        term = diffrax.ODETerm(lambda place, y, _: field(place, y))
        return self.step(term, 0.0, 1.0, start, None, None, False)[2]["step"]


class _Slopes(NamedTuple):
    value: Array  # of the field
    products: Array  # of its Jacobian
    trend: Array  # its derivative in the place
    along: Callable[[Array], Array]  # and in any direction of the state


def _slopes(field: Field, jacobian: Jacobian, place: float, y: Array) -> _Slopes:
    value, linear = jax.linearize(field, jnp.asarray(place, y.dtype), y)

    def along(direction: Array) -> Array:
        return linear(jnp.zeros((), y.dtype), direction)

    products = jax.vmap(along, out_axes=1)(jnp.asarray(jacobian.directions, y.dtype))
    trend = linear(jnp.ones((), y.dtype), jnp.zeros_like(y))
    value, products, trend = lax.optimization_barrier((value, products, trend))
    return _Slopes(value, products, trend, along)


def _step(field: Field, jacobian: Jacobian, start: Array, mass: np.ndarray, dense: bool) -> Step:
    value, products, trend, along = _slopes(field, jacobian, 0.0, start)
    solve = jacobian.solver(products, mass / _GAMMA)
    stages = [lax.optimization_barrier(solve(value + _GAMMA * trend))]
    for node, by_state, by_stage, by_time in zip(_NODES, _STATE_WEIGHTS, _STAGE_WEIGHTS, _TIME_WEIGHTS, strict=True):
        y = start + weighted(by_state, stages)
        right = field(node, y) + mass * weighted(by_stage, stages) + by_time * trend
        stages.append(lax.optimization_barrier(solve(lax.optimization_barrier(right))))
    # The last stage starts from the solution of order 3, and so is the estimate of the error.
    end, bulge, skew = y + stages[-1], weighted(_BULGE, stages), weighted(_SKEW, stages)
    step = Step(start, end, stages[-1], [end - start + bulge, skew - bulge, -skew])
    error = abs(stages[-1]) * _lost_damping(field, jacobian, products, end, mass)
    if not jacobian.pivots_by_size:
        # A pivot near 0 spoils the solutions. As the step gets shorter, each pivot tends to 1 / γ.
        residual = value + _GAMMA * trend - mass / _GAMMA * stages[0] + along(stages[0])
        error = error + lax.stop_gradient(abs(solve(lax.optimization_barrier(residual))))
    if dense:
        # A stiff state can be right at both ends of a long step, and wrong in between. The defect there shows it.
        middle_slope = step.powers[0] + step.powers[1] + 0.75 * step.powers[2]
        error_within = solve(field(0.5, step.at(jnp.asarray(0.5))) - mass * middle_slope)
        error = error + abs(error_within)
    return step._replace(error=error)


def _lost_damping(field: Field, jacobian: Jacobian, at_start: Array, end: Array, mass: np.ndarray) -> Array:
    """How many times less stiff each state is at the end of the step than at its start.

    Every stage is divided by the stiffness at the start, and so is the estimate of the error. Where a diode turns off
    within the step, the estimate would be that many times too small.
    """
    at_end = _slopes(field, jacobian, 1.0, lax.stop_gradient(end)).products
    before, after = (mass / _GAMMA + abs(jacobian.diagonal(products)) for products in (at_start, at_end))
    return lax.stop_gradient(jnp.where(before > after, before / after, 1))
