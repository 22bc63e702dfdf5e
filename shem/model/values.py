"""Users' numbers and arrays, checked and converted."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from shem.errors import ShemError


def _refuse_complex(value: Any, what: str) -> None:
    if jnp.iscomplexobj(value):
        raise ShemError(f"{what} is complex, but must be real. Keep the real and the imaginary part as two numbers.")


def as_real(value: Any, what: str) -> Array:
    """`value` in the precision in use. A plain conversion would drop an imaginary part."""
    _refuse_complex(jnp.asarray(value), what)
    return jnp.asarray(value, float)


def as_numbers(value: ArrayLike, what: str) -> np.ndarray:
    """`value` as a finite float64 array."""
    if isinstance(value, np.ndarray | jax.Array | complex):
        _refuse_complex(value, what)
    try:
        array = np.asarray(value, np.float64)
    except (TypeError, ValueError):
        raise ShemError(f"{what} must be a number or an array of numbers, but it is {value!r}.") from None
    if not np.isfinite(array).all():
        raise ShemError(f"{what} must be finite, but it is {value!r}.")
    return array
