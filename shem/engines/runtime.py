"""The state of the process: precision, devices, hosts and the compilation cache."""

import contextlib
import gc
import os
import time
from pathlib import Path
from types import EllipsisType

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from shem.engines.resources import cores
from shem.engines.resources import memory_limit as memory_limit
from shem.errors import ShemError, check_choice, check_range
from shem.files.cache import compiled_limit, tidy_compiled

_MOST_HOST_DEVICES = 32
_SECONDS_BETWEEN_TIDYING = 60
_device_limit: int | None = None
_next_tidying: float | None = None  # None while `configure` has set no cache


def workers() -> int:
    """Return how many other processes may compute at once."""
    return _device_limit or cores()


def configure(
    precision: str | EllipsisType = ...,
    devices: int | EllipsisType | None = ...,
    cache: str | Path | EllipsisType | None = ...,
) -> None:
    """Set this process's precision, devices and compilation cache.

    What is left out stays as it is: at first JAX's own precision, all devices and no cache. Call it before any JAX
    computation, since the processor can be split into devices only until then.

    Args:
        precision: "float32" or "float64", for all that is computed afterwards.
        devices: How many of this host's devices to use, or None for all. On a CPU each core is a device.
        cache: A folder that keeps compiled programs for later runs, or None for none. They are held to about 1000 MB,
            or to the environment's SHEM_CACHE_MB, and other files in the folder are left alone.

    Example:
        >>> import jax.numpy as jnp
        >>> import shem
        >>> shem.configure("float32")
        >>> print(jnp.asarray(1 + 1e-9) - 1)
        0.0
        >>> shem.configure("float64")
        >>> print(f"{jnp.asarray(1 + 1e-9) - 1:.1e}")
        1.0e-09
    """
    global _device_limit
    if precision is not ...:
        check_choice("precision", precision, ("float32", "float64"))
    if devices is not ...:
        check_range("devices", 1 if devices is None else devices, 1, 1024)
        _device_limit = devices
    _split_processor()
    if precision is not ...:
        _set_precision(precision)
    if cache is not ...:
        _set_cache(None if cache is None else str(cache))


def _set_precision(wanted: str) -> None:
    if wanted != precision():
        jax.config.update("jax_enable_x64", wanted == "float64")
        # JAX remembers a NumPy array in the precision of its first use, for as long as any trace of that use lives.
        jax.clear_caches()
        gc.collect()


def _set_cache(folder: str | None) -> None:
    global _next_tidying
    if folder is not None:
        compiled_limit()  # a wrong one is refused here, since JAX would swallow the error later
    _next_tidying = None if folder is None else time.monotonic()
    settings = jax.config.values
    if folder != (settings["jax_compilation_cache_dir"] if settings["jax_enable_compilation_cache"] else None):
        reset_cache()  # JAX otherwise keeps to what it found at its first compilation
    jax.config.update("jax_enable_compilation_cache", folder is not None)
    if folder is not None:
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _tidy_cache(event: str, **_: str | int) -> None:
    """Tidy the cache just before JAX writes to it: a damaged entry is then replaced, and a warm start pays nothing."""
    global _next_tidying
    if event == "/jax/compilation_cache/cache_misses" and _next_tidying and time.monotonic() >= _next_tidying:
        _next_tidying = time.monotonic() + _SECONDS_BETWEEN_TIDYING
        tidy_compiled(Path(jax.config.values["jax_compilation_cache_dir"]), compiled_limit())


jax.monitoring.register_event_listener(_tidy_cache)


def precision() -> str:
    return "float64" if jax.config.read("jax_enable_x64") else "float32"


def _split_processor() -> None:
    """Make each core a device, unless the user has chosen: XLA runs a loop of small operations on one core."""
    chosen = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen and jax.config.values["jax_num_cpu_devices"] < 0:
        with contextlib.suppress(RuntimeError):  # JAX has started already
            jax.config.update("jax_num_cpu_devices", max(_device_limit or 1, 2, min(cores(), _MOST_HOST_DEVICES)))


def local_devices() -> list[jax.Device]:
    _split_processor()
    available = jax.local_devices()
    if _device_limit is not None and _device_limit > len(available):
        raise ShemError(
            f"devices={_device_limit} asks for more than the {len(available)} that JAX has in this process."
        )
    return available[:_device_limit]


def mesh_devices() -> list[jax.Device]:
    """Return the local devices, and an idle one beside a lone core: XLA's code for one device rounds differently."""
    devices = local_devices()
    return jax.local_devices()[:2] if len(devices) == 1 and devices[0].platform == "cpu" else devices


def join_hosts(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Make this process one of several that share each batch. JAX finds what is None by itself, as under Slurm."""
    if not jax.distributed.is_initialized():
        try:
            jax.distributed.initialize(
                coordinator, processes, process_id, coordinator_bind_address=_bind_address(coordinator)
            )
        except (ValueError, RuntimeError) as error:
            raise ShemError(
                f"The hosts could not join: {error} Check distributed.coordinator, .processes and .process_id."
            ) from None


def _bind_address(coordinator: str | None) -> str | None:
    """Return the address of a coordinator on loopback, which must not listen on every interface as JAX's does."""
    return coordinator if coordinator and coordinator.startswith(("127.", "localhost:", "[::1]:")) else None


def is_first_host() -> bool:
    return jax.process_index() == 0


def on_any_host(flag: bool) -> bool:
    """Return whether `flag` is set on any host. All hosts must ask together."""
    return bool(multihost_utils.process_allgather(np.array(flag)).any()) if jax.process_count() > 1 else flag
