"""The System: one piece of hardware as a differential equation, with its flaws."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from shem.errors import ShemError, check_choice
from shem.model.events import Event
from shem.model.noise import Field, Noise, completed
from shem.model.parameters import Parameter, Parameters
from shem.model.trainables import as_numbers, as_real


class System:
    """dx = drift(t, x, p, u) dt + noise(t, x, p, u) dW, from time 0 to the last `readout` time.

    The functions describe one chip, in `jax.numpy` and physical units. `x` is the state, an array or a dictionary of
    arrays; `p` holds the chip's value of each of the `parameters`; `u` is the input that the task drew.

    - `initial` is the state at time 0, or a function of (p, u).
    - `readout` is one time, or several: then the output gains a first axis over them.
    - `output(t, x, p, u)` is what is measured; by default the state.
    - `noise` is a `noiseexp`, or a list of independent ones, read by the `calculus` "ito" or "stratonovich".
    - `events` is a list of `Event`s, at which the state jumps.
    - `balance` marks the states whose drift is instead a balance, kept at zero: the names in a dictionary of states,
      or booleans shaped like the state. Their `initial` is a first guess.
    - `start="steady"` begins at the operating point for time 0, with `initial` as a first guess.
    - `switches=True` makes the solver step onto each comparison, `sign`, `floor` and `round` of the state in the drift,
      so that the gradient has their terms. It always does so for those of the time alone.
    - `breakpoints(p, u)` gives the corners of sources that are not made of `pulse` and `pwl`, so that none is missed.
    - `laplace(p, u, solver, gradient)`, for `solver=laplace`, gives a linear model's output without time steps, for
      all the trials of a chip at once, and NaN where it has not converged.

        rc = shem.System({"tau": shem.mismatch(1e-9, 0.1)}, lambda t, x, p, u: (u - x) / p["tau"], 0.0, readout=5e-9)
    """

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        drift: Field,
        initial: Any,
        readout: float | Sequence[float] | np.ndarray,
        *,
        output: Field | None = None,
        noise: Noise | Sequence[Noise] = (),
        calculus: str = "ito",
        breakpoints: Callable[[dict[str, Array], Any], Any] | None = None,
        laplace: Callable[[dict[str, Array], Any, Any, str], PyTree] | None = None,
        events: Event | Sequence[Event] = (),
        balance: Any = None,
        start: str = "initial",
        switches: bool = False,
    ) -> None:
        check_choice("start", start, ("initial", "steady"))
        check_choice("calculus", calculus, ("ito", "stratonovich"))
        self.parameters = Parameters(parameters)
        self.readout = checked_times(readout)
        self.noise = (noise,) if isinstance(noise, Noise) else tuple(noise) if isinstance(noise, Sequence) else (noise,)
        if not all(isinstance(term, Noise) for term in self.noise):
            raise ShemError("noise must be a noiseexp(…), or a list of them.")
        self.events = tuple(events) if isinstance(events, Sequence) else (events,)
        if not all(isinstance(event, Event) for event in self.events):
            raise ShemError("events must be a list of shem.Event(…).")
        self.balance, self.start, self.switches = balance, start, switches
        self.calculus = calculus
        self.breakpoints = breakpoints
        self.laplace = laplace
        self._drift, self._initial, self._output = drift, initial, output

    def initial(self, p: dict[str, Array], u: Any) -> PyTree:
        state = self._initial(p, u) if callable(self._initial) else self._initial
        return jax.tree.map(
            partial(as_real, what="The initial state"), state, is_leaf=lambda node: isinstance(node, list)
        )

    def drift(self, t: Array, x: PyTree, p: dict[str, Array], u: Any) -> PyTree:
        rates = self._drift(t, x, p, u)
        try:
            return jax.tree.map(lambda state, rate: jnp.broadcast_to(as_real(rate, "The drift"), state.shape), x, rates)
        except ShemError:
            raise
        except (TypeError, ValueError):
            wanted, given = (jax.tree.map(jnp.shape, tree) for tree in (x, rates))
            raise ShemError(f"The drift must be shaped like the state, {wanted}, but it is {given}.") from None

    def output(self, t: Array, x: PyTree, p: dict[str, Array], u: Any) -> PyTree:
        return x if self._output is None else self._output(t, x, p, u)

    def balanced(self, x: PyTree) -> np.ndarray:
        """For each element of the state, in the order of its leaves, whether its drift is a balance."""
        marks = jax.tree.map(lambda _: False, x) if self.balance is None else self.balance
        if isinstance(x, Mapping):
            named = [marks] if isinstance(marks, str) else marks
            given = named if isinstance(named, Mapping) else dict.fromkeys(named, True)
            marks = completed(given, jax.tree.map(lambda _: False, x), "balance")
        try:
            spread = jax.tree.map(lambda state, mark: np.broadcast_to(np.asarray(mark, bool), state.shape), x, marks)
        except (TypeError, ValueError):
            raise ShemError(f"balance must be shaped like the state, but it is {self.balance}.") from None
        return np.concatenate([np.ravel(mark) for mark in jax.tree.leaves(spread)])

    def processes(self, x: PyTree) -> int:
        """The number of independent Wiener processes."""
        return sum(term.count(x) for term in self.noise)

    def kick(
        self, t: Array, x: PyTree, p: dict[str, Array], u: Any, strengths: Array, dw: Float[Array, " processes"]
    ) -> PyTree:
        """The change of state that the Wiener increments `dw` cause, with one of the `strengths` for each term."""
        kicks, first = [], 0
        for number, term in enumerate(self.noise):
            count = term.count(x)
            kicks.append(term.kick(t, x, p, u, strengths[number] * dw[first : first + count]))
            first += count
        return jax.tree.map(lambda *parts: as_real(sum(parts[1:], parts[0]), "The noise"), *kicks)


def checked_times(times: float | Sequence[float] | np.ndarray) -> np.ndarray:
    array = as_numbers(times, "readout")
    flat = array.ravel()
    if array.ndim > 1 or flat.size == 0 or flat[0] < 0 or flat[-1] <= 0 or (np.diff(flat) <= 0).any():
        raise ShemError(f"readout must be a positive time, or times that rise from 0 or later, but it is {times}.")
    return array
