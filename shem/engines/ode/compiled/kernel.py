"""Run a function of one chunk of samples over a whole batch, on all devices of all hosts.

Each device loops over its own chunks, so memory is bounded by the chunk. The chunks' sums meet on the host, in one
order for any number of devices. (XLA's CPU back end aborts a collective operation if one device waits long.)
"""

import functools
import math
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import PyTree

from shem import notices
from shem.engines.ode.compiled.executable import CHUNKS_PER_CALL, Executable, ProgramCache
from shem.engines.runtime import local_devices, memory_limit, mesh_devices
from shem.errors import ShemError

ChunkFunction = Callable[[PyTree, PyTree, PyTree], tuple[PyTree, PyTree]]
Selection = Callable[[PyTree], PyTree]

_programs = ProgramCache()


def device_count() -> int:
    """Return the number of devices in use, on all hosts."""
    return len(local_devices()) * jax.process_count()


def _add_in_order(total: np.ndarray, chunks: np.ndarray) -> np.ndarray:
    return functools.reduce(np.add, chunks.astype(np.float64), total)


def _in_lane_type(values: np.ndarray) -> np.ndarray:
    kinds: dict[str, DTypeLike] = {"f": jnp.result_type(float), "b": bool}
    return values.astype(kinds.get(values.dtype.kind, np.int32), copy=False)


def _in_precision(leaf: ArrayLike) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _typed(shared: PyTree, index: PyTree, weight: PyTree) -> tuple[PyTree, PyTree, PyTree]:
    weight = np.ones(len(jax.tree.leaves(index)[0])) if weight is None else weight
    shared = jax.tree.map(_in_precision, shared)
    return shared, *jax.tree.map(_in_lane_type, (index, weight))


class Kernel:
    """A function of one chunk, which is compiled on first use and runs over batches of any size.

    `function(shared, index, weight)` takes `width` samples, by number, and returns a pair: results for each sample,
    with the samples on the last axis, and a sum over the samples. Padding has weight 0, and must add nothing to the
    sum. The index and the weight may each be a tree of arrays, which have one element for each sample. The `purpose`
    is shown while it compiles, and `uses_adaptive_loop` chooses the compiler's options.
    """

    def __init__(
        self, function: ChunkFunction, width: int, purpose: str = "the simulation", uses_adaptive_loop: bool = False
    ) -> None:
        self._function, self.width, self._purpose = function, width, purpose
        self._uses_adaptive_loop = uses_adaptive_loop
        self._program: Executable | None = None
        self._compiling: Future[Executable] | None = None
        self._mesh, self._busy = Mesh(np.array(mesh_devices()), "devices"), len(local_devices())

    def compile_ahead(self, shared: PyTree, index: PyTree, weight: PyTree = None) -> None:
        """Begin to compile on another core, for a later call with arguments like these."""
        if self._program is None and self._compiling is None:
            pool = ThreadPoolExecutor(1)
            self._compiling = pool.submit(self._lower(*_typed(shared, index, weight)))
            pool.shutdown(wait=False)

    def __call__(
        self, shared: PyTree, index: PyTree, weight: PyTree = None, keep: Selection = lambda each: each
    ) -> tuple[PyTree, PyTree]:
        """Return the results for each sample, with samples on the last axis, and the sum over all chunks in float64.

        `keep` picks the results for each sample that are wanted.
        """
        count = len(jax.tree.leaves(index)[0])
        shared, index, weight = _typed(shared, index, weight)
        if self._program is None:
            self._program = self._compiling.result() if self._compiling else self._lower(shared, index, weight)()
            if self._mesh.devices.flat[0].platform == "cpu":
                check_memory(self.memory() * self._busy)
        block = self._busy * jax.process_count() * CHUNKS_PER_CALL * self.width
        each, total = [], None
        for first in range(0, count, block):
            samples, weights = jax.tree.map(itemgetter(slice(first, first + block)), (index, weight))
            part, sums = self._run_block(functools.partial(self._program, shared), samples, weights, keep)
            each.append(part)
            total = jax.tree.map(_add_in_order, total or jax.tree.map(lambda leaf: 0.0, sums), sums)
        return jax.tree.map(lambda *parts: np.concatenate(parts, -1), *each), total

    def _run_block(self, program: Callable, index: PyTree, weight: PyTree, keep: Selection) -> tuple[PyTree, PyTree]:
        """Deal chunks to the devices in turn, and return the results for each sample and the sum of each chunk."""
        devices, count = self._busy * jax.process_count(), len(jax.tree.leaves(index)[0])
        slots = CHUNKS_PER_CALL * devices
        mine = jax.process_index() * self._busy + np.arange(self._mesh.size) % self._busy

        def deal(values: np.ndarray, padding: float) -> np.ndarray:
            padded = np.full(slots * self.width, padding, values.dtype)
            padded[:count] = values
            return padded.reshape(CHUNKS_PER_CALL, devices, self.width).swapaxes(0, 1)[mine]

        chunks = (math.ceil(count / self.width) + devices - 1 - np.arange(devices, dtype=np.int32)) // devices
        counts = chunks[mine] * (np.arange(self._mesh.size) < self._busy)
        dealt = jax.tree.map(lambda leaf: deal(leaf, leaf[0]), index), jax.tree.map(lambda leaf: deal(leaf, 0), weight)
        each, sums = program(*dealt, counts)
        each, sums = jax.tree.map(lambda leaf: leaf[: self._busy], jax.device_get((keep(each), sums)))
        if jax.process_count() > 1:
            each, sums = multihost_utils.process_allgather((each, sums), tiled=True)

        def collect(leaf: np.ndarray) -> np.ndarray:
            return np.moveaxis(leaf, (1, 0), (-3, -2)).reshape(*leaf.shape[2:-1], slots * self.width)[..., :count]

        def by_chunk(leaf: np.ndarray) -> np.ndarray:
            return leaf.swapaxes(0, 1).reshape(slots, *leaf.shape[2:])[: chunks.sum()]

        return jax.tree.map(collect, each), jax.tree.map(by_chunk, sums)

    def _lower(self, shared: PyTree, index: PyTree, weight: PyTree) -> Callable[[], Executable]:
        """Trace the function, and return the call that compiles it."""
        notices.note(f"compiling {self._purpose}")
        chunk = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((self.width,), leaf.dtype), (index, weight))
        executable = Executable(self._function, shared, chunk, self._mesh)
        return functools.partial(executable.compile, _programs, self._uses_adaptive_loop)

    def memory(self) -> int:
        """Return the bytes that the program takes on one device, once it has been called."""
        assert self._program is not None
        return self._program.memory()


def check_memory(needed: int) -> None:
    """Refuse a simulation that needs more than four fifths of the memory, in bytes."""
    total, holder = memory_limit()
    if needed > 0.8 * total:
        raise ShemError(
            f"This simulation needs about {needed / 1e9:,.1f} GB of memory, but {holder} has {total / 1e9:,.1f} GB. "
            "Use gradient=checkpoint, a smaller chunk, fewer solver.steps or a smaller model."
        )
