"""A rough pilot simulation that finds each state's size and the system's fastest rate, so that nobody tunes a solver.

The pilot has its own fixed seed and the flaws as declared, so that all the jobs of a sweep reach the same settings.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from shem.errors import ShemError
from shem.model.parameters import Design
from shem.simulate.equation import Equation
from shem.simulate.solver import ANCHORS, Solver

_CHIPS = 3  # pilots at the starting design
_CORNERS = 16  # random corners of the bounds, at which the fastest rate is taken too
_NOISE_INTERVALS = 8
_PILOT_STEPS = 3000
_STIFF = 3000  # fastest rate times span, past which an implicit solver is the faster
_STEPS_PER_TIME_CONSTANT = {"euler": 64, "heun": 8, "rk4": 4, "tsit5": 4, "stiff": 4}
_FEWEST_STEPS, _MOST_STEPS = 128, 16_384
_ADJOINT_GROWTH = 12  # errors grow by e to this power between two anchors


@dataclass(frozen=True)
class Calibration:
    sizes: np.ndarray  # of each state, flattened
    rate: float  # the fastest one at the starting design, times the span
    extreme_rate: float  # the same at the worst corner

    def resolve(self, solver: Solver, gradient: str) -> Solver:
        """`solver` with nothing left open."""
        if gradient == "adjoint" and solver.name == "auto" and self.rate > ANCHORS * _ADJOINT_GROWTH:
            raise ShemError(
                f"gradient=adjoint would be unstable here: the run lasts {self.rate:.0f} of the system's shortest time "
                "constants. Choose a gradient from backprop, checkpoint, forward."
            )
        name = solver.name
        if name == "auto":
            stiff = self.rate > _STIFF or self.extreme_rate > solver.max_steps
            name = "stiff" if stiff and gradient != "adjoint" else "tsit5"
        # Training may go anywhere within the bounds, but far corners must not make every step dear.
        rate = min(self.extreme_rate, 16 * max(self.rate, 1))
        steps = np.clip(rate * _STEPS_PER_TIME_CONSTANT[name], _FEWEST_STEPS, _MOST_STEPS)
        return replace(solver, name=name, steps=solver.steps or 2 ** round(math.log2(steps)))


def calibrate(equation: Equation, chip: Callable[[Design, Any], tuple], design: Design) -> Calibration:
    """`chip(design, number)` gives the parameters and input of a pilot."""
    system, generator = equation.system, np.random.default_rng(0)
    span, strengths = float(system.readout.max()), np.array([term.scale for term in system.noise])
    chip = jax.jit(chip)
    unravel = ravel_pytree(system.initial(*chip(design, 0)))[1]

    @jax.jit
    def rate(time: Array, x: Array, p: Any, u: Any, dw: Array | None) -> Array:
        return ravel_pytree(equation.increment(time * span, unravel(x), p, u, jnp.asarray(strengths), span, dw))[0]

    @jax.jit
    def fastest(time: Array, x: Array, p: Any, u: Any, sizes: Array) -> Array:
        """The Jacobian's spectral radius, as the mean growth of a vector under repeated products."""

        def product(vector: Array, _: None) -> tuple[Array, Array]:
            image = jax.jvp(lambda x: rate(time, x, p, u, None), (x,), (vector * sizes,))[1] / sizes
            growth = jnp.abs(image).max()
            return image / growth, jnp.log(growth)

        return jnp.exp(jax.lax.scan(product, jnp.cos(jnp.arange(len(x)) ** 1.5), length=48)[1][16:].mean())

    def pilot(design: Design, number: int) -> tuple[np.ndarray, list]:
        p, u = chip(design, number)
        corners = [] if system.breakpoints is None else np.ravel(system.breakpoints(p, u)) / span
        knots = np.unique(np.clip([*np.linspace(0, 1, _NOISE_INTERVALS + 1), *corners], 0, 1))
        noise = generator.standard_normal((len(knots), equation.processes)) * math.sqrt(span * _NOISE_INTERVALS)

        def slope(interval: int, time: float, x: np.ndarray) -> np.ndarray:
            return np.asarray(rate(float(time), x, p, u, noise[interval] if equation.processes else None), np.float64)

        return _typical_sizes(slope, np.asarray(ravel_pytree(system.initial(p, u))[0], np.float64), knots)

    pilots = [pilot(design, number) for number in range(_CHIPS)]
    sizes = np.max([found for found, _ in pilots], axis=0)
    trainables = system.parameters.trainables
    corners = [
        {name: trainable.decode(np.sign(trainable.random(generator))) for name, trainable in trainables.items()}
        for _ in range(_CORNERS if trainables else 0)
    ]
    if corners and not sizes.all():  # a state may rest at the starting design, and move at another
        sizes = np.where(sizes > 0, sizes, pilot(corners[0], 0)[0])
    sizes = np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0))

    def rate_at(design: Design) -> float:
        p, u = chip(design, 0)
        found = np.array([fastest(time, x, p, u, sizes) for time, x in pilots[0][1]])
        return float(found[np.isfinite(found)].max(initial=0.0))

    rates = [rate_at(each) for each in (design, *corners)]
    return Calibration(sizes, rates[0], max(rates))


def _typical_sizes(slope: Callable[..., np.ndarray], x0: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, list]:
    """Each state's peak, and some (time, state) on the way. The tolerance follows the peaks until they settle."""
    sizes = np.where(x0 != 0, abs(x0), 1.0)
    for _ in range(6):
        peaks, visited = _follow(slope, x0, knots, sizes)
        settled = (peaks > 1e-3 * sizes) | (peaks == 0)
        sizes = np.where(peaks > 0, peaks, sizes)
        if settled.all():
            break
    # An oscillator that starts from a small seed depends on that seed's digits.
    return np.where(x0 != 0, np.minimum(peaks, abs(x0)), peaks), visited[:: max(1, len(visited) // 16)]


def _follow(slope: Callable, x: np.ndarray, knots: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, list]:
    from scipy.integrate import LSODA, RK45

    method = LSODA if len(x) <= 1000 else RK45  # LSODA keeps a dense Jacobian
    peaks, visited, budget = abs(x), [(0.0, x)], _PILOT_STEPS + 20 * len(knots)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for interval in range(len(knots) - 1):
            if not np.isfinite(x).all() or knots[interval + 1] - knots[interval] < 1e-12:
                continue
            stepper = method(
                lambda time, scaled, interval=interval: slope(interval, time, scaled * sizes) / sizes,
                knots[interval], x / sizes, knots[interval + 1], rtol=1e-3, atol=1e-6,
            )  # fmt: skip
            highest = peaks
            while stepper.status == "running" and budget > 0 and np.isfinite(stepper.y).all():
                stepper.step()
                highest, budget = np.fmax(highest, abs(stepper.y * sizes)), budget - 1
            if stepper.status != "finished" or not np.isfinite(highest).all():
                # A pilot that blows up says nothing of the usual sizes, but one that is merely slow does.
                return (highest if budget <= 0 and np.isfinite(highest).all() else peaks), visited
            x, peaks = stepper.y * sizes, highest
            visited.append((float(stepper.t), x))
    return np.nan_to_num(peaks, posinf=0), visited
