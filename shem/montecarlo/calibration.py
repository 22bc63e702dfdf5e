"""Find each state's size and the system's fastest rate by pilot simulations, so that nobody has to tune a solver.

The pilots have their own fixed seed and the flaws as declared, so that all the jobs of a sweep reach the same settings.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from shem.errors import ShemError
from shem.model.parameters import Design
from shem.montecarlo.pilot import Slope, rk4_suffices, typical_sizes
from shem.simulate.equation import Equation
from shem.simulate.solver import ANCHORS, Solver

_CHIPS = 3  # pilots at the starting design
_CORNERS = 16  # random corners of the bounds, at which the fastest rate is taken too
_INTERVALS = 8  # on which a pilot's noise is drawn
_STIFF = 3000  # a rate past which an implicit solver is the faster
_STEPS_PER_TIME_CONSTANT = {"euler": 64, "heun": 8, "rk4": 4, "tsit5": 4, "stiff": 4}
_FEWEST_STEPS, _MOST_STEPS = 128, 16_384
_RK4_STABLE = 2  # rate times step
_ADJOINT_GROWTH = 12  # errors may grow by e to this power between two anchors


class Calibration:
    """`chip(design, number)` gives the parameters and input of a pilot. Rates are in units of one over the span."""

    def __init__(self, equation: Equation, chip: Callable[[Design, Any], tuple], design: Design) -> None:
        system = equation.system
        self._equation, self._chip, self._design = equation, jax.jit(chip), design
        self._span = float(system.readout.max())
        self._unravel = ravel_pytree(system.initial(*self._chip(design, 0)))[1]
        self._compiled_slope = jax.jit(self._slope)
        generator, trainables = np.random.default_rng(0), system.parameters.trainables
        corners = [
            {name: trainable.decode(np.sign(trainable.random(generator))) for name, trainable in trainables.items()}
            for _ in range(_CORNERS if trainables else 0)
        ]
        pilots = [typical_sizes(*self._pilot(design, number)) for number in range(_CHIPS)]
        sizes = np.max([found for found, _ in pilots], axis=0)
        if corners and not sizes.all():  # a state may rest at the starting design, and move at another
            sizes = np.where(sizes > 0, sizes, typical_sizes(*self._pilot(corners[0], 0))[0])
        self.sizes = np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0))
        fastest, chips = jax.jit(self._fastest), [self._chip(each, 0) for each in (design, *corners)]
        rates = np.array([[fastest(time, x, p, u, self.sizes) for time, x in pilots[0][1]] for p, u in chips])
        rates = np.nan_to_num(rates, posinf=0)
        self.rate, self.extreme_rate = float(rates[0].max()), float(rates.max())

    def resolve(self, solver: Solver, gradient: str) -> Solver:
        """`solver` with nothing left open."""
        if gradient == "adjoint" and self.rate > ANCHORS * _ADJOINT_GROWTH:
            raise ShemError(
                f"gradient=adjoint would be unstable here: the run lasts {self.rate:.0f} of the system's shortest time "
                "constants. Choose a gradient from backprop, checkpoint, forward."
            )
        name = solver.name
        if name == "auto":
            stiff = self.rate > _STIFF or self.extreme_rate > solver.max_steps
            name = "stiff" if stiff and gradient != "adjoint" else "tsit5"
        # Training may go anywhere within the bounds, but far corners must not make every step dear.
        wanted = min(self.extreme_rate, 16 * max(self.rate, 1)) * _STEPS_PER_TIME_CONSTANT[name]
        if not solver.adaptive:
            wanted = max(wanted, self.extreme_rate)
        steps = solver.steps or 2 ** round(math.log2(np.clip(wanted, _FEWEST_STEPS, _MOST_STEPS)))
        if solver.name == "auto" and self._fixed_steps_suffice(steps):
            name = "rk4"
        return replace(solver, name=name, steps=steps)

    def _fixed_steps_suffice(self, steps: int) -> bool:
        """Noise puts an adaptive solver on a grid anyway, where RK4 is many times faster."""
        smooth = self._equation.processes and self._equation.system.breakpoints is None
        if not smooth or self.extreme_rate > _RK4_STABLE * steps:
            return False
        return rk4_suffices(*self._pilot(self._design, 0)[:2], _INTERVALS, steps)

    def _pilot(self, design: Design, number: int) -> tuple[Slope, np.ndarray, np.ndarray]:
        """The slope, the initial state, and the times between which the slope is smooth."""
        system, processes = self._equation.system, self._equation.processes
        p, u = self._chip(design, number)
        corners: Any = [] if system.breakpoints is None else np.ravel(system.breakpoints(p, u)) / self._span
        knots = np.unique(np.clip(np.nan_to_num([*np.linspace(0, 1, _INTERVALS + 1), *corners]), 0, 1))
        noise = np.random.default_rng(number).normal(0, math.sqrt(self._span * _INTERVALS), (len(knots), processes))

        def slope(interval: int, time: float, x: np.ndarray) -> np.ndarray:
            dw = noise[interval] if processes else None
            return np.asarray(self._compiled_slope(float(time), x, p, u, dw), np.float64)

        return slope, np.asarray(ravel_pytree(system.initial(p, u))[0], np.float64), knots

    def _slope(self, time: Array, x: Array, p: Any, u: Any, dw: Array | None) -> Array:
        strengths = jnp.array([term.scale for term in self._equation.system.noise])
        change = self._equation.increment(time * self._span, self._unravel(x), p, u, strengths, self._span, dw)
        return ravel_pytree(change)[0]

    def _fastest(self, time: Array, x: Array, p: Any, u: Any, sizes: Array) -> Array:
        """The Jacobian's spectral radius, as the mean growth of a vector under repeated products."""

        def product(vector: Array, _: None) -> tuple[Array, Array]:
            image = jax.jvp(lambda x: self._slope(time, x, p, u, None), (x,), (vector * sizes,))[1] / sizes
            growth = jnp.abs(image).max()
            return image / growth, jnp.log(growth)

        return jnp.exp(jax.lax.scan(product, jnp.cos(jnp.arange(len(x)) ** 1.5), length=48)[1][16:].mean())
