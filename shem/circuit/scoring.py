"""Lower what a circuit is judged by: its output, its measures and its loss."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array

from shem.circuit.chips import sampler
from shem.circuit.evaluate import number
from shem.circuit.expression import Expression
from shem.circuit.points import Points, Values
from shem.model.capture import mean_over_rows
from shem.model.dataset import Dataset
from shem.model.draws import Draw
from shem.model.task import Loss, Task


def _analog(name: str) -> str:
    return f"{name} before its ADC"


def output_of(points: Points) -> Callable[..., Values]:
    """The states and signals, the noises and the waveforms."""
    circuit = points.circuit
    names = (*circuit.states, *circuit.signals, *circuit.noises, *circuit.waveforms)
    field = points.field({name: name for name in names}, read=True)

    def output(*point: Any) -> Values:
        values = field(*point)
        analog = {_analog(name): values[name] for name in circuit.adcs} if circuit.thinned else {}
        return points.converted(values) | analog

    return output


def _loss(points: Points, loss: Expression) -> Loss:
    circuit, thinned = points.circuit, points.circuit.thinned

    def at_readouts(y: Values, p: Values, u: Values) -> Array:
        return jax.vmap(lambda row: number(loss, p | u | row))(y | circuit.targets | {"t": circuit.readout})

    if thinned is None:
        return lambda y, p, u: at_readouts(y, p, u).mean()
    affected = circuit.following(set(thinned.values)) & circuit.reached(loss)

    def against(y: Values, p: Values, u: Values, targets: Values) -> Array:
        """The signals that use a target are computed again, from these values of it."""

        def renewed(row: Values) -> Values:
            values = points.converted(points.with_signals(p | u | row, affected))
            return {name: values[name] for name in affected}

        analog = y | {name: y[_analog(name)] for name in circuit.adcs}
        return at_readouts(y | jax.vmap(renewed)(analog | targets | {"t": circuit.readout}), p, u)

    return lambda y, p, u: mean_over_rows(thinned, lambda targets: against(y, p, u, targets))


def task_of(points: Points) -> Task:
    circuit, goals = points.circuit, points.circuit.goals
    loss, inputs = _loss(points, goals.loss or 0.0), sampler(circuit.inputs)
    if (data := circuit.data) is None:
        return Task(loss, inputs)
    dataset = Dataset.of(data.splits)

    def sample(draw: Draw) -> Values:
        row = dataset.sample(draw)
        return {name: row[name] for name in data.names} | inputs(draw)

    return Task(loss, sample, item=dataset.row)
