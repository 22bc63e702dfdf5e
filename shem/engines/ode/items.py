"""Which samples reuse the same item of a data set. They are not independent, and a standard error must allow for it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from shem.engines.ode.compiled.programs import Programs
from shem.model.draws import Draw

_FEWEST_ITEMS = 10  # fewer are a list of cases to cover, and no sample of a population
_AT_ONCE = 4096


def items_of(programs: Programs, key: np.ndarray, split: str, samples: int) -> np.ndarray | None:
    """Return a number for each sample's item, or None if no item is reused."""
    item, sample = programs.task.item, programs.task.sample
    if sample is None or (item is None and not programs.reads_index):
        return None

    def number(key: Array, position: Array) -> Array:
        if item is not None:
            return jnp.asarray(item(Draw(key, position, split).fork("input")))
        # With the random numbers of one sample for all, inputs differ only by what `draw.index` picks.
        u = sample(Draw(key, 0, split, first=position))
        values = jnp.concatenate([jnp.ravel(leaf).astype(jnp.float32) for leaf in jax.tree.leaves(u)])
        words = jax.lax.bitcast_convert_type(values, jnp.uint32)
        mixed = (words ^ (words >> 15)) * Draw(key, 0).bits(len(words))
        return (mixed ^ (mixed >> 13)).sum()

    numbers = programs.jitted(("items", split), lambda: jax.vmap(number, (None, 0)))
    positions = np.arange(_AT_ONCE, dtype=np.int32)
    found = np.concatenate([numbers(key, first + positions) for first in range(0, samples, _AT_ONCE)])[:samples]
    different = len(np.unique(found))
    return None if different == samples or (item is None and different < _FEWEST_ITEMS) else found
