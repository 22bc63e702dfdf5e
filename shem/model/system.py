"""The System: one piece of hardware as a differential equation, with its non-idealities."""

from collections.abc import Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from shem.errors import ShemError, check_choice
from shem.model.aliases import ChipFunction, ChipValues, Drift, Laplace, Output, Parameter
from shem.model.draws import Draw
from shem.model.events import Event
from shem.model.noise.coloured import AugmentedState, Coloured, Flicker, drawn_key, held_key
from shem.model.noise.white import Noise
from shem.model.parameters.named import Parameters
from shem.model.values import as_numbers, as_real, like_state, state_count, with_defaults


class System:
    """One piece of hardware: dx = drift dt + noise dW, from time 0 to the last readout.

    The functions describe one chip, in `jax.numpy` and physical units. `t` is the time in seconds. `x` is the state,
    an array or a dictionary of arrays. `p` holds the chip's value of each parameter, and `u` is the task's input.

    Args:
        parameters: By their names: numbers, arrays, trainables, or what `mismatch`, `derived` and the like make.
        drift: A function of (t, x, p, u) that gives dx/dt, shaped like the state.
        initial: The state at time 0, or a function of (p, u).
        readout: One time in seconds, or several that rise: then the output gains a first axis over them.
        output: A function of (t, x, p, u) that gives what is read out. The default is the state.
        noise: A `noiseexp`, or a list of independent ones.
        calculus: "ito" or "stratonovich", which differ where noise depends on the state.
        breakpoints: A function of (p, u) that gives the breakpoints, in seconds, of sources that are not made of
            `pulse` and `pwl`, so that none is missed.
        laplace: For `solver=laplace`, a function of (p, u, solver, gradient) that gives a linear model's output
            without time steps, for all the trials of a chip at once, and NaN where it has not converged.
        events: An `Event` at which the state jumps, or a list of them.
        balance: The states whose drift is instead kept at zero: names in a dictionary of states, or Booleans shaped
            like the state. Their `initial` is a first guess.
        start: "initial", or "steady" to begin at the operating point for time 0, with `initial` as a first guess.
        switches: Step onto each comparison, `sign`, `floor` and `round` of the state in the drift, so that the
            gradient has their terms. The solver always does so for those of the time alone.
        noises: Signals of `coloured` or `flicker` noise, by the names under which functions of time read them in `p`.

    Example:
        An RC filter's step response, after one and two time constants:

        >>> import shem
        >>> rc = shem.System({"tau": 1e-9}, lambda t, x, p, u: (1 - x) / p["tau"], initial=0.0, readout=[1e-9, 2e-9])
        >>> experiment = shem.MonteCarlo(rc, shem.Task(lambda y, p, u: y[-1]), shem.Solver("rk4", steps=16))
        >>> print(experiment.simulate({}, 1).y.round(3))
        [[0.632 0.865]]
    """

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        drift: Drift,
        initial: PyTree | ChipFunction,
        readout: float | Sequence[float] | np.ndarray,
        *,
        output: Output | None = None,
        noise: Noise | Sequence[Noise] = (),
        calculus: str = "ito",
        breakpoints: ChipFunction | None = None,
        laplace: Laplace | None = None,
        events: Event | Sequence[Event] = (),
        balance: PyTree = None,
        start: str = "initial",
        switches: bool = False,
        noises: Mapping[str, Coloured | Flicker] | None = None,
    ) -> None:
        check_choice("start", start, ("initial", "steady"))
        check_choice("calculus", calculus, ("ito", "stratonovich"))
        self.parameters = Parameters(parameters)
        self.readout = checked_times(readout)
        self.noise = tuple(noise) if isinstance(noise, Sequence) else (noise,)
        if not all(isinstance(term, Noise) for term in self.noise):
            raise ShemError("noise must be a noiseexp(…), or a list of them.")
        self.events = tuple(events) if isinstance(events, Sequence) else (events,)
        if not all(isinstance(event, Event) for event in self.events):
            raise ShemError("events must be a list of shem.Event(…).")
        self.noises = dict(noises or {})
        for name, signal in self.noises.items():
            if not isinstance(signal, Coloured | Flicker) or name in self.parameters:
                raise ShemError(f"noises['{name}'] must be a coloured(…) or a flicker(…), under a name of its own.")
            if isinstance(signal, Flicker):
                signal.check(name, float(self.readout.max()))
        self.balance, self.start, self.switches = balance, start, switches
        self.calculus = calculus
        self.breakpoints = breakpoints
        self.laplace = laplace
        self._drift, self._initial, self._output = drift, initial, output

    def with_noises(self, p: ChipValues, u: PyTree, draw: Draw, strength: Array | float) -> ChipValues:
        """`p` with the random numbers of one run's `noises`. Without them, those signals are 0."""
        return p | {drawn_key(name): each.draw(draw.fork(name), strength, p, u) for name, each in self.noises.items()}

    def without_noises(self, p: ChipValues) -> ChipValues:
        return {key: value for key, value in p.items() if key not in map(drawn_key, self.noises)}

    def _filtered(self, p: ChipValues) -> dict[str, Coloured]:
        """The noises that have a state in this run."""
        return {name: each for name, each in self.noises.items() if isinstance(each, Coloured) and drawn_key(name) in p}

    def seen(self, t: Array, x: PyTree, p: ChipValues, u: PyTree) -> tuple[Array, PyTree, ChipValues, PyTree]:
        """The arguments of the user's functions: the state without the noises', and `p` with their values."""
        signals = {}
        for name, signal in self.noises.items():
            drawn = p.get(drawn_key(name))
            if drawn is None:
                signals[name] = p.get(held_key(name), jnp.zeros(signal.shape))
            elif isinstance(signal, Flicker):
                signals[name] = signal.signal(t, drawn)
            else:
                rms, initial = drawn
                # An operating point puts the state at 0, so there its initial value decays beside it.
                decaying = initial * jnp.exp(-t * signal.rate(p, u)) if self.start == "steady" else 0
                signals[name] = rms * (x.noises[name] + decaying)
        return t, _own(x), p | signals, u

    def initial(self, p: ChipValues, u: PyTree) -> PyTree:
        state = self._initial(p, u) if callable(self._initial) else self._initial
        own = jax.tree.map(partial(as_real, what="The initial state"), state, is_leaf=lambda x: isinstance(x, list))
        return _augmented(own, {name: p[drawn_key(name)][1] for name in self._filtered(p)})

    def drift(self, t: Array, x: PyTree, p: ChipValues, u: PyTree) -> PyTree:
        own = like_state(self._drift(*self.seen(t, x, p, u)), _own(x), "The drift")
        return _augmented(own, {name: -x.noises[name] * each.rate(p, u) for name, each in self._filtered(p).items()})

    def output(self, t: Array, x: PyTree, p: ChipValues, u: PyTree) -> PyTree:
        return _own(x) if self._output is None else self._output(*self.seen(t, x, p, u))

    def after(self, event: Event, fired: Array, t: Array, x: PyTree, p: ChipValues, u: PyTree) -> PyTree:
        """The state just after a time at which the event has `fired` or not."""
        own = event.apply(fired, *self.seen(t, x, p, u))
        return x._replace(own=own) if isinstance(x, AugmentedState) else own

    def balanced(self, state: PyTree) -> np.ndarray:
        """For each element of the state, in the order of its leaves, whether its drift is a balance."""
        x = _own(state)
        flags = jax.tree.map(lambda _: False, x) if self.balance is None else self.balance
        if isinstance(x, Mapping):
            named = [flags] if isinstance(flags, str) else flags
            given = named if isinstance(named, Mapping) else dict.fromkeys(named, True)
            flags = with_defaults(given, jax.tree.map(lambda _: False, x), "balance")
        try:
            spread = jax.tree.map(lambda leaf, flag: np.broadcast_to(np.asarray(flag, bool), leaf.shape), x, flags)
        except (TypeError, ValueError):
            raise ShemError(f"balance must be shaped like the state, but it is {self.balance}.") from None
        of_noises = np.zeros(state_count(state) - state_count(x), bool)
        return np.concatenate([*map(np.ravel, jax.tree.leaves(spread)), of_noises])

    def processes(self, x: PyTree) -> int:
        """The number of independent Wiener processes."""
        return sum(term.count(_own(x)) for term in self.noise) + state_count(x) - state_count(_own(x))

    def diffusion(
        self, t: Array, x: PyTree, p: ChipValues, u: PyTree, strengths: Array, dw: Float[Array, " processes"]
    ) -> PyTree:
        """The change of state that the Wiener increments `dw` cause, with one of the `strengths` for each term."""
        changes, first = [], 0
        for number, term in enumerate(self.noise):
            count = term.count(_own(x))
            changes.append(term.diffusion(*self.seen(t, x, p, u), strengths[number] * dw[first : first + count]))
            first += count
        changes = changes or [jax.tree.map(jnp.zeros_like, _own(x))]
        own = jax.tree.map(lambda *parts: as_real(sum(parts[1:], parts[0]), "The noise"), *changes)
        noises = {}
        for name, signal in self._filtered(p).items():
            count = x.noises[name].size
            noises[name] = jnp.sqrt(2 * signal.rate(p, u)) * dw[first : first + count].reshape(signal.shape)
            first += count
        return _augmented(own, noises)

    kick = diffusion  # its released name


def _augmented(own: PyTree, noises: dict[str, Array]) -> PyTree:
    return AugmentedState(own, noises) if noises else own


def _own(x: PyTree) -> PyTree:
    return x.own if isinstance(x, AugmentedState) else x


def checked_times(times: float | Sequence[float] | np.ndarray) -> np.ndarray:
    array = as_numbers(times, "readout")
    flat = array.ravel()
    if array.ndim > 1 or flat.size == 0 or flat[0] < 0 or flat[-1] <= 0 or (np.diff(flat) <= 0).any():
        raise ShemError(f"readout must be a positive time, or times that rise from 0 or later, but it is {times}.")
    return array
