"""Events: times at which the state jumps."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from shem.errors import ShemError
from shem.model.aliases import ChipValues, Field, Quantity, Send
from shem.model.values import check_not_negative, evaluate, like_state, with_defaults


@dataclass(frozen=True)
class Event:
    """A jump of the state, as a condition becomes true or on a clock.

    Simultaneous events apply in their order, and before a readout. Gradients pass through the time and the reset.

    Args:
        set: A function of (t, x, p, u) that gives the new state. A dictionary may leave out the states that stay.
        when: A function of (t, x, p, u), made of comparisons. The event fires as it becomes true. A condition that is
            an array fires for each element, and sets only that element of the states of its shape.
        every: In place of `when`, a clock's period in seconds: a number, or a function of (p, u).
        start: The time of the clock's first tick, likewise; 0 by default. Without `every` it is the only one.
        name: Its name in messages.
        send: A function of (fired, t, x, p, u) that carries the firing of some elements to others, as a spike along
            synapses. `fired` marks them, and it gives a dictionary of new states, each of which is set as a whole.

    Example:
        A ramp of 1 V/s that is reset at 1 V:

        >>> import shem
        >>> reset = shem.Event(lambda t, x, p, u: 0.0, when=lambda t, x, p, u: x > 1)
        >>> sawtooth = shem.System({}, lambda t, x, p, u: 1.0, 0.0, readout=2.25, events=reset)
        >>> experiment = shem.MonteCarlo(sawtooth, shem.Task(lambda y, p, u: y), shem.Solver("euler", steps=8))
        >>> print(experiment.simulate({}, 1).y.round(3))
        [0.25]
    """

    set: Field
    when: Field | None = None
    every: Quantity | None = None
    start: Quantity | None = None
    name: str | None = None
    send: Send | None = None

    def __post_init__(self) -> None:
        if (self.when is None) == (self.every is None and self.start is None):
            raise ShemError("An event needs either a condition (when), or a clock (every, its start, or both).")
        check_not_negative("An event's period", self.every, above=True)
        check_not_negative("An event's start", self.start)

    def schedule(self, p: ChipValues, u: PyTree) -> tuple[Array, Array | None]:
        """A clock's first time, as a list of one breakpoint, and its period."""

        def value(time: Quantity) -> Array:
            found = evaluate(time, p, u)
            if found.size != 1:
                raise ShemError(f"A clock's times must be single numbers, but one has the shape {found.shape}.")
            return found.reshape(())

        return value(self.start or 0.0)[None], None if self.every is None else value(self.every)

    def apply(self, fired: Array, t: Array, x: PyTree, p: ChipValues, u: PyTree) -> PyTree:
        """The state just after the time `t`, where the event has `fired` or not."""
        after = like_state(with_defaults(self.set(t, x, p, u), x, "An event"), x, "What an event sets")
        state = jax.tree.map(lambda old, new: _where_fired(fired, new, old), x, after)
        if self.send is not None and (sent := self.send(fired, t, x, p, u)):
            if not (isinstance(x, Mapping) and isinstance(sent, Mapping)):
                raise ShemError("An event's `send` needs a dictionary of states, and must give one.")
            received = like_state(with_defaults(sent, x, "An event"), x, "What an event sends")
            state.update({name: jnp.where(fired.any(), received[name], x[name]) for name in sent})
        return state


def _where_fired(fired: Array, new: Array, old: Array) -> Array:
    return jnp.where(fired if old.shape == fired.shape else fired.any(), new, old)
