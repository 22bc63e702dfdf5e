"""Run a function of one chunk of samples over a whole batch, on all devices of all hosts.

Each device loops over its own chunks, so memory is bounded by the chunk. The chunks' sums meet on the host, in one
order for any number of devices. (XLA's CPU back end aborts a collective operation if one device waits long.)
"""

import contextlib
import functools
import gc
import hashlib
import math
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from shem import notices
from shem.engines.ode.compiled.packing import Packing
from shem.engines.runtime import local_devices, memory_limit, mesh_devices
from shem.errors import ShemError
from shem.jaxpr.traced import equations

ChunkFunction = Callable[[Any, Any, Any], tuple[PyTree, PyTree]]
Selection = Callable[[PyTree], PyTree]
Options = dict[str, Any]

_CHUNKS_PER_CALL = 16
_LARGE_CONSTANT = 4096  # elements; more are passed as an argument, to keep data out of the compiled code
_KEPT_PROGRAMS = 12
_FUSED_PARTS = 8  # a concatenation of more is not fused with what computes them
# XLA's CPU back end recomputes a fused value for each of its readers. Barriers stop that, but the first of these
# passes would remove them, and the second cannot handle them.
_CPU_OPTIONS: Options = {"xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting"}
# Do not add xla_cpu_use_fusion_emitters=false. It halves the time to compile, but has made a bounded loop run forever.
# The stepping engine is hundreds of small kernels. They compile sooner and run no slower at LLVM's first level.
_STEPPING_OPTIONS: Options = {"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 512}
_programs: OrderedDict[tuple, Any] = OrderedDict()


def device_count() -> int:
    return len(local_devices()) * jax.process_count()


def _add_in_order(total: Any, chunks: np.ndarray) -> np.ndarray:
    return functools.reduce(np.add, chunks.astype(np.float64), total)


def _in_lane_type(values: np.ndarray) -> np.ndarray:
    kinds: dict[str, Any] = {"f": jnp.result_type(float), "b": bool}
    return values.astype(kinds.get(values.dtype.kind, np.int32), copy=False)


def _in_precision(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _typed(shared: Any, index: PyTree, weight: PyTree) -> tuple[Any, PyTree, PyTree]:
    weight = np.ones(len(jax.tree.leaves(index)[0])) if weight is None else weight
    shared = jax.tree.map(_in_precision, shared)
    return shared, *jax.tree.map(_in_lane_type, (index, weight))


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes millions of objects that stay in use, and a tenth of its time would go to scanning them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Kernel:
    """`function(shared, index, weight)` takes `width` samples, by number, and returns (for each sample, their sum).

    The first result has the samples on its last axis. Padding has weight 0, and must add nothing to the second.
    The index and the weight may each be a tree of arrays, which have one element for each sample. A function
    that `uses_adaptive_loop` runs the stepping engine.
    """

    def __init__(
        self, function: ChunkFunction, width: int, purpose: str = "the simulation", uses_adaptive_loop: bool = False
    ) -> None:
        self._options = _CPU_OPTIONS | (_STEPPING_OPTIONS if uses_adaptive_loop else {})
        self._function, self.width, self._purpose = function, width, purpose
        self._program: Any = None
        self._compiling: Future | None = None
        self._mesh, self._busy = Mesh(np.array(mesh_devices()), "devices"), len(local_devices())

    def compile_ahead(self, shared: Any, index: PyTree, weight: PyTree = None) -> None:
        """Begin to compile on another core, for a later call with arguments like these."""
        if self._program is None and self._compiling is None:
            pool = ThreadPoolExecutor(1)
            self._compiling = pool.submit(self._lower(*_typed(shared, index, weight)))
            pool.shutdown(wait=False)

    def __call__(
        self, shared: Any, index: PyTree, weight: PyTree = None, keep: Selection = lambda each: each
    ) -> tuple[PyTree, PyTree]:
        """The results for each sample, with the samples on the last axis, and the sum over all chunks in float64.

        `keep` picks the results for each sample that are wanted.
        """
        count = len(jax.tree.leaves(index)[0])
        shared, index, weight = _typed(shared, index, weight)
        if self._program is None:
            self._program = self._compiling.result() if self._compiling else self._lower(shared, index, weight)()
            if self._mesh.devices.flat[0].platform == "cpu":
                check_memory(self.memory() * self._busy)
        block = self._busy * jax.process_count() * _CHUNKS_PER_CALL * self.width
        each, total = [], None
        for first in range(0, count, block):
            samples, weights = jax.tree.map(itemgetter(slice(first, first + block)), (index, weight))
            part, sums = self._block(shared, samples, weights, keep)
            each.append(part)
            total = jax.tree.map(_add_in_order, total or jax.tree.map(lambda leaf: 0.0, sums), sums)
        return jax.tree.map(lambda *parts: np.concatenate(parts, -1), *each), total

    def _execute(self, shared: Any, *dealt: Any) -> tuple[PyTree, PyTree]:
        """Large results are still on the devices."""
        packs = self._program(self._constants, self._arguments.pack(np, jax.tree.leaves(shared)), *dealt)
        return jax.tree.unflatten(self._structure, self._results.unpack(packs, np.asarray))

    def _block(self, shared: Any, index: PyTree, weight: PyTree, keep: Selection) -> tuple[PyTree, PyTree]:
        """Chunks are dealt to the devices in turn."""
        devices, count = self._busy * jax.process_count(), len(jax.tree.leaves(index)[0])
        slots = _CHUNKS_PER_CALL * devices
        mine = jax.process_index() * self._busy + np.arange(self._mesh.size) % self._busy

        def deal(values: np.ndarray, padding: Any) -> np.ndarray:
            padded = np.full(slots * self.width, padding, values.dtype)
            padded[:count] = values
            return padded.reshape(_CHUNKS_PER_CALL, devices, self.width).swapaxes(0, 1)[mine]

        chunks = (math.ceil(count / self.width) + devices - 1 - np.arange(devices, dtype=np.int32)) // devices
        counts = chunks[mine] * (np.arange(self._mesh.size) < self._busy)
        dealt = jax.tree.map(lambda leaf: deal(leaf, leaf[0]), index), jax.tree.map(lambda leaf: deal(leaf, 0), weight)
        each, sums = self._execute(shared, *dealt, counts)
        each, sums = jax.tree.map(lambda leaf: leaf[: self._busy], jax.device_get((keep(each), sums)))
        if jax.process_count() > 1:
            each, sums = multihost_utils.process_allgather((each, sums), tiled=True)

        def collect(leaf: np.ndarray) -> np.ndarray:
            return np.moveaxis(leaf, (1, 0), (-3, -2)).reshape(*leaf.shape[2:-1], slots * self.width)[..., :count]

        def by_chunk(leaf: np.ndarray) -> np.ndarray:
            return leaf.swapaxes(0, 1).reshape(slots, *leaf.shape[2:])[: chunks.sum()]

        return jax.tree.map(collect, each), jax.tree.map(by_chunk, sums)

    @_without_collection()
    def _lower(self, shared: Any, index: PyTree, weight: PyTree) -> Callable[[], Any]:
        """Trace the function. What this returns compiles it."""
        notices.note(f"compiling {self._purpose}")
        lane = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((self.width,), leaf.dtype), (index, weight))
        traced, shapes = jax.make_jaxpr(self._function, return_shape=True)(shared, *lane)
        large = {i: np.asarray(value) for i, value in enumerate(traced.consts) if np.size(value) > _LARGE_CONSTANT}
        whole, split = PartitionSpec(), PartitionSpec("devices")
        self._constants = jax.device_put(large, NamedSharding(self._mesh, whole))

        results, self._structure = jax.tree.flatten(shapes)
        self._arguments, self._results = Packing(jax.tree.leaves(shared)), Packing(results, _FUSED_PARTS)
        packs = jax.eval_shape(functools.partial(self._results.pack, jnp), results)

        def on_device(large: dict, packed: list, index: PyTree, weight: PyTree, chunks: Array) -> list:
            constants = [large.get(i, value) for i, value in enumerate(traced.consts)]
            arguments = self._arguments.unpack(packed)

            def chunk(number: Array, results: list) -> list:
                own = [leaf[0, number] for leaf in jax.tree.leaves((index, weight))]
                found = self._results.pack(jnp, jax.core.eval_jaxpr(traced.jaxpr, constants, *arguments, *own))
                return [
                    lax.dynamic_update_slice_in_dim(old, new[None, None], number, 1, allow_negative_indices=False)
                    for old, new in zip(results, found, strict=True)
                ]

            empty = [jnp.zeros((1, _CHUNKS_PER_CALL, *leaf.shape), leaf.dtype) for leaf in packs]
            return lax.fori_loop(0, chunks[0], chunk, empty)

        specs = (whole, whole, split, split, split)
        sharded = jax.shard_map(on_device, mesh=self._mesh, in_specs=specs, out_specs=split, check_vma=False)
        dealt = jax.tree.map(lambda leaf: leaf.update(shape=(self._mesh.size, _CHUNKS_PER_CALL, self.width)), lane)
        lowered = jax.jit(sharded, in_shardings=tuple(NamedSharding(self._mesh, spec) for spec in specs)).lower(
            self._constants,
            self._arguments.pack(np, jax.tree.leaves(shared)),
            *dealt,
            jax.ShapeDtypeStruct((self._mesh.size,), np.int32),
        )
        on_cpu = self._mesh.devices.flat[0].platform == "cpu"
        options = self._options if on_cpu else None
        # A program's text does not say which Python function a callback calls.
        calls_back = any("callback" in each.primitive.name or each.effects for each in equations(traced.jaxpr))
        return lambda: lowered.compile(options) if calls_back else _shared_program(lowered, self._mesh, options)

    def memory(self) -> int:
        """The bytes that the compiled program takes on one device."""
        usage = self._program.memory_analysis()
        return 0 if usage is None else usage.temp_size_in_bytes + usage.output_size_in_bytes


def _shared_program(lowered: Any, mesh: Mesh, options: Any) -> Any:
    """Jobs of a sweep that lower to the same text share one program."""
    key = (hashlib.sha256(lowered.as_text().encode()).digest(), lowered.in_tree, lowered.out_tree, mesh)
    _programs[key] = program = _programs.pop(key, None) or lowered.compile(options)
    while len(_programs) > _KEPT_PROGRAMS:
        _programs.popitem(last=False)
    return program


def check_memory(needed: int) -> None:
    total, holder = memory_limit()
    if needed > 0.8 * total:
        raise ShemError(
            f"This simulation needs about {needed / 1e9:,.1f} GB of memory, but {holder} has {total / 1e9:,.1f} GB. "
            "Use gradient=checkpoint, a smaller chunk, fewer solver.steps or a smaller model."
        )
