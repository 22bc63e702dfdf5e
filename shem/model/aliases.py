"""The types of the values and functions that users pass.

Every function describes one chip, in `jax.numpy` and physical units. Shem batches and differentiates it. Its
arguments are always called the same:

- `t` is the time in seconds, of the shape ().
- `x` is the state: an array, or a dictionary of arrays.
- `p` is the chip's value of each parameter.
- `u` is the input that the task drew, or None.
- `y` is the output, with a first axis over the readout times if those are a list.

Attributes:
    Parameter: A number, an array, a trainable or one element of one, or the result of `derived`, `mismatch`, `stuck`,
        `aging` or `trim`.
    ChipValues: The type of `p`.
    Field: A function of (t, x, p, u), such as a noise amplitude, or an event's condition or reset.
    Drift: A `Field` that returns dx/dt, shaped like `x`.
    Output: A `Field` that returns what is measured: an array, or a dictionary of arrays.
    ChipFunction: A function of (p, u), whose result is constant within a run.
    Quantity: A number, an array, or a `ChipFunction` that returns one.
    Send: A function of (fired, t, x, p, u) that returns new values for some of the states, by their names.
    Laplace: A function of (p, u, solver, gradient) that returns `y`. It gets the `Solver` and the gradient method.
    Loss: A function of (y, p, u) that returns one number.
    Sample: A function of a `Draw` that returns one sample's `u`, or a number that belongs to it.
    Trials: A function of a sample's `u` that returns the inputs of all its runs, along a first axis.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, PyTree

from shem.model.draws import Draw

Parameter = Any
ChipValues = dict[str, Array]
Field = Callable[[Array, PyTree, ChipValues, PyTree], PyTree]
Drift = Field
Output = Field
ChipFunction = Callable[[ChipValues, PyTree], PyTree]
Quantity = float | np.ndarray | ChipFunction
Send = Callable[[Array, Array, PyTree, ChipValues, PyTree], Mapping[str, PyTree]]
Laplace = Callable[[ChipValues, PyTree, Any, str], PyTree]
Loss = Callable[[PyTree, ChipValues, PyTree], Array]
Sample = Callable[[Draw], PyTree]
Trials = Callable[[PyTree], PyTree]
