"""Turn a parsed circuit file into a System and a Task."""

from collections import OrderedDict
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from shem.circuit.description import FIRED, OWN_PROCESS, Circuit, EventSpec, NoiseSpec
from shem.circuit.entry import Entry
from shem.circuit.expressions.jax_values import evaluate, number, truth
from shem.circuit.lowering.chips import lower_parameters
from shem.circuit.lowering.points import Points, Values
from shem.circuit.lowering.scoring import output_of, task_of
from shem.model.events import Event
from shem.model.noise.coloured import Coloured, Flicker, coloured, flicker
from shem.model.noise.white import Noise, noiseexp
from shem.model.system import System
from shem.model.task import Task


def lower(circuit: Circuit) -> tuple[System, Task]:
    """Return the system and the task of a file of equations.

    The state `x` is a dictionary, in the file's order. The output is a dictionary of states and signals.
    """
    points, states = Points(circuit), circuit.states
    drifts = points.field({name: state.drift for name, state in states.items()})
    initials = points.field({name: state.initial for name, state in states.items()})

    def initial(p: Values, u: Values) -> Values:
        values = initials(0.0, {}, p, u)
        return OrderedDict((name, jnp.broadcast_to(values[name], state.shape)) for name, state in states.items())

    system = System(
        lower_parameters(circuit.parameters, circuit.goals, circuit.file),
        lambda *point: OrderedDict(drifts(*point)),
        initial,
        circuit.readout,
        output=output_of(points),
        noise=_noise(points),
        calculus=circuit.calculus,
        events=[_event(points, name, spec) for name, spec in circuit.events.items()],
        balance=[name for name, state in states.items() if state.balanced] or None,
        start=circuit.start,
        switches=True,
        noises={name: _signal_of_noise(points, name, spec) for name, spec in circuit.noises.items()},
    )
    return system, task_of(points)


def _event(points: Points, name: str, spec: EventSpec) -> Event:
    sets = points.field(spec.sets)
    if (when := spec.when) is None:
        with Entry(None, points.circuit.file, f"events.{name}").blamed():
            return Event(sets, every=points.of_chip(spec.every), start=points.of_chip(spec.start), name=name)
    of_condition, of_sends = points.values(when), points.values(*spec.sends.values())

    def send(fired: Array, *point: Array | Values) -> Values:
        values = of_sends(*point) | {FIRED: fired}
        return {state: number(value, values) for state, value in spec.sends.items()}

    def condition(*point: Array | Values) -> Array:
        return truth(jnp.asarray(evaluate(when, of_condition(*point))))

    return Event(sets, condition, name=name, send=send if spec.sends else None)


def _signal_of_noise(points: Points, name: str, spec: NoiseSpec) -> Coloured | Flicker:
    size, *times = map(points.of_chip, spec.arguments)
    with Entry(None, points.circuit.file, f"noises.{name}").blamed():
        if not spec.flicker:
            return coloured(size, times[0], spec.shape)
        signal = flicker(size, (times[0], times[1]), spec.shape)
        signal.check(name, points.circuit.readout[-1])
        return signal


def _noise(points: Points) -> list[Noise]:
    """Return the diffusion terms: one for the states' own Wiener processes, and one for the shared ones."""
    circuit, states = points.circuit, points.circuit.states

    def amplitudes(process: str) -> Callable[..., Values]:
        return points.field({name: state.noise.get(process, 0.0) for name, state in states.items()})

    def shared(*point: Array | Values) -> Values:
        columns = [field(*point) for field in fields]
        return {name: jnp.stack(jnp.broadcast_arrays(*(each[name] for each in columns)), -1) for name in states}

    used = {process for state in states.values() for process in state.noise}
    terms = [noiseexp(amplitudes(OWN_PROCESS))] if OWN_PROCESS in used else []
    if used - {OWN_PROCESS}:
        fields = [amplitudes(process) for process in circuit.processes]
        with Entry(None, circuit.file, "wiener.correlation").blamed():
            terms.append(noiseexp(shared, processes=len(fields), correlation=circuit.correlation))
    return terms
