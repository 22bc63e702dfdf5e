"""Lower and compile the loop in which each device runs its chunks."""

import contextlib
import functools
import gc
import hashlib
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled, Lowered
from jaxtyping import Array, PyTree

from shem.engines.ode.compiled.packing import Packing
from shem.jaxpr.interpreter import evaluate
from shem.jaxpr.traced import nested_operations

CompilerOptions = dict[str, Any]

CHUNKS_PER_CALL = 16  # on each device

_LARGE_CONSTANT = 4096  # elements; more are passed as an argument, to keep data out of the compiled code
_KEPT_PROGRAMS = 12
_FUSED_PARTS = 8  # a concatenation of more is not fused with what computes them
# XLA's CPU back end recomputes a fused value for each of its readers. Barriers stop that, but the first of these
# passes would remove them, and the second cannot handle them.
_CPU_OPTIONS: CompilerOptions = {"xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting"}
# Do not add xla_cpu_use_fusion_emitters=false. It halves the time to compile, but has made a bounded loop run forever.
# The adaptive loop is hundreds of small kernels. They compile sooner and run no slower at LLVM's first level.
_ADAPTIVE_OPTIONS: CompilerOptions = {"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 512}


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Pause the garbage collector, which would spend a tenth of the time of tracing on objects that stay in use."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class ProgramCache(OrderedDict[tuple, Compiled]):
    """The programs that were used last, so that jobs of a sweep that lower to the same text share one."""

    def compile(self, lowered: Lowered, mesh: Mesh, options: CompilerOptions | None) -> Compiled:
        key = (hashlib.sha256(lowered.as_text().encode()).digest(), lowered.in_tree, lowered.out_tree, mesh)
        self[key] = program = self.pop(key, None) or lowered.compile(options)
        while len(self) > _KEPT_PROGRAMS:
            self.popitem(last=False)
        return program


class Executable:
    """`function(shared, index, weight)`, in a loop over chunks on each device of the `mesh`.

    `chunk` has the shapes of one chunk's index and weight. Making an executable traces and lowers the function.
    `compile` comes next, and may run in another thread.
    """

    @_without_collection()
    def __init__(self, function: Callable[..., PyTree], shared: PyTree, chunk: PyTree, mesh: Mesh) -> None:
        self._mesh = mesh
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(shared, *chunk)
        large = {i: np.asarray(value) for i, value in enumerate(traced.consts) if np.size(value) > _LARGE_CONSTANT}
        whole, split = PartitionSpec(), PartitionSpec("devices")
        self._constants = jax.device_put(large, NamedSharding(mesh, whole))

        results, self._structure = jax.tree.flatten(shapes)
        self._arguments, self._results = Packing(jax.tree.leaves(shared)), Packing(results, _FUSED_PARTS)
        packs = jax.eval_shape(functools.partial(self._results.pack, jnp), results)

        def on_device(large: dict, packed: list, index: PyTree, weight: PyTree, chunks: Array) -> list:
            constants = [large.get(i, value) for i, value in enumerate(traced.consts)]
            arguments = self._arguments.unpack(packed)

            def run_chunk(number: Array, results: list) -> list:
                own = [leaf[0, number] for leaf in jax.tree.leaves((index, weight))]
                found = self._results.pack(jnp, evaluate(traced, constants, *arguments, *own))
                return [
                    lax.dynamic_update_slice_in_dim(old, new[None, None], number, 1, allow_negative_indices=False)
                    for old, new in zip(results, found, strict=True)
                ]

            empty = [jnp.zeros((1, CHUNKS_PER_CALL, *leaf.shape), leaf.dtype) for leaf in packs]
            return lax.fori_loop(0, chunks[0], run_chunk, empty)

        specs = (whole, whole, split, split, split)
        sharded = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
        dealt = jax.tree.map(lambda leaf: leaf.update(shape=(mesh.size, CHUNKS_PER_CALL, *leaf.shape)), chunk)
        self._lowered = jax.jit(sharded, in_shardings=tuple(NamedSharding(mesh, spec) for spec in specs)).lower(
            self._constants,
            self._arguments.pack(np, jax.tree.leaves(shared)),
            *dealt,
            jax.ShapeDtypeStruct((mesh.size,), np.int32),
        )
        self._calls_back = any("callback" in each.name or each.has_effects for each in nested_operations(traced))

    def compile(self, cache: ProgramCache, uses_adaptive_loop: bool) -> Self:
        """Compile the program, or take it from the `cache`."""
        options = None
        if self._mesh.devices.flat[0].platform == "cpu":
            options = _CPU_OPTIONS | (_ADAPTIVE_OPTIONS if uses_adaptive_loop else {})
        if self._calls_back:  # a program's text does not say which Python function a callback calls
            self._compiled = self._lowered.compile(options)
        else:
            self._compiled = cache.compile(self._lowered, self._mesh, options)
        del self._lowered
        return self

    def __call__(self, shared: PyTree, index: PyTree, weight: PyTree, counts: np.ndarray) -> PyTree:
        """Run so many `counts` of chunks on each device.

        The index, the weight and the results have the axes [devices, chunks, ...]. Large results stay on the devices.
        """
        packs = self._compiled(
            self._constants, self._arguments.pack(np, jax.tree.leaves(shared)), index, weight, counts
        )
        return jax.tree.unflatten(self._structure, self._results.unpack(packs, np.asarray))

    def memory(self) -> int:
        """Return the bytes that the compiled program takes on one device."""
        usage = self._compiled.memory_analysis()
        return 0 if usage is None else usage.temp_size_in_bytes + usage.output_size_in_bytes
