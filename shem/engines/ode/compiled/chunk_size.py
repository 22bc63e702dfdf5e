"""How many simulations run side by side."""

import math

from shem.engines import runtime
from shem.engines.ode.compiled.integrator import Integrator
from shem.engines.ode.compiled.kernel import check_memory, device_count
from shem.engines.ode.equations.dynamics import Dynamics
from shem.engines.ode.linalg.dense import SMALL

CACHE_NUMBERS = 2**17  # a chunk of about this many numbers stays in a core's cache
_CPU_NUMBERS = 2**26  # and none should hold more than this
_ACCELERATOR_NUMBERS = 2**28
_FEWEST_CHUNKS = 16  # so that a batch can be shared among that many cores
_CPU_LANES = 32  # fewer leave SIMD registers idle
_ADAPTIVE_LANES = 64  # a step of a small circuit costs little more for these than for one
_WIDEST = 4  # times as many, with corners
_LAPACK_LANES = 8  # LAPACK takes one chip at a time, so more lanes only wait for the slowest
_IMPLICIT_NUMBERS = 2048  # states times lanes, at which the stiff solver's many arrays still fit the cache


def _lanes(numbers: int, samples: int | None) -> int:
    """How many simulations to run side by side, if each holds this many numbers.

    On a CPU it does not depend on the number of devices, so neither does the rounding of any result.
    """
    if runtime.local_devices()[0].platform != "cpu":
        return max(1, min(_ACCELERATOR_NUMBERS // numbers, math.ceil(samples / device_count()) if samples else 2**16))
    cached = CACHE_NUMBERS // numbers
    shared = cached if samples is None else min(cached, samples // _FEWEST_CHUNKS)
    whole_registers = max(1, shared // _CPU_LANES) * _CPU_LANES
    return max(1, min(whole_registers, _CPU_NUMBERS // numbers, samples or whole_registers))


def _implicit_lanes(dynamics: Dynamics) -> int:
    if dynamics.jacobian.core > SMALL:
        return _LAPACK_LANES
    return _LAPACK_LANES * max(1, _IMPLICIT_NUMBERS // dynamics.count // _LAPACK_LANES)


def lanes_for(
    integrator: Integrator, samples: int | None, most: int | None, chosen: int | None, corners: int = 1
) -> int:
    """For this many `samples`, of which at `most` so many differ, unless the user has `chosen`."""
    solver = integrator.solver
    numbers = integrator.footprint() if solver.stepping else 1
    lanes = _lanes(numbers, samples)
    if integrator.uses_adaptive_loop and runtime.local_devices()[0].platform == "cpu":
        # The same for any number of samples, so that the pilots, the validation and the test share a program.
        # Corners multiply the simulations, so wider chunks still leave as many to share among the cores.
        lanes = min(_lanes(numbers, None), _ADAPTIVE_LANES * min(corners, _WIDEST))
        if solver.method.implicit:
            lanes = min(lanes, _implicit_lanes(integrator.dynamics))
    lanes = chosen or min(lanes, most or lanes)
    check_memory(4 * numbers * lanes)
    return lanes
