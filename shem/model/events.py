"""Events: moments at which the state jumps."""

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
    """Replaces the state by `set(t, x, p, u)`. For a dictionary of states, that may leave out those that stay.

    - `when(t, x, p, u)` is a condition made of comparisons. The event fires as it becomes true. A condition that is an
      array fires for each element, and sets only that element of the states of its shape.
    - `send(fired, t, x, p, u)` carries the firing of some elements to others, as a spike along synapses. `fired` marks
      them, and it gives a dictionary of new states, each of which is set as a whole.
    - Otherwise it fires at the time `start`, and then `every` so long. Each is a number, or a function of (p, u).

    Simultaneous events apply in their order, and before a readout. Gradients pass through the time and the reset.

        spike = shem.Event(lambda t, x, p, u: {"v": 0, "n": x["n"] + 1}, when=lambda t, x, p, u: x["v"] > 1)
        clock = shem.Event(lambda t, x, p, u: {"held": x["v"]}, every=1e-6, name="clock")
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
        """A clock's first time, as a list of one corner, and its period."""

        def value(time: Quantity) -> Array:
            found = evaluate(time, p, u)
            if found.size != 1:
                raise ShemError(f"A clock's times must be single numbers, but one has the shape {found.shape}.")
            return found.reshape(())

        return value(self.start or 0.0)[None], None if self.every is None else value(self.every)

    def apply(self, fired: Array, t: Array, x: PyTree, p: ChipValues, u: PyTree) -> PyTree:
        """The state after this moment, where the event has `fired` or not."""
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
