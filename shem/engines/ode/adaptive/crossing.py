"""Find the first switch that a step crosses, on the step's own interpolant."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from shem.engines.ode.equations.dynamics import Dynamics
from shem.engines.ode.linalg.bracketing import Bounds, Bracket, first_exit, with_derivative

# Where the levels are sampled. The first finds a level that turns back at once, as after a bounce.
_THETAS = np.array([1e-6, 0.25, 0.5, 0.75, 1.0])


def _closest_approach(margins: Array) -> Array:
    """Return the theta at which a parabola through three neighbouring margins dips lowest, if any dips below 0."""
    left, middle, right = margins[:-2], margins[1:-1], margins[2:]
    curvature = left - 2 * middle + right
    offset = (left - right) / (2 * curvature)
    depth = (middle - curvature * offset**2 / 2) / curvature  # in units of its own curvature, so that switches compare
    depth = jnp.where((curvature > 0) & (abs(offset) < 1) & jnp.isfinite(depth), depth, jnp.inf)
    thetas = (np.arange(1, 4)[:, None] + offset) / 4
    return jnp.where((depth == depth.min()) & jnp.isfinite(depth), thetas, 1.0).min()


def first_crossing(
    dynamics: Dynamics,
    levels_at: Callable[[PyTree, Array], Array],
    given: PyTree,
    modes: Array,
    tolerance: Array,
    wanted: Array,
) -> tuple[Array, Array]:
    """Return whether `levels_at(given, theta)` leaves the `modes` within the step, and the theta just past that.

    Without a crossing, or if none is `wanted`, theta is 1. It is differentiable in `given`.
    """
    low, high = dynamics.bounds(modes)
    bounds = Bounds(low, high, lambda levels: (dynamics.modes(levels) != modes) & ~jnp.isnan(levels))
    fixed = lax.stop_gradient(given)

    def sample(theta: Array) -> Array:
        return levels_at(fixed, theta)

    thetas = jnp.asarray(_THETAS, float)
    levels = jax.vmap(sample)(thetas)
    # A level may pass its bound and return between two samples.
    closest = _closest_approach(jnp.minimum(levels - low, high - levels))
    thetas, levels = jnp.append(thetas, closest), jnp.concatenate([levels, sample(closest)[None]])
    outside = jax.vmap(bounds.outside)(levels).any(1)
    after = jnp.where(outside, thetas, 1.0).min()
    before = jnp.where(thetas < after, thetas, 0.0).max()

    def at(theta: Array) -> Array:
        return jnp.where((thetas == theta)[:, None], levels, -jnp.inf).max(0)

    bracket = Bracket(before, after, jnp.where(before > 0, at(before), sample(jnp.zeros(()))), at(after))
    crossed = wanted & outside.any()
    theta, chosen = first_exit(sample, bounds, bracket, tolerance, crossed)
    # A little further still, so that the level is past its bound however it is rounded.
    theta = jnp.where(crossed, jnp.minimum(theta + tolerance, 1), 1)
    return crossed, with_derivative(lambda at: levels_at(given, at), theta, chosen & crossed)
