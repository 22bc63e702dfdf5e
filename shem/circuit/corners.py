"""The times at which a circuit's sources have corners."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from shem.circuit.evaluate import evaluate
from shem.circuit.expression import Call, names, sources
from shem.circuit.spec import Circuit
from shem.errors import ShemError

MAX_PERIODS = 10_000
_PERIOD_ROOM = 4  # how much shorter than at the start a period that is no plain number may become


def _timing(source: Call) -> tuple:
    return source.arguments[::2] if source.function == "pwl" else source.arguments[2:]


def corner_times(circuit: Circuit, nominal: Mapping[str, Any]) -> Callable[[Mapping[str, Any]], Array] | None:
    """A function of one sample's parameters and inputs, whose `nominal` values must make sense."""
    expressions = {f"signals.{name}": signal for name, signal in circuit.signals.items()}
    for name, state in circuit.states.items():
        expressions |= {f"states.{name}.noise.{process}".rstrip("."): size for process, size in state.noise.items()}
        expressions[f"states.{name}.drift"] = state.drift
    periods = {
        source: _periods(source, nominal, circuit.readout[-1], f"{circuit.file}: {key}")
        for key, expression in expressions.items()
        for source in sources(expression)
    }

    def corners(values: Mapping[str, Any]) -> Array:
        found = []
        for source, count in periods.items():
            times = jnp.array([evaluate(argument, values) for argument in _timing(source)])
            if source.function == "pulse":
                delay, rise, fall, width = times[:4]
                times = delay + jnp.cumsum(jnp.array([0, rise, width, fall])) + jnp.arange(count)[:, None] * times[-1]
            found.append(times.ravel())
        return jnp.concatenate(found)

    return corners if periods else None


def _periods(source: Call, nominal: Mapping[str, Any], span: float, where: str) -> int:
    for name in sorted({name for argument in _timing(source) for name in names(argument)} - nominal.keys()):
        raise ShemError(f"{where}: the times of {source.function} may use only parameters and inputs, not '{name}'.")
    times = np.array([evaluate(argument, nominal) for argument in _timing(source)], np.float64)
    if source.function == "pwl":
        if not (np.diff(times) >= 0).all():
            raise ShemError(f"{where}: the times of pwl(t0, v0, t1, v1, …) must rise, but they are {times.tolist()}.")
        return 1
    if not ((times[1:4] >= 0).all() and (times[4:] > 0).all() and np.isfinite(times).all()):
        raise ShemError(f"{where}: a pulse's rise, fall and width cannot be negative, and its period must be above 0.")
    if len(times) == 4:
        return 1
    count = max(span - times[0], 0) / times[4]
    if count > MAX_PERIODS:
        raise ShemError(f"{where}: the pulse repeats {count:.3g} times, past the limit of {MAX_PERIODS:,}.")
    return math.ceil(count * (1 if isinstance(source.arguments[-1], float) else _PERIOD_ROOM)) + 1
