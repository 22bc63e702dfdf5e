"""Lower what a circuit is judged by: its output, its measures and its loss."""

from collections.abc import Callable
from dataclasses import replace

import jax
from jaxtyping import Array

from shem.circuit.description import Circuit
from shem.circuit.entry import Entry
from shem.circuit.expressions.jax_values import number
from shem.circuit.expressions.tree import Expression, MeasureCall, is_measure, names
from shem.circuit.lowering.chips import sampler
from shem.circuit.lowering.points import Points, Values
from shem.measures.measure import Measure, Spec
from shem.model.data.capture import mean_over_rows
from shem.model.data.dataset import Dataset
from shem.model.draws import Draw
from shem.model.task import Loss, Task


def _hidden(circuit: Circuit) -> dict[str, str]:
    """Return the output's keys for what an ADC or a measure hides from a loss that computes signals again."""
    hidden = [*circuit.adcs, *(name for name in circuit.goals.measures if name in circuit.parameters)]
    return {name: f"{name} (in the circuit)" for name in hidden} if circuit.thinned else {}


def output_of(points: Points) -> Callable[..., Values]:
    """Return the system's output function: the states, signals, noises and waveforms."""
    circuit = points.circuit
    shown = {name: name for name in (*circuit.states, *circuit.signals, *circuit.noises, *circuit.waveforms)}
    field = points.field(shown | {key: name for name, key in _hidden(circuit).items()}, read=True)
    return lambda *point: points.converted(field(*point))


def _loss(points: Points, loss: Expression) -> Loss:
    circuit, thinned = points.circuit, points.circuit.thinned

    def at_readouts(y: Values, p: Values, u: Values) -> Array:
        return jax.vmap(lambda row: number(loss, p | u | row))(y | circuit.targets | {"t": circuit.readout})

    if thinned is None:
        return lambda y, p, u: at_readouts(y, p, u).mean()
    affected = circuit.following(set(thinned.values)) & circuit.reached(loss)

    def against(y: Values, p: Values, u: Values, targets: Values) -> Array:
        """Return the loss at each readout, with the signals that use a target computed again from these values."""

        def renewed(row: Values) -> Values:
            values = points.converted(points.with_signals(p | u | row, affected))
            return {name: values[name] for name in affected}

        analog = y | {name: y[key] for name, key in _hidden(circuit).items()}
        return at_readouts(y | jax.vmap(renewed)(analog | targets | {"t": circuit.readout}), p, u)

    return lambda y, p, u: mean_over_rows(thinned, lambda targets: against(y, p, u, targets))


def _measure(points: Points, name: str, expression: Expression) -> Measure | Loss:
    circuit = points.circuit
    if not is_measure(expression):
        used = names(expression)

        def at_last_readout(y: Values, p: Values, u: Values) -> Array:
            rows = y | circuit.targets | {"t": circuit.readout}
            return number(expression, p | u | {key: rows[key][-1] for key in used & rows.keys()})

        return at_last_readout
    call = MeasureCall.of(expression)
    field = points.field({name: call.signal})
    with Entry(None, circuit.file, f"measures.{name}").blamed():
        return call.lowered(lambda *point: field(*point)[name], points.of_chip)


def task_of(points: Points) -> Task:
    circuit, goals = points.circuit, points.circuit.goals
    inputs = sampler(circuit.inputs)
    task = Task(
        None if goals.loss is None else _loss(points, goals.loss),
        inputs,
        measures={name: _measure(points, name, measure) for name, measure in goals.measures.items()},
        specs={name: Spec(*limits) for name, limits in goals.specs.items()},
        corners=goals.corners,
    )
    if (data := circuit.data) is None:
        return task
    dataset = Dataset.of(data.splits)

    def sample(draw: Draw) -> Values:
        row = dataset.sample(draw)
        return {name: row[name] for name in data.names} | inputs(draw)

    return replace(task, sample=sample, item=dataset.row, test_rows=dataset.test_rows)
