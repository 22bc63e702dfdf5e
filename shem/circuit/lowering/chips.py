"""Lower what decides one sample: its parameters and its inputs."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from shem.circuit.description import Goals, InputSpec, ParameterSpec
from shem.circuit.entry import Entry
from shem.circuit.expressions.arrays import Value
from shem.circuit.expressions.jax_values import number
from shem.circuit.expressions.tree import Constant, Expression, Shape, names
from shem.model.draws import Draw
from shem.model.parameters.devices import aging, stuck, trim
from shem.model.parameters.nodes import Parameter, derived, mismatch
from shem.model.parameters.trainables import AnalogTrainable, DiscreteTrainable

_LARGE_CONSTANT = 4096  # elements


def lower_parameters(specs: Mapping[str, ParameterSpec], goals: Goals, file: str) -> dict[str, Parameter]:
    """Return the parameters as a system takes them.

    A large constant array is left out. It stands in the expressions themselves, so that chips share one copy.
    """
    changed = {name for corner in goals.corners.values() for name in corner} | goals.stimuli
    parameters: dict[str, Parameter] = {}
    for name, spec in specs.items():
        constant = isinstance(spec.value, Constant) and not spec.flawed and name not in changed
        if constant and np.prod(spec.shape) > _LARGE_CONSTANT:
            continue
        with Entry(None, file, f"parameters.{name}").blamed():
            parameters[name] = _with_nonidealities(_nominal(spec, parameters, name in changed), spec, parameters)
    return parameters


def _formula(expression: Expression, shape: Shape, known: Mapping[str, Parameter]) -> Parameter:
    if isinstance(expression, float | Constant):
        value = expression.array if isinstance(expression, Constant) else expression
        return np.broadcast_to(value, shape) if shape else value
    used = sorted(names(expression))

    def compute(*values: Array) -> Array:
        return jnp.broadcast_to(number(expression, dict(zip(used, values, strict=True))), shape)

    return derived(compute, *(known[name] for name in used))


def _nominal(spec: ParameterSpec, known: Mapping[str, Parameter], changed: bool) -> Parameter:
    """Return a parameter without its non-idealities. A `changed` one is set by a corner, or is a stimulus."""
    if spec.value is not None:
        value = _formula(spec.value, spec.shape, known)
        # What is derived from a value follows its changes only if it is a node, and a plain number is none.
        return derived(jnp.asarray, value) if changed else value
    if spec.trim is not None and spec.levels is not None:
        return trim(spec.levels, by=spec.trim)
    init: Value = spec.init.draw if isinstance(spec.init, InputSpec) else spec.init
    if spec.levels is None:
        return AnalogTrainable(init, spec.bounds or (), spec.scale, step=spec.step, rate=spec.rate)
    return DiscreteTrainable(spec.levels, init, shape=spec.shape, method=spec.method, rate=spec.rate)


def _with_nonidealities(parameter: Parameter, spec: ParameterSpec, known: Mapping[str, Parameter]) -> Parameter:
    if spec.mismatch is not None:
        area = spec.mismatch.get("area")
        if area is not None:  # a plain name shows its bounds to the check that the area stays above 0
            area = known[area] if isinstance(area, str) else _formula(area, spec.shape, known)
        parameter = mismatch(parameter, **{**spec.mismatch, "area": area})
    parameter = parameter if spec.aging is None else aging(parameter, **spec.aging)
    return parameter if spec.stuck is None else stuck(parameter, **spec.stuck)


def sampler(inputs: Mapping[str, InputSpec]) -> Callable[[Draw], dict[str, Array]]:
    """Return the function that draws a sample's inputs."""
    return lambda draw: {name: _drawn(spec, draw.fork(name)) for name, spec in inputs.items()}


def _drawn(spec: InputSpec, draw: Draw) -> Array:
    if spec.distribution == "choice":
        picked = jnp.asarray(spec.values)[draw.integers(len(spec.values), () if spec.picks_rows else spec.shape)]
        return jnp.broadcast_to(picked, spec.shape)
    first, second = spec.values
    if spec.distribution == "uniform":
        return draw.uniform(spec.shape, first, second)
    return first + second * draw.normal(spec.shape)
