"""A circuit with its arrays written out element by element, as a netlist needs it. Does not load JAX."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from shem.circuit.description import FIRED, Circuit, EventSpec, ParameterSpec, StateSpec
from shem.circuit.export.elements import Elements, UnwritableError
from shem.circuit.expressions import numpy_values
from shem.circuit.expressions.tree import Constant, Expression, literal, names, nodes
from shem.circuit.sections.timing import with_fixed_signals
from shem.errors import ShemError
from shem.files.stored import Arrays

MAX_STATES = 2_000

_OTHER_FORMATS = "the design with --format json or csv."


def written_out(circuit: Circuit, design: Arrays) -> tuple[Circuit, list[str]]:
    """Return a circuit of scalars whose parameters hold the design and the mean inputs, and remarks on it."""
    count = sum(math.prod(state.shape) for state in circuit.states.values())
    if count > MAX_STATES:
        raise ShemError(
            f"The circuit has {count:,} states, and a netlist takes up to {MAX_STATES:,}. Export a smaller circuit, or "
            f"{_OTHER_FORMATS}"
        )
    formulas, remarks = _formulas(circuit, design)
    values: dict[str, np.ndarray] = {}
    for name, formula in formulas.items():
        values[name] = np.broadcast_to(numpy_values.value(formula, values), circuit.shapes[name])
    values = with_fixed_signals(circuit, values)
    elements, wanted = Elements(circuit.shapes, values), _wanted_signals(circuit)
    used = circuit.reached(*_acting(circuit), *wanted) | names(*formulas.values())
    constants: dict[str, Expression] = {}
    signals: dict[str, Expression] = {}
    for name, formula in formulas.items():
        if name in used or name in design or not circuit.shapes[name]:
            with _naming(f"parameters.{name}"):
                constants |= elements.written(name, formula)
    starting = circuit.reached(*(each for each in _acting(circuit) if each not in circuit.equations().values()))
    for name in wanted:
        with _naming(f"signals.{name}"):
            fixed = name in starting or (name in values and _involves_arrays(circuit, name))
            (constants if fixed else signals).update(elements.written(name, circuit.signals[name]))
    events: dict[str, EventSpec] = {}
    for name, event in circuit.events.items():
        with _naming(f"events.{name}"):
            events |= _events(circuit, elements, name, event)
    scalars = Circuit(
        file=circuit.file,
        readout=circuit.readout,
        parameters={name: ParameterSpec(value=formula) for name, formula in constants.items()},
        inputs={},
        signals=signals,
        states=_states(circuit, elements),
        events=events,
        start=circuit.start,
        waveforms={name: column for name, column in circuit.waveforms.items() if column.lines is not None},
    )
    return scalars, remarks


@contextmanager
def _naming(key: str) -> Iterator[None]:
    """Turn an UnwritableError into a message that names this key."""
    try:
        yield
    except UnwritableError as error:
        raise ShemError(f"{key} uses {error}, which a netlist cannot hold. Export {_OTHER_FORMATS}") from None


def _formulas(circuit: Circuit, design: Arrays) -> tuple[dict[str, Expression], list[str]]:
    """Return a nominal expression for each input, noise and parameter, and remarks on what they stand for."""
    formulas: dict[str, Expression] = {name: literal(spec.mean) for name, spec in circuit.inputs.items()}
    formulas |= dict.fromkeys(circuit.noises, 0.0)
    corner, changes = next(iter(circuit.goals.corners.items()), (None, {}))
    remarks = [] if corner is None else [f"The values are those of the first corner, {corner!a}."]
    if circuit.data is not None:
        formulas |= {name: literal(value) for name, value in circuit.data.example.items()}
        remarks.append("The features and the label are those of the first test row.")
    for name, spec in circuit.parameters.items():
        if spec.trim and spec.levels is not None:
            formulas[name] = float(np.sort(spec.levels)[len(spec.levels) // 2])
            remarks.append(f"The trim {name!a} is at its middle level. Each chip sets its own.")
        elif spec.value is None:
            formulas[name] = literal(np.reshape(design[name], spec.shape))
        else:
            formulas[name] = literal(changes[name]) if name in changes else spec.value
    if any(spec.stuck or spec.aging for spec in circuit.parameters.values()):
        remarks.append("No device is stuck or has aged.")
    return formulas, remarks


def _acting(circuit: Circuit) -> list[Expression]:
    """Return the expressions that decide the states."""
    clocks = [time for event in circuit.events.values() for time in (event.every, event.start) if time is not None]
    return [*circuit.equations().values(), *(state.initial for state in circuit.states.values()), *clocks]


def _involves_arrays(circuit: Circuit, signal: str) -> bool:
    reached = circuit.reached(signal)
    trees = (circuit.signals[name] for name in reached & circuit.signals.keys())
    shaped = any(circuit.shapes.get(name) for name in reached)
    return shaped or any(isinstance(node, Constant) for tree in trees for node in nodes(tree))


def _wanted_signals(circuit: Circuit) -> list[str]:
    """Return the signals that act on the states, and any others that are cheap to show."""
    needed = circuit.reached(*_acting(circuit))
    unfollowed = circuit.following({name for name, column in circuit.waveforms.items() if column.lines is None})
    return [
        name
        for name in circuit.signals
        if name in needed or not (name in unfollowed or _involves_arrays(circuit, name))
    ]


def _states(circuit: Circuit, elements: Elements) -> dict[str, StateSpec]:
    states = {}
    for name, state in circuit.states.items():
        with _naming(f"states.{name}"):
            initials = elements.written(name, state.initial)
            for word, drift in elements.written(name, state.drift).items():
                states[word] = StateSpec(drift, initials[word], balanced=state.balanced)
    return states


def _events(circuit: Circuit, elements: Elements, name: str, event: EventSpec) -> dict[str, EventSpec]:
    """Write an event out. A condition that is an array becomes an event for each element."""
    if event.sends:
        raise UnwritableError(FIRED)
    sets = {state: elements.written(state, value) for state, value in event.sets.items()}
    if event.when is None:
        every, start = (each and elements.elements(each).item().expression for each in (event.every, event.start))
        merged = {word: value for values in sets.values() for word, value in values.items()}
        return {name: EventSpec(merged, every=every, start=start)}
    conditions, events = elements.elements(event.when), {}
    for index, condition in np.ndenumerate(conditions):
        own: dict[str, Expression] = {}
        for state, values in sets.items():
            alike = circuit.shapes[state] == conditions.shape
            own |= {word: values[word] for word in ([elements.names(state).item(*index)] if alike else values)}
        events[f"{name}{list(index) or ''}"] = EventSpec(own, condition.expression)
    return events
