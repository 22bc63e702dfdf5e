"""The values that training may change, and their maps to and from the optimiser's *raw* numbers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from shem.errors import ShemError, check_choice, check_range
from shem.model.draws import Draw
from shem.model.parameters.levels import Grid, Logits, Rounding
from shem.model.values import as_numbers

_ROUNDING = 1e-6  # a value written in float32, or with seven digits, still counts as its level or bound
_NEAR_BOUND = 0.98  # in the normalised parameter

RandomStart = Callable[[np.random.Generator], ArrayLike]


@dataclass(frozen=True, eq=False)
class Element:
    """One element of an array of trainables, by its position in the flattened array."""

    trainable: "Trainable"
    position: int


class Trainable(ABC):
    """`init` is the starting value, or None for a random one. `rate` multiplies the learning rate."""

    init: np.ndarray | None
    shape: tuple[int, ...]

    def __init__(self, init: ArrayLike | RandomStart | None, rate: float, name: str | None) -> None:
        check_range("A trainable's rate", rate, 0)
        self.rate = rate
        self.name = name
        self._random_start = init if callable(init) else None

    def __getitem__(self, index: int | tuple[int, ...]) -> Element:
        try:
            wrapped = [range(size)[i] for size, i in zip(self.shape, np.atleast_1d(index), strict=True)]
        except (IndexError, TypeError, ValueError):
            raise ShemError(f"{index} names no single element of a trainable of the shape {self.shape}.") from None
        return Element(self, int(np.ravel_multi_index(wrapped, self.shape)))

    def shaped(self, value: ArrayLike, what: str) -> np.ndarray:
        array = as_numbers(value, what)
        if array.shape != self.shape and not (array.size == 1 == np.prod(self.shape)):
            raise ShemError(f"{what} must have the shape {self.shape}, but it has {array.shape}.")
        return array.reshape(self.shape)

    @abstractmethod
    def checked(self, value: ArrayLike, what: str) -> np.ndarray:
        """Return `value` as an array that this trainable can take, or refuse it under the name `what`."""

    @abstractmethod
    def encode(self, value: np.ndarray) -> np.ndarray:
        """The raw numbers for a physical value."""

    @abstractmethod
    def decode(self, raw: np.ndarray) -> np.ndarray:
        """The physical value that a chip gets. Leading axes of `raw` stay."""

    @abstractmethod
    def relax(self, raw: Array, draw: Draw, temperature: Array, straight_through: bool) -> Array:
        """The differentiable value that one training sample sees."""

    @abstractmethod
    def reach(self, value: Array) -> Array:
        """How far `value` moves for half of the whole range, towards the middle of that range."""

    @abstractmethod
    def random(self, generator: np.random.Generator) -> np.ndarray:
        """Raw numbers for a random start."""

    @abstractmethod
    def spread(self, elements: np.ndarray) -> np.ndarray:
        """Which raw numbers decide the marked elements of the value."""

    @abstractmethod
    def ends(self, value: np.ndarray) -> np.ndarray:
        """-1 for each element that is at or near the lower end of its range, 1 at the upper, and otherwise 0."""

    def _distance_to_zero(self, raw: np.ndarray) -> np.ndarray:
        """How far raw numbers are from the value 0, where that lies below a linear range, and otherwise infinity."""
        return np.full(np.shape(raw), np.inf)

    def has_exact_gradient(self, straight_through: bool) -> bool:
        """Whether the gradient of `relax` is its true derivative."""
        return True

    def has_slope(self, straight_through: bool) -> bool:
        """The released name of `has_exact_gradient`."""
        return self.has_exact_gradient(straight_through)

    def project(self, raw: np.ndarray) -> np.ndarray:
        """The nearest legal raw numbers, after an update."""
        return raw if self.has_logits else np.clip(raw, -1, 1)

    @property
    def has_logits(self) -> bool:
        """Whether the raw numbers are a logit for each level. Otherwise each element has one, from -1 to 1."""
        return False

    @property
    def least_move(self) -> float:
        """How far a raw number must move to both sides for the value to differ."""
        return 0.0

    def least_move_at(self, raw: np.ndarray) -> np.ndarray | float:
        """How far these raw numbers must move to both sides for their values to differ."""
        return self.least_move


class AnalogTrainable(Trainable):
    """A trainable value or array that is continuous within bounds.

    Args:
        init: The starting value in its physical unit, whose shape is the trainable's. For a random start, a function
            of a NumPy generator, which the run's seed decides. What it draws is clipped to the bounds.
        bounds: The lower and the upper bound, each a number or an array that broadcasts to the shape.
        scale: "linear" or "log". On this scale the optimiser sees the bounds as -1 and 1.
        step: If given, the value is always a whole multiple of this, as for fingers or a layout grid. The bounds
            move inwards to multiples, `init` goes to the nearest, and gradients pass straight through the rounding.
        tie: Integers of the same shape. Elements with the same integer are one trainable.
        rate: A factor on the learning rate.
        name: Its name in a design. The default is its key in the system's parameters.

    Example:
        >>> import shem
        >>> R = shem.AnalogTrainable(5e3, (100, 1e5), "log")
        >>> taps = shem.AnalogTrainable([0.1, 0.5, 0.1], (-1, 1), tie=[0, 1, 0])  # symmetric
        >>> system = shem.System({"R": R, "taps": taps}, lambda t, x, p, u: p["taps"] - x / p["R"], [0, 0, 0], 1.0)
        >>> shem.MonteCarlo(system, shem.Task(lambda y, p, u: y.sum())).initial
        {'R': array(5000.), 'taps': array([0.1, 0.5, 0.1])}
    """

    def __init__(
        self,
        init: ArrayLike | RandomStart,
        bounds: Sequence[ArrayLike],
        scale: str = "linear",
        *,
        step: float | None = None,
        tie: ArrayLike | None = None,
        rate: float = 1.0,
        name: str | None = None,
    ) -> None:
        super().__init__(init, rate, name)
        check_choice("A trainable's scale", scale, ("linear", "log"))
        self.scale = scale
        self.shape = as_numbers(init(np.random.default_rng(0)) if callable(init) else init, "init").shape
        try:
            self.low, self.high = (np.broadcast_to(as_numbers(bound, "bounds"), self.shape) for bound in bounds)
        except (TypeError, ValueError):
            raise ShemError(f"bounds must be (low, high), finite and of init's shape, but they are {bounds}.") from None
        if (self.low >= self.high).any():
            raise ShemError(f"The lower bound must be below the upper one, but the bounds are {bounds}.")
        if scale == "log" and (self.low <= 0).any():
            raise ShemError(f"A log scale needs positive bounds, but they are {bounds}.")
        self.step, self._grid = step, None if step is None else Grid(step)
        if self._grid is not None:
            init = init if callable(init) else self._within_bounds(init, "init")
            self.low, self.high = self._grid.within(self.low, self.high)
            init = init if callable(init) else self._rounded(np.clip(init, self.low, self.high))
        if tie is not None and np.shape(tie) != self.shape:
            raise ShemError(f"tie must have init's shape {self.shape}, but it has {np.shape(tie)}.")
        self._tied = tie is not None
        labels = np.arange(self.low.size) if tie is None else np.ravel(tie)
        _, self._first_of_group, groups = np.unique(labels, return_index=True, return_inverse=True)
        self._groups = groups.reshape(self.shape)
        low, high = self._warp(self.low), self._warp(self.high)
        self._middle, self._half = (low + high) / 2, (high - low) / 2
        self.init = None if callable(init) else self.checked(init, "init")

    def _warp(self, value: np.ndarray) -> np.ndarray:
        return np.log(value) if self.scale == "log" else value

    def _rounded(self, value: np.ndarray) -> np.ndarray:
        return np.asarray(value if self._grid is None else self._grid.nearest(value))

    def _within_bounds(self, value: ArrayLike, what: str) -> np.ndarray:
        value = self.shaped(value, what)
        outside = (value < self.low - _ROUNDING * abs(self.low)) | (value > self.high + _ROUNDING * abs(self.high))
        if outside.any():
            low, high, given = (array[outside][0] for array in (self.low, self.high, value))
            raise ShemError(f"{what} must lie within the bounds [{low:g}, {high:g}], but it holds {given:g}.")
        return value

    def checked(self, value: ArrayLike, what: str) -> np.ndarray:
        value = self._within_bounds(value, what)
        if (off := abs(value - self._rounded(value)) > _ROUNDING * np.maximum(abs(value), self.step or 0)).any():
            raise ShemError(f"{what} must be a multiple of its step, {self.step:g}, but it holds {value[off][0]:g}.")
        if not np.allclose(value, value.ravel()[self._first_of_group][self._groups], rtol=_ROUNDING, atol=0):
            raise ShemError(f"{what} must have equal values where this pattern does: {self._groups.tolist()}.")
        return self._rounded(np.clip(value, self.low, self.high))

    def has_exact_gradient(self, straight_through: bool) -> bool:
        return self.step is None

    def least_move_at(self, raw: np.ndarray) -> np.ndarray | float:
        if self.step is None:
            return 0.0
        value = self.decode(raw)
        gap = self._warp(value + self.step) - self._warp(value)
        return (0.75 * gap / self._half).ravel()[self._first_of_group]

    def encode(self, value: np.ndarray) -> np.ndarray:
        return np.clip((self._warp(value) - self._middle) / self._half, -1, 1).ravel()[self._first_of_group]

    def decode(self, raw: np.ndarray) -> np.ndarray:
        elements = np.asarray(raw, np.float64)[..., self._groups]
        warped = self._middle + self._half * elements
        value = np.clip(np.exp(warped) if self.scale == "log" else warped, self.low, self.high)
        bound = np.where(elements > 0, self.high, self.low)  # which the formula may miss by a rounding
        return self._rounded(np.where(abs(elements) >= 1, bound, value))

    def relax(self, raw: Array, draw: Draw, temperature: Array, straight_through: bool) -> Array:
        value = self._unrounded(raw)
        if self.step is None:
            return value
        return value + jax.lax.stop_gradient(self.step * jnp.round(value / self.step) - value)

    def _unrounded(self, raw: Array) -> Array:
        elements = raw[self._groups] if self._tied else raw.reshape(self.shape)
        if self.scale == "log":
            return jnp.exp(self._middle + self._half * elements)
        # Weighting the two bounds keeps a small one exact beside a large one.
        return self.low * (1 - elements) / 2 + self.high * (1 + elements) / 2

    def reach(self, value: Array) -> Array:
        size = self._half * value if self.scale == "log" else self._half
        return jnp.where(value > (self.low + self.high) / 2, -size, size)

    def random(self, generator: np.random.Generator) -> np.ndarray:
        if self._random_start is not None:
            return self.encode(np.clip(self.shaped(self._random_start(generator), "init"), self.low, self.high))
        return generator.uniform(-1, 1, len(self._first_of_group))

    def spread(self, elements: np.ndarray) -> np.ndarray:
        return np.bincount(self._groups.ravel(), elements.ravel()) > 0

    def ends(self, value: np.ndarray) -> np.ndarray:
        raw = self.encode(value)
        # In a range of many decades, a value can be near the lower bound and yet many times as large.
        near = (abs(raw) >= _NEAR_BOUND) & ((raw > 0) | (1 + raw < self._distance_to_zero(raw) / 2))
        return (np.sign(raw) * near)[self._groups]

    def _distance_to_zero(self, raw: np.ndarray) -> np.ndarray:
        below = np.ravel(2 * self.low / (self.high - self.low))[self._first_of_group]
        return np.where((below > 0) & (self.scale != "log"), 1 + raw + below, np.inf)


class DiscreteTrainable(Trainable):
    """A trainable choice among levels, such as a DAC's, which is hard in every test.

    Args:
        levels: Two or more different numbers, in the value's physical unit.
        init: A level, an array of levels, or a function of a NumPy generator, whose values go to the nearest levels.
            None starts at random.
        shape: The shape of an array of choices. The default is that of `init`.
        method: "gumbel" trains a logit for each level through Gumbel-softmax. "round" trains one number for each
            element, rounds it to a level, and passes the gradient straight through: for many weights and many levels.
        rate: A factor on the learning rate.
        name: Its name in a design. The default is its key in the system's parameters.

    Example:
        >>> import shem
        >>> gains = shem.DiscreteTrainable([1, 2, 4, 8], init=2, shape=(3,))
        >>> system = shem.System({"gains": gains}, lambda t, x, p, u: p["gains"] - x, [0, 0, 0], readout=1.0)
        >>> shem.MonteCarlo(system, shem.Task(lambda y, p, u: y.sum())).initial
        {'gains': array([2., 2., 2.])}
    """

    def __init__(
        self,
        levels: ArrayLike,
        init: ArrayLike | RandomStart | None = None,
        *,
        shape: tuple[int, ...] = (),
        method: str = "gumbel",
        rate: float = 1.0,
        name: str | None = None,
    ) -> None:
        super().__init__(init, rate, name)
        check_choice("A trainable's method", method, ("gumbel", "round"))
        self.levels, self.method = np.unique(as_numbers(levels, "levels")), method
        if np.ndim(levels) != 1 or len(self.levels) != np.size(levels) or len(self.levels) < 2:
            raise ShemError(f"levels must be a list of two or more different numbers, but they are {levels!r}.")
        example = init(np.random.default_rng(0)) if callable(init) else 0.0 if init is None else init
        value = as_numbers(example, "init")
        self.shape, self.init = tuple(shape) or value.shape, None
        if init is not None and not callable(init):
            self.init = self.checked(np.full(self.shape, value) if value.ndim == 0 else value, "init")
        self._coding = (Logits if self.has_logits else Rounding)(self.levels, self.shape)

    def position(self, value: np.ndarray) -> np.ndarray:
        """The number of the level nearest to each element."""
        return np.asarray(np.searchsorted((self.levels[1:] + self.levels[:-1]) / 2, value))

    def checked(self, value: ArrayLike, what: str) -> np.ndarray:
        value = self.shaped(value, what)
        nearest = np.asarray(self.levels[self.position(value)])
        off = abs(value - nearest) > _ROUNDING * np.maximum(abs(nearest), np.diff(self.levels).min())
        if off.any():
            shown = ", ".join(f"{level:g}" for level in self.levels[:16]) + (", …" if len(self.levels) > 16 else "")
            raise ShemError(f"{what} must be one of the levels {shown}, but it holds {value[off][0]:g}.")
        return nearest

    @property
    def has_logits(self) -> bool:
        return self.method == "gumbel"

    @property
    def least_move(self) -> float:
        return 1.001 / (len(self.levels) - 1)

    def encode(self, value: np.ndarray) -> np.ndarray:
        return self._coding.encode(self.position(value))

    def decode(self, raw: np.ndarray) -> np.ndarray:
        return np.asarray(self.levels[self._coding.position(raw)])

    def relax(self, raw: Array, draw: Draw, temperature: Array, straight_through: bool) -> Array:
        return self._coding.relax(raw, draw, temperature, straight_through)

    def has_exact_gradient(self, straight_through: bool) -> bool:
        return self.has_logits and not straight_through

    def reach(self, value: Array) -> Array:
        half = (self.levels[-1] - self.levels[0]) / 2
        return jnp.where(value > self.levels[0] + half, -half, half)

    def random(self, generator: np.random.Generator) -> np.ndarray:
        if self._random_start is None:
            return np.asarray(self._coding.random(generator))
        value = self.shaped(self._random_start(generator), "init")
        return self._coding.encode(np.interp(value, self.levels, np.arange(len(self.levels))))

    def spread(self, elements: np.ndarray) -> np.ndarray:
        return np.broadcast_to(elements, (len(self.levels), *self.shape)) if self.has_logits else elements

    def ends(self, value: np.ndarray) -> np.ndarray:
        return 1.0 * (value == self.levels[-1]) - (value == self.levels[0])
