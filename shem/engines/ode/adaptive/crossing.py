"""Find the first switch that a step crosses, on the step's own interpolant."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from shem.engines.ode.equations.dynamics import Dynamics
from shem.engines.ode.linalg.bracketing import Bounds, Bracket, first_exit, with_derivative

# The first place finds a level that turns back at once, as after a bounce.
_PLACES = np.array([1e-6, 0.25, 0.5, 0.75, 1.0])


def _closest_approach(margins: Array) -> Array:
    """The place at which a parabola through three neighbouring margins dips lowest, if any dips below 0."""
    left, middle, right = margins[:-2], margins[1:-1], margins[2:]
    bend = left - 2 * middle + right
    offset = (left - right) / (2 * bend)
    depth = (middle - bend * offset**2 / 2) / bend  # in units of its own bend, so that switches compare
    depth = jnp.where((bend > 0) & (abs(offset) < 1) & jnp.isfinite(depth), depth, jnp.inf)
    places = (np.arange(1, 4)[:, None] + offset) / 4
    return jnp.where((depth == depth.min()) & jnp.isfinite(depth), places, 1.0).min()


def first_crossing(
    dynamics: Dynamics,
    levels_at: Callable[[Any, Array], Array],
    given: Any,
    modes: Array,
    tolerance: Array,
    wanted: Array,
) -> tuple[Array, Array]:
    """Whether `levels_at(given, place)` leaves the `modes` within the step, and the place just past that, or else 1."""
    low, high = dynamics.bounds(modes)
    bounds = Bounds(low, high, lambda levels: (dynamics.modes(levels) != modes) & ~jnp.isnan(levels))
    fixed = lax.stop_gradient(given)

    def probe(place: Array) -> Array:
        return levels_at(fixed, place)

    places = jnp.asarray(_PLACES, float)
    levels = jax.vmap(probe)(places)
    # A level may pass its bound and return between two of these places.
    closest = _closest_approach(jnp.minimum(levels - low, high - levels))
    places, levels = jnp.append(places, closest), jnp.concatenate([levels, probe(closest)[None]])
    left = jax.vmap(bounds.outside)(levels).any(1)
    after = jnp.where(left, places, 1.0).min()
    before = jnp.where(places < after, places, 0.0).max()

    def at(place: Array) -> Array:
        chosen = places == place
        return jnp.where(chosen[:, None], levels, -jnp.inf).max(0)

    bracket = Bracket(before, after, jnp.where(before > 0, at(before), probe(jnp.zeros(()))), at(after))
    crossed = wanted & left.any()
    place, marked = first_exit(probe, bounds, bracket, tolerance, crossed)
    # A little further still, so that the level is past its bound however it is rounded.
    place = jnp.where(crossed, jnp.minimum(place + tolerance, 1), 1)
    return crossed, with_derivative(lambda at: levels_at(given, at), place, marked & crossed)
