"""Counter-based random numbers.

Every number is a hash of (key, sample number, position), so it does not depend on chunks, devices or resuming. The
hash is Threefry-2x32, as in `jax.random`, but unrolled so that XLA makes one SIMD loop of it. Barriers keep
XLA from running that loop again for each reader.
"""

import hashlib
import math
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from shem.jaxpr import repeated_draws

Shape = int | tuple[int, ...]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def stream_key(seed: int, stream: str, step: int = 0) -> np.ndarray:
    """The two key words for one step of one stream, such as "train" or "test"."""
    digest = hashlib.blake2b(f"{seed}/{stream}/{step}".encode(), digest_size=8).digest()
    return np.frombuffer(digest, "<u4").astype(np.uint32)


def _threefry(key: tuple[Array, Array], x0: Array, x1: Array) -> Array:
    words = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x0, x1 = lax.add(x0, words[0]), lax.add(x1, words[1])
    for block in range(5):
        for bits in _ROTATIONS[block % 2]:
            x0 = lax.add(x0, x1)
            rotated = lax.bitwise_or(
                lax.shift_left(x1, np.uint32(bits)), lax.shift_right_logical(x1, np.uint32(32 - bits))
            )
            x1 = lax.bitwise_xor(rotated, x0)
        x0 = lax.add(x0, words[(block + 1) % 3])
        x1 = lax.add(x1, words[(block + 2) % 3] + np.uint32(block + 1))
    return x0 ^ x1


class _Ledger:
    """What all copies of one source share, so that a copy inside `jax.jit` goes on where the original stood."""

    def __init__(self, calls: int, names: dict[int, str]) -> None:
        self.calls = calls
        self.names = names  # by their numbers, for all of a sample's sources
        self.depth = repeated_draws.depth()

    def number(self, name: str) -> np.uint32:
        """The name's checksum, or the next free number where another name has that."""
        number = zlib.crc32(name.encode())
        while self.names.setdefault(number, name) != name:
            number = (number + 0x9E3779B9) % 2**32
        return np.uint32(number)


@jax.tree_util.register_pytree_node_class
class Draw:
    """The randomness of one Monte Carlo sample. Each call returns fresh, independent numbers.

    `split` is "train", "validation" or "test", and `index` is the sample's number within it. In training it counts on
    from step to step, so `data[draw.index % len(data)]` walks through a whole data set. Shem makes the Draws.

        task = shem.Task(loss, sample=lambda draw: {"level": draw.uniform(), "offsets": draw.normal(8)})
    """

    def __init__(self, key: Any, index: Any, split: str = "test", calls: int = 0, *, first: Any = 0) -> None:
        self._key = (key[0], key[1])
        self.position, self._first = index, first  # the position in its batch decides a sample's random numbers
        self._ledger = _Ledger(calls, {})
        self._passed = self._ledger.depth
        self.split = split

    @property
    def index(self) -> Any:
        return (self._first + self.position) & (2**31 - 1)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        # With the count among the static parts, `jax.jit` traces again after each draw.
        return (self._key, self.position, self._first), (self.split, self._ledger, self._ledger.calls)

    @classmethod
    def tree_unflatten(cls, static: tuple, leaves: tuple) -> "Draw":
        draw = cls(leaves[0], leaves[1], static[0], first=leaves[2])
        draw._ledger = static[1]
        return draw

    def fork(self, label: str | ArrayLike) -> "Draw":
        """An independent source, the same whenever `label` (a name or an integer) is."""
        number = self._ledger.number(label) if isinstance(label, str) else jnp.asarray(label, jnp.uint32)
        # Threefry's streams are independent for any two keys, so keys need only differ.
        first, second = map(jnp.asarray, self._key)
        key = (second ^ (jnp.asarray(number) * np.uint32(0x9E3779B9)), first * np.uint32(0x85EBCA6B) + second)
        fork = Draw(key, self.position, self.split, first=self._first)
        fork._ledger.names = self._ledger.names
        return fork

    def bits(self, shape: Shape = ()) -> Array:
        """Uniform 32-bit words."""
        repeated_draws.check_fresh(self._ledger.depth, self._passed, (*self._key, self.position))
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        self._ledger.calls += 1
        key = self.fork(f"call {self._ledger.calls}")._key
        element = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
        return _threefry(key, jnp.broadcast_to(jnp.asarray(self.position, jnp.uint32), shape), element)

    def key(self) -> Array:
        """A key for `jax.random`, for any distribution that is not offered here."""
        return jax.random.wrap_key_data(self.bits(2), impl="threefry2x32")

    def _signed(self, shape: Shape) -> Array:
        """Uniform in the open interval (-1, 1). Exact in float32, so both precisions see the same chips."""
        odd = (lax.bitcast_convert_type(self.bits(shape), jnp.int32) >> 7) | 1
        return lax.optimization_barrier(odd.astype(float) * 2.0**-24)

    def uniform(self, shape: Shape = (), low: float | Array = 0.0, high: float | Array = 1.0) -> Array:
        """Uniform between `low` and `high`."""
        return (low + high) / 2 + self._signed(shape) * ((high - low) / 2)

    def normal(self, shape: Shape = ()) -> Array:
        """Standard normal; the tails end at 5.4 standard deviations."""
        return lax.optimization_barrier(math.sqrt(2) * lax.erf_inv(self._signed(shape)))

    def gumbel(self, shape: Shape = ()) -> Array:
        """Standard Gumbel."""
        return -jnp.log(-jnp.log(jnp.abs(self._signed(shape))))

    def integers(self, count: int, shape: Shape = ()) -> Array:
        """Whole numbers, each equally likely, from 0 to `count` - 1."""
        return (self.bits(shape) % np.uint32(count)).astype(jnp.int32)
