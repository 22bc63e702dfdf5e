"""Counter-based random numbers.

Every number is a hash of (key, sample number, position), so it does not depend on chunks, devices or resuming. The
hash is Threefry-2x32, as in `jax.random`, but unrolled so that XLA makes one SIMD loop of it. Barriers keep
XLA from running that loop again for each reader.
"""

import hashlib
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from shem.jaxpr import repeated_draws

Shape = int | tuple[int, ...]
Key = np.ndarray | Array | tuple[ArrayLike, ArrayLike]  # two 32-bit words
Index = int | np.integer | Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def stream_key(seed: int, stream: str, step: int = 0) -> np.ndarray:
    """Return the two key words for one step of one stream, such as "train" or "test"."""
    digest = hashlib.blake2b(f"{seed}/{stream}/{step}".encode(), digest_size=8).digest()
    return np.frombuffer(digest, "<u4").astype(np.uint32)


def _threefry(key: PyTree, x0: Array, x1: Array) -> Array:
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


@dataclass(eq=False)
class _Ledger:
    """What all copies of one source share, so that a copy inside `jax.jit` goes on where the original stood."""

    calls: int
    names: dict[int, str] = field(default_factory=dict)  # by their numbers, for all of a sample's sources
    path: str | None = ""  # the labels of the forks that lead here, or None past one that is computed
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)  # of all of a sample's named draws so far
    depth: int = field(default_factory=repeated_draws.depth)

    def number(self, name: str) -> np.uint32:
        """Return the name's checksum, or the next free number where another name has that."""
        number = zlib.crc32(name.encode())
        while self.names.setdefault(number, name) != name:
            number = (number + 0x9E3779B9) % 2**32
        return np.uint32(number)


@jax.tree_util.register_pytree_node_class
class Draw:
    """The randomness of one Monte Carlo sample. Each call returns fresh, independent numbers.

    Shem makes the Draws, and hands one to a task's `sample`. A `shape` below is a tuple, or the length of a vector.

    Args:
        key: Two 32-bit words, which decide the stream of samples.
        index: The sample's position in its batch, which decides its numbers.
        split: "train", "validation" or "test".
        calls: How many calls to skip.
        first: What is added to the position to give `index`.

    Example:
        >>> import numpy as np, shem
        >>> def sample(draw):
        ...     return {"level": draw.uniform(low=1, high=2), "offsets": 1e-3 * draw.normal(10_000)}
        >>> u = sample(shem.Draw(np.zeros(2, np.uint32), 0))
        >>> print(1 < u["level"] < 2, f"{u['offsets'].std():.3f}")
        True 0.001
    """

    def __init__(self, key: Key, index: Index, split: str = "test", calls: int = 0, *, first: Index = 0) -> None:
        self._key = (key[0], key[1])
        self.position, self._first = index, first  # the position in its batch decides a sample's random numbers
        self._ledger = _Ledger(calls)
        self._normals: dict[str, Array] = {}
        self._passed = self._ledger.depth
        self.split = split

    @property
    def index(self) -> PyTree:
        """The sample's number within its split.

        In training it counts on from step to step, so `data[draw.index % len(data)]` walks through a whole data set.
        """
        return (self._first + self.position) & (2**31 - 1)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        """Split it into arrays and static parts, so that JAX's transformations can take it as an argument."""
        # With the count among the static parts, `jax.jit` traces again after each draw.
        return (self._key, self.position, self._first, self._normals), (self.split, self._ledger, self._ledger.calls)

    @classmethod
    def tree_unflatten(cls, static: tuple, leaves: tuple) -> "Draw":
        """Undo `tree_flatten`."""
        (key, position, first, normals), (split, ledger, _) = leaves, static
        draw = cls(key, position, split, first=first)
        draw._ledger, draw._normals = ledger, normals
        return draw

    def fork(self, label: str | ArrayLike) -> "Draw":
        """Return an independent source, the same whenever `label` (a name or an integer) is."""
        number = self._ledger.number(label) if isinstance(label, str) else jnp.asarray(label, jnp.uint32)
        # Threefry's streams are independent for any two keys, so keys need only differ.
        first, second = map(jnp.asarray, self._key)
        key = (second ^ (jnp.asarray(number) * np.uint32(0x9E3779B9)), first * np.uint32(0x85EBCA6B) + second)
        fork = Draw(key, self.position, self.split, first=self._first)
        ledger = self._ledger
        path = f"{ledger.path}{label}/" if ledger.path is not None and isinstance(label, str | int) else None
        fork._ledger = _Ledger(0, ledger.names, path, ledger.shapes)
        fork._normals = {name: value for name, value in self._normals.items() if path and name.startswith(path)}
        return fork

    def bits(self, shape: Shape = ()) -> Array:
        """Return uniform 32-bit words of this `shape`."""
        repeated_draws.check_fresh(self._ledger.depth, self._passed, (*self._key, self.position))
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        self._ledger.calls += 1
        key = self.fork(f"call {self._ledger.calls}")._key
        element = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
        return _threefry(key, jnp.broadcast_to(jnp.asarray(self.position, jnp.uint32), shape), element)

    def key(self) -> Array:
        """Return a key for `jax.random`, for any distribution that is not offered here."""
        return jax.random.wrap_key_data(self.bits(2), impl="threefry2x32")

    def _signed(self, shape: Shape) -> Array:
        """Return numbers uniform in (-1, 1). They are exact in float32, so both precisions see the same chips."""
        odd = (lax.bitcast_convert_type(self.bits(shape), jnp.int32) >> 7) | 1
        signed = lax.optimization_barrier(odd.astype(float) * 2.0**-24)
        if self._ledger.path is not None:
            self._ledger.shapes[self._latest_name] = signed.shape
        given = self._normals.get(self._latest_name)
        return signed if given is None else lax.erf(given / math.sqrt(2))

    @property
    def _latest_name(self) -> str:
        return f"{self._ledger.path}{self._ledger.calls}"

    def uniform(self, shape: Shape = (), low: float | Array = 0.0, high: float | Array = 1.0) -> Array:
        """Return numbers of this `shape`, uniform between `low` and `high`."""
        return (low + high) / 2 + self._signed(shape) * ((high - low) / 2)

    def normal(self, shape: Shape = ()) -> Array:
        """Return standard normal numbers of this `shape`. The tails end at 5.4 standard deviations."""
        drawn = lax.optimization_barrier(math.sqrt(2) * lax.erf_inv(self._signed(shape)))
        return self._normals.get(self._latest_name, drawn)

    def gumbel(self, shape: Shape = ()) -> Array:
        """Return standard Gumbel numbers of this `shape`."""
        return -jnp.log(-jnp.log(jnp.abs(self._signed(shape))))

    def integers(self, count: int, shape: Shape = ()) -> Array:
        """Return whole numbers of this `shape`, each equally likely, from 0 to `count` - 1."""
        return (self.bits(shape) % np.uint32(count)).astype(jnp.int32)


def give_normals(draw: Draw, normals: Mapping[str, Array]) -> Draw:
    """Make `draw` and its forks take these standard normal values in place of the named draws, and return it.

    A draw's name is the labels of its forks and the number of its call, as in "mismatch/device R/1". A uniform draw
    takes the value of the same rank. Draws of whole numbers, bits and keys have no name.
    """
    draw._normals = dict(normals)
    return draw


def named_draws(draw: Draw) -> dict[str, tuple[int, ...]]:
    """Return the shape of each named draw that `draw` and its forks have made."""
    return dict(draw._ledger.shapes)
