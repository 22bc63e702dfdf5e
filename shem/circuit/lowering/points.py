"""The values of a circuit's names at one point of a run, in JAX."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial

import jax.numpy as jnp
from jaxtyping import Array

from shem.circuit.description import Circuit, Column
from shem.circuit.entry import Entry
from shem.circuit.expressions.arrays import Value
from shem.circuit.expressions.jax_values import evaluate, number
from shem.circuit.expressions.tree import Expression
from shem.model.adc import ADC
from shem.model.data.capture import source_of

Values = dict[str, Value]


def _between_rows(column: Column, t: Array) -> Array:
    return jnp.interp(t, jnp.asarray(column.times), jnp.asarray(column.values))


class Points:
    """Makes functions of a point (t, x, p, u) from a circuit's expressions.

    A simulation follows a waveform's straight pieces, while a readout (`read`) sees its rows as they are.
    """

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        self._followed = {name: source_of(each.lines) for name, each in circuit.waveforms.items() if each.lines}
        self._read = {name: partial(_between_rows, each) for name, each in circuit.waveforms.items()}
        self._adcs = {}
        for name, (bits, (low, high)) in circuit.adcs.items():
            with Entry(None, circuit.file, f"adc.{name}").blamed():
                self._adcs[name] = ADC(int(bits) if bits.is_integer() else bits, (low, high))  # type: ignore[arg-type]

    def with_signals(self, values: Values, wanted: Iterable[str]) -> Values:
        """Return `values`, with the `wanted` signals computed from them."""
        values, wanted = dict(values), set(wanted)
        for name, signal in self.circuit.signals.items():
            if name in wanted:
                values[name] = jnp.asarray(evaluate(signal, values))
        return values

    def values(self, *expressions: Expression, read: bool = False) -> Callable[..., Values]:
        """Return the function of (t, x, p, u) that gives all that these expressions use."""
        reached = self.circuit.reached(*expressions)
        waveforms = {name: each for name, each in (self._read if read else self._followed).items() if name in reached}

        def values(t: Array, x: Values, p: Values, u: Values) -> Values:
            given = {name: waveform(t) for name, waveform in waveforms.items()}
            return self.with_signals(p | u | dict(x) | {"t": t} | given, reached)

        return values

    def field(self, expressions: Mapping[str, Expression], read: bool = False) -> Callable[..., Values]:
        """Return the function of (t, x, p, u) that gives these expressions' numbers."""
        values_at = self.values(*expressions.values(), read=read)

        def field(*point: Array | Values) -> Values:
            values = values_at(*point)
            return {name: number(expression, values) for name, expression in expressions.items()}

        return field

    def of_chip(self, expression: Expression | None) -> Value:
        """Return a number, or a function of (p, u), for an expression that does not change within a run."""
        if expression is None or isinstance(expression, float):
            return expression
        reached = self.circuit.reached(expression)
        return lambda p, u: number(expression, self.with_signals(p | u, reached))

    def converted(self, values: Values) -> Values:
        """Return `values`, with each that has an ADC passed through it."""
        return values | {
            name: adc(jnp.asarray(values[name], float)) for name, adc in self._adcs.items() if name in values
        }
