"""Keep the stiff solver from damping a growing mode, such as that of a latch which has just been released.

An L-stable method damps every mode that is much faster than its step, even one that should grow. While the mode is
smaller than the tolerance, error control sees nothing of that. So a step must also be short against each eigenvalue of
the Jacobian that has a positive real part. Eigenvalues cost several steps, so they are found only on request.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from shem.engines.ode.equations.controls import Controls
from shem.engines.ode.equations.dynamics import Dynamics

MOST_STATES = 32  # of a system whose growth can be guarded
_REACH, _AT_RTOL = 0.5, 1e-5  # the longest step in time constants of a growing mode, at this tolerance


def can_guard(dynamics: Dynamics) -> bool:
    return dynamics.count <= MOST_STATES and not dynamics.balanced.all()


def growth_norm(
    dynamics: Dynamics, controls: Controls, products: Float[Array, "states colours lanes"], length: Array
) -> Float[Array, " lanes"]:
    """Return each step's length over the longest that its growing modes allow, or 0 unless growth is guarded.

    The `products` are those of the Jacobian of the step's field, which includes the step's `length`.
    """
    free, bound = np.flatnonzero(~dynamics.balanced), np.flatnonzero(dynamics.balanced)

    def of_one(products: Array, length: Array) -> Array:
        matrix = dynamics.jacobian.matrix(products)
        reduced = matrix[free][:, free]
        if len(bound):  # the balances follow the other states at once
            reduced -= matrix[free][:, bound] @ jnp.linalg.solve(matrix[bound][:, bound], matrix[bound][:, free])
        rates = jnp.linalg.eigvals(jnp.where(jnp.isfinite(reduced), reduced, 0))
        rounding = 64 * jnp.finfo(products.dtype).eps * abs(rates).max()
        grows = rates.real > length + rounding  # by more than a factor of e over the whole run
        return jnp.where(grows, abs(rates), 0).max() / (_REACH * (controls.rtol / _AT_RTOL) ** 0.2)

    def unguarded(products: Array, length: Array) -> Array:
        return jnp.zeros_like(length)

    return lax.cond(controls.guards_growth, jax.vmap(of_one, -1), unguarded, products, length)
