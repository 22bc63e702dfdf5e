"""Turn a circuit file that names a netlist into a NetlistSystem and a Task, whose functions are NumPy's."""

from collections.abc import Callable, Mapping
from dataclasses import asdict

import numpy as np

from shem.circuit.bench.description import NetlistCircuit
from shem.circuit.expressions import numpy_values
from shem.circuit.expressions.tree import (
    CONDITIONS,
    ELEMENTWISE_FUNCTIONS,
    OPERATORS,
    Call,
    Constant,
    Expression,
    MeasureCall,
    is_measure,
    nodes,
)
from shem.circuit.lowering.chips import lower_parameters, sampler
from shem.engines.spice.system import NetlistSystem
from shem.measures.measure import Measure, Spec
from shem.measures.registry import Value
from shem.model.task import Task

_ELEMENTWISE = {*ELEMENTWISE_FUNCTIONS, *OPERATORS, *CONDITIONS}


class _Values(dict):
    """The names of an expression, each looked up when it is used, so that only the analyses that matter are run."""

    def __init__(self, circuit: NetlistCircuit, x: Mapping[str, Value], p: Value, u: Value, **known: Value) -> None:
        super().__init__(known)
        self._circuit, self._x, self._p, self._u = circuit, x, p, u

    def __missing__(self, name: str) -> Value:
        circuit = self._circuit
        if name in circuit.signals:
            return self.setdefault(name, numpy_values.value(circuit.signals[name], self))
        if name == "t" or name in circuit.probes:
            return self._x[name]
        if name in circuit.meas:
            return self._p[f".{circuit.meas[name]}"]
        return self._u[name] if name in circuit.inputs else self._p[name]


def lower_netlist(circuit: NetlistCircuit) -> tuple[NetlistSystem, Task]:
    goals = circuit.goals
    system = NetlistSystem(
        circuit.benches,
        lower_parameters(circuit.parameters, goals, circuit.file),
        corners={name: asdict(corner) for name, corner in circuit.corners.items()},
        probes={name: [*use.probes, *use.results] for name, use in circuit.uses.items()},
        timeout=circuit.timeout,
        helpers={*circuit.parameters, *circuit.inputs} - {*circuit.sets.values()},
        measured_in=circuit.measured_in,
        osdi=circuit.osdi,
    )
    return system, Task(
        None if goals.loss is None else _at_the_end(circuit, goals.loss),
        sampler(circuit.inputs),
        measures={name: _measure(circuit, measure) for name, measure in goals.measures.items()},
        specs={name: Spec(*limits) for name, limits in goals.specs.items()},
        corners=goals.corners,
    )


def _at_the_end(circuit: NetlistCircuit, expression: Expression) -> Callable[..., Value]:
    return lambda y, p, u: numpy_values.value(expression, _Values(circuit, y, p, u))


def _measure(circuit: NetlistCircuit, expression: Expression) -> Measure | Callable[..., Value]:
    def of_chip(argument: Expression) -> Callable[..., Value]:
        return lambda p, u: numpy_values.value(argument, _Values(circuit, {}, p, u))

    if not is_measure(expression):
        return _at_the_end(circuit, expression)
    call = MeasureCall.of(expression)
    return call.lowered(_signal(circuit, call.signal), of_chip)


def _signal(circuit: NetlistCircuit, expression: Expression) -> Callable[..., Value]:
    reached = circuit.reached(expression)

    def at_once(t: np.ndarray, x: Value, p: Value, u: Value) -> Value:
        return numpy_values.value(expression, _Values(circuit, x, p, u, t=t))

    def point_by_point(t: np.ndarray, x: Value, p: Value, u: Value) -> Value:
        """Evaluate each time apart, since time is no axis of the file's own arrays."""
        columns = {name: x[name] for name in reached.intersection(circuit.probes)}
        points = ({name: values[number] for name, values in columns.items()} for number in range(len(t)))
        return np.array([at_once(time, point, p, u) for time, point in zip(t, points, strict=True)])

    followed = [expression, *(signal for name, signal in circuit.signals.items() if name in reached)]
    has_arrays = any(_is_of_arrays(node) for each in followed for node in nodes(each))
    return point_by_point if has_arrays else at_once


def _is_of_arrays(node: Expression) -> bool:
    if isinstance(node, Call):
        return node.function not in _ELEMENTWISE or bool(node.static)
    return isinstance(node, Constant)
