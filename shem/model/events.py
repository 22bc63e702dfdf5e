"""Events: moments at which the state jumps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from shem.errors import ShemError, check_range
from shem.model.noise.white import Field, completed

Time = float | Callable[[dict[str, Array], Any], Any]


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
    every: Time | None = None
    start: Time | None = None
    name: str | None = None
    send: Callable[..., Mapping[str, Any]] | None = None

    def __post_init__(self) -> None:
        if (self.when is None) == (self.every is None and self.start is None):
            raise ShemError("An event needs either a condition (when), or a clock (every, its start, or both).")
        if self.every is not None and not callable(self.every):
            check_range("An event's period", self.every, 0, above=True)
        if self.start is not None and not callable(self.start):
            check_range("An event's start", self.start, 0)

    def schedule(self, p: dict[str, Array], u: Any) -> tuple[Array, Array | None]:
        """A clock's first time, as a list of one corner, and its period."""

        def value(time: Time) -> Array:
            found = jnp.asarray(time(p, u) if callable(time) else time, float)
            if found.size != 1:
                raise ShemError(f"A clock's times must be single numbers, but one has the shape {found.shape}.")
            return found.reshape(())

        return value(self.start or 0.0)[None], None if self.every is None else value(self.every)

    def apply(self, fired: Array, t: Array, x: PyTree, p: dict[str, Array], u: Any) -> PyTree:
        """The state after this moment, where the event has `fired` or not."""
        after = self.set(t, x, p, u)
        if isinstance(x, Mapping) and isinstance(after, Mapping):
            after = completed(after, x, "An event")

        def choose(old: Array, new: Any, whole: bool = False) -> Array:
            own = fired if old.shape == fired.shape and not whole else fired.any()
            return jnp.where(own, jnp.broadcast_to(jnp.asarray(new, float), old.shape), old)

        sent = {} if self.send is None else self.send(fired, t, x, p, u)
        if sent and not (isinstance(x, Mapping) and isinstance(sent, Mapping)):
            raise ShemError("An event's `send` needs a dictionary of states, and must give one.")
        try:
            state = jax.tree.map(choose, x, after)
            if sent:
                completed(sent, x, "An event")
                state.update({name: choose(x[name], new, whole=True) for name, new in sent.items()})
            return state
        except (TypeError, ValueError):
            wanted, given = (jax.tree.map(jnp.shape, tree) for tree in (x, after))
            raise ShemError(f"What an event sets must be shaped like the state, {wanted}, but it is {given}.") from None
