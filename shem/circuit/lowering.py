"""Turn a parsed circuit file into a System and a Task."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from shem.circuit.entry import Entry
from shem.circuit.evaluate import evaluate, number, truth
from shem.circuit.expression import Expression, names
from shem.circuit.spec import OWN_PROCESS, Circuit, EventSpec, InputSpec, ParameterSpec
from shem.circuit.timing import check_timing
from shem.model.adc import ADC
from shem.model.draws import Draw, stream_key
from shem.model.events import Event
from shem.model.noise import Noise, noiseexp
from shem.model.parameters import Parameter, Parameters, derived, mismatch
from shem.model.system import System
from shem.model.task import Task
from shem.model.trainables import AnalogTrainable, DiscreteTrainable

Values = dict[str, Array]


def lower(circuit: Circuit) -> tuple[System, Task]:
    """The state `x` is a dictionary, in the file's order. The output is a dictionary of states and signals."""
    parameters: dict[str, Parameter] = {}
    for name, spec in circuit.parameters.items():
        with Entry(None, circuit.file, f"parameters.{name}").blamed():
            parameters[name] = _parameter(spec, parameters)
    adcs = {}
    for name, (bits, (low, high)) in circuit.adcs.items():
        with Entry(None, circuit.file, f"adc.{name}").blamed():
            adcs[name] = ADC(int(bits) if bits.is_integer() else bits, (low, high))  # type: ignore[arg-type]
    check_timing(circuit, _nominal(circuit, parameters))

    def drift(t: Array, x: Values, p: Values, u: Values) -> Values:
        values = _values(circuit, t, x, p, u)
        return OrderedDict((name, number(state.drift, values)) for name, state in circuit.states.items())

    def initial(p: Values, u: Values) -> Values:
        return OrderedDict((name, number(state.initial, p | u)) for name, state in circuit.states.items())

    def output(t: Array, x: Values, p: Values, u: Values) -> Values:
        values = _values(circuit, t, x, p, u)
        measured = {name: number(name, values) for name in (*circuit.states, *circuit.signals)}
        return measured | {name: adc(measured[name]) for name, adc in adcs.items()}

    def loss(y: Values, p: Values, u: Values) -> Array:
        at_one_time = jax.vmap(lambda row: number(circuit.loss, p | u | row))
        return at_one_time(y | circuit.targets | {"t": circuit.readout}).mean()

    def sample(draw: Draw) -> Values:
        return {name: _draw(spec, draw.fork(name)) for name, spec in circuit.inputs.items()}

    system = System(
        parameters,
        drift,
        initial,
        circuit.readout,
        output=output,
        noise=_noise(circuit),
        calculus=circuit.calculus,
        events=[_event(circuit, name, spec) for name, spec in circuit.events.items()],
        balance=[name for name, state in circuit.states.items() if state.balanced] or None,
        start=circuit.start,
        switches=True,
    )
    return system, Task(loss, sample)


def _values(circuit: Circuit, t: Array, x: Values, p: Values, u: Values) -> Values:
    values = p | u | dict(x) | {"t": t}
    for name, signal in circuit.signals.items():
        values[name] = jnp.asarray(evaluate(signal, values))
    return values


def _event(circuit: Circuit, name: str, spec: EventSpec) -> Event:
    def sets(*point: Any) -> Values:
        values = _values(circuit, *point)
        return {state: number(value, values) for state, value in spec.sets.items()}

    def of_chip(time: Expression | None) -> Any:
        return None if time is None else lambda p, u: number(time, p | u)

    if (when := spec.when) is not None:
        return Event(sets, lambda *point: truth(jnp.asarray(evaluate(when, _values(circuit, *point)))), name=name)
    return Event(sets, every=of_chip(spec.every), start=of_chip(spec.start), name=name)


def _formula(expression: Expression, known: Mapping[str, Parameter]) -> Parameter:
    if isinstance(expression, float):
        return expression
    if isinstance(expression, str):
        return known[expression]
    used = sorted(names(expression))
    return derived(lambda *values: number(expression, dict(zip(used, values, strict=True))), *map(known.get, used))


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
    def own(*point: Any) -> Values:
        values = _values(circuit, *point)
        return {name: number(state.noise.get(OWN_PROCESS, 0.0), values) for name, state in circuit.states.items()}

    def shared(*point: Any) -> Values:
        values = _values(circuit, *point)
        return {
            name: jnp.stack(
                jnp.broadcast_arrays(*(number(state.noise.get(each, 0.0), values) for each in processes)), -1
            )
            for name, state in circuit.states.items()
        }

    processes, used = circuit.processes, {process for state in circuit.states.values() for process in state.noise}
    terms = [noiseexp(own)] if OWN_PROCESS in used else []
    if used - {OWN_PROCESS}:
        with Entry(None, circuit.file, "wiener.correlation").blamed():
            terms.append(noiseexp(shared, processes=len(processes), correlation=circuit.correlation))
    return terms


def _draw(spec: InputSpec, draw: Draw) -> Array:
    if spec.distribution == "choice":
        return jnp.asarray(spec.values)[draw.integers(len(spec.values))]
    first, second = spec.values
    return draw.uniform((), first, second) if spec.distribution == "uniform" else first + second * draw.normal()
