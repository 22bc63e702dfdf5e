"""Turn a parsed circuit file into a System and a Task."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from shem.circuit.corners import corner_times
from shem.circuit.entry import Entry
from shem.circuit.evaluate import evaluate
from shem.circuit.expression import Expression, names
from shem.circuit.spec import OWN_PROCESS, Circuit, InputSpec, ParameterSpec
from shem.model.adc import ADC
from shem.model.draws import Draw, stream_key
from shem.model.noise import Noise, noiseexp
from shem.model.parameters import Parameter, Parameters, derived, mismatch
from shem.model.system import System
from shem.model.task import Task
from shem.model.trainables import AnalogTrainable, DiscreteTrainable

Values = dict[str, Array]


def lower(circuit: Circuit) -> tuple[System, Task]:
    """The state `x` is a vector over the circuit's states. The output is a dictionary of states and signals."""
    parameters: dict[str, Parameter] = {}
    for name, spec in circuit.parameters.items():
        with Entry(None, circuit.file, f"parameters.{name}").blamed():
            parameters[name] = _parameter(spec, parameters)
    adcs = {}
    for name, (bits, (low, high)) in circuit.adcs.items():
        with Entry(None, circuit.file, f"adc.{name}").blamed():
            adcs[name] = ADC(int(bits) if bits.is_integer() else bits, (low, high))  # type: ignore[arg-type]
    corners = corner_times(circuit, _nominal(circuit, parameters))

    def vector(expressions: list[Expression], values: Mapping[str, Any]) -> Array:
        return jnp.stack([jnp.asarray(evaluate(expression, values), float) for expression in expressions])

    def output(t: Array, x: Array, p: Values, u: Values) -> Values:
        values = _values(circuit, t, x, p, u)
        measured = {name: jnp.asarray(values[name], float) for name in (*circuit.states, *circuit.signals)}
        return measured | {name: adc(measured[name]) for name, adc in adcs.items()}

    def loss(y: Values, p: Values, u: Values) -> Array:
        at_one_time = jax.vmap(lambda row: jnp.asarray(evaluate(circuit.loss, p | u | row), float))
        return at_one_time(y | circuit.targets | {"t": circuit.readout}).mean()

    states = circuit.states.values()
    system = System(
        parameters,
        lambda t, x, p, u: vector([state.drift for state in states], _values(circuit, t, x, p, u)),
        lambda p, u: vector([state.initial for state in states], p | u),
        circuit.readout,
        output=output,
        noise=_noise(circuit),
        calculus=circuit.calculus,
        breakpoints=None if corners is None else lambda p, u: corners(p | u),
    )
    return system, Task(
        loss, lambda draw: {name: _draw(spec, draw.fork(name)) for name, spec in circuit.inputs.items()}
    )


def _values(circuit: Circuit, t: Array, x: Array, p: Values, u: Values) -> Values:
    values = p | u | dict(zip(circuit.states, x, strict=True)) | {"t": t}
    for name, signal in circuit.signals.items():
        values[name] = jnp.asarray(evaluate(signal, values))
    return values


def _formula(expression: Expression, known: Mapping[str, Parameter]) -> Parameter:
    if isinstance(expression, float):
        return expression
    if isinstance(expression, str):
        return known[expression]
    used = sorted(names(expression))
    return derived(lambda *values: evaluate(expression, dict(zip(used, values, strict=True))), *map(known.get, used))


def _parameter(spec: ParameterSpec, known: Mapping[str, Parameter]) -> Parameter:
    nominal: Parameter
    if spec.value is not None:
        nominal = _formula(spec.value, known)
        # Another name for a trainable must not take over its name in the design.
        nominal = derived(jnp.asarray, nominal) if isinstance(spec.value, str) else nominal
    elif spec.levels is not None:
        nominal = DiscreteTrainable(spec.levels, spec.init, rate=spec.rate)
    else:
        nominal = AnalogTrainable(spec.init, spec.bounds, spec.scale, rate=spec.rate)  # type: ignore[arg-type]
    if spec.mismatch is None:
        return nominal
    area = spec.mismatch.get("area")
    return mismatch(nominal, **{**spec.mismatch, "area": None if area is None else _formula(area, known)})


def _nominal(circuit: Circuit, parameters: Mapping[str, Parameter]) -> dict[str, Any]:
    """The starting parameters, which must be finite, and the mean inputs."""
    design = {
        name: spec.levels[0] if spec.levels and spec.init is None else spec.init
        for name, spec in circuit.parameters.items()
        if spec.value is None
    }
    values = Parameters(parameters).fabricate(design, None, Draw(stream_key(0, "nominal"), 0))
    for name, value in values.items():
        if not np.isfinite(value):
            raise Entry(None, circuit.file, f"parameters.{name}").error(f"comes to {value} at the starting design.")
    return values | {name: jnp.asarray(spec.mean) for name, spec in circuit.inputs.items()}


def _noise(circuit: Circuit) -> list[Noise]:
    def amplitudes(processes: tuple[str, ...], t: Array, x: Array, p: Values, u: Values) -> Array:
        values = _values(circuit, t, x, p, u)
        sizes = [[state.noise.get(process, 0.0) for process in processes] for state in circuit.states.values()]
        return jnp.array([[evaluate(size, values) for size in row] for row in sizes], float)

    used = {process for state in circuit.states.values() for process in state.noise}
    terms = [noiseexp(lambda *point: amplitudes((OWN_PROCESS,), *point)[:, 0])] if OWN_PROCESS in used else []
    if used - {OWN_PROCESS}:
        with Entry(None, circuit.file, "wiener.correlation").blamed():
            shared = circuit.processes
            terms.append(
                noiseexp(
                    lambda *point: amplitudes(shared, *point), processes=len(shared), correlation=circuit.correlation
                )
            )
    return terms


def _draw(spec: InputSpec, draw: Draw) -> Array:
    if spec.distribution == "choice":
        return jnp.asarray(spec.values)[draw.integers(len(spec.values))]
    first, second = spec.values
    return draw.uniform((), first, second) if spec.distribution == "uniform" else first + second * draw.normal()
