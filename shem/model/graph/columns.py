"""Gather the values of one attribute over many elements into one array, whatever mixture of kinds they are."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from shem.errors import ShemError, suggest
from shem.model.aliases import ChipValues, Parameter
from shem.model.graph.types import Input
from shem.model.parameters.nodes import Derived, Mismatch, derived, mismatch
from shem.model.parameters.trainables import AnalogTrainable, DiscreteTrainable, Element, Trainable

Column = Callable[[ChipValues, PyTree], Array]  # an attribute of many elements, from one sample's (p, u)


def take(values: Array, index: np.ndarray) -> Array:
    """`values[index]`, as a slice where that will do."""
    if index.ndim == 1 and np.array_equal(index, index[0] + np.arange(len(index))):
        return values[int(index[0]) : int(index[-1]) + 1]
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Columns:
    """Builds the system's `parameters`. Their JAX operations grow with the kinds of value, not with their count."""

    def __init__(self) -> None:
        self.parameters: dict[str, Parameter] = {}
        self._merged: dict[Trainable, Element] = {}
        self._trainable_names: set[str] = set()

    def add(self, name: str, values: Sequence[Parameter | Input]) -> Column:
        """The values of the attribute `name`, such as "Coupling.k", for some elements."""
        key = _unused(name, self.parameters)
        self.parameters[key] = self._array(name, [0.0 if isinstance(value, Input) else value for value in values])
        inputs: dict[str, dict[int, int | tuple[int, ...]]] = defaultdict(dict)
        for position, value in enumerate(values):
            if isinstance(value, Input):
                inputs[value.name][position] = value.index

        def column(p: ChipValues, u: PyTree) -> Array:
            result = p[key]
            for input_name, indices in inputs.items():
                flat, index = _input(u, input_name, list(indices.values()), name)
                if len(indices) == len(values):
                    return take(flat, index)
                spread = np.full(len(values), -1)
                spread[list(indices)] = index
                result = jnp.where(spread >= 0, take(flat, spread.clip(0)), result)
            return result

        return column

    def _array(self, name: str, values: Sequence[Parameter]) -> Parameter:
        mismatches = {position: value for position, value in enumerate(values) if isinstance(value, Mismatch)}
        if not mismatches:
            return self._nominal(name, values)
        array = self._array(name, [value.value if isinstance(value, Mismatch) else value for value in values])
        for kind, group, label in dict.fromkeys((each.kind, each.group, each.name) for each in mismatches.values()):
            std, common, areas = np.zeros(len(values)), np.zeros(len(values)), [1.0] * len(values)
            for position, each in mismatches.items():
                if (each.kind, each.group, each.name) == (kind, group, label):
                    std[position], common[position] = each.std, each.common
                    areas[position] = 1.0 if each.area is None else each.area
            area = self._array(f"{name}_area", areas) if any(area != 1.0 for area in areas) else None
            array = mismatch(array, std, kind, common=common, group=group, area=area, name=label or name)
        return array

    def _nominal(self, name: str, values: Sequence[Parameter]) -> Parameter:
        self._merge(name, values)
        constants: list[float] = []
        offsets: dict[Trainable | Derived, int] = {}
        index, size = np.zeros(len(values), np.int32), 0
        for position, value in enumerate(values):
            value = self._merged.get(value, value) if isinstance(value, Trainable) else value
            if not isinstance(value, Trainable | Element | Derived):
                constants.append(float(value))
                index[position] = -len(constants)
                continue
            source, element = (value.trainable, value.position) if isinstance(value, Element) else (value, 0)
            if source not in offsets:
                offsets[source], size = size, size + int(np.prod(getattr(source, "shape", ())))
            index[position] = offsets[source] + element
        if not offsets:
            return np.array(constants)
        return derived(partial(_pick, np.where(index < 0, size - 1 - index, index)), *offsets, np.array(constants))

    def _merge(self, name: str, values: Sequence[Parameter]) -> None:
        """Nameless single trainables of one kind become one array, named for the attribute that first uses them."""
        kinds: dict[tuple, dict[Parameter, None]] = defaultdict(dict)
        for value in values:
            if isinstance(value, Trainable) and value.name is None and value not in self._merged:
                kind = value.scale if isinstance(value, AnalogTrainable) else tuple(getattr(value, "levels", ()))
                kinds[kind, value.rate, value.init is None, getattr(value, "step", None)][value] = None
        for (kind, rate, random, step), members in kinds.items():
            label, shape = _unused(name, self._trainable_names), (len(members),) if len(members) > 1 else ()
            self._trainable_names.add(label)
            merged: Trainable
            init = None if random else np.reshape([member.init for member in members], shape)
            if isinstance(kind, str) and init is not None:
                bounds = np.reshape([[each.low for each in members], [each.high for each in members]], (2, *shape))
                merged = AnalogTrainable(init, list(bounds), kind, step=step, rate=rate, name=label)
            else:
                merged = DiscreteTrainable(kind, init, shape=shape, rate=rate, name=label)
            self._merged |= {member: Element(merged, position) for position, member in enumerate(members)}


def _unused(name: str, taken: Collection[str]) -> str:
    return next(each for each in (name, *(f"{name}.{n}" for n in range(2, len(taken) + 3))) if each not in taken)


def _pick(index: np.ndarray, *sources: Array) -> Array:
    return take(jnp.concatenate([source.ravel() for source in sources if source.size]), index)


def _input(u: PyTree, name: str, indices: list, attribute: str) -> tuple[Array, np.ndarray]:
    """The flattened input, and the positions in it."""
    if not isinstance(u, Mapping) or name not in u:
        known = u if isinstance(u, Mapping) else ()
        raise ShemError(
            f"{attribute} reads the input '{name}', which is no key of the task's sample. {suggest(name, known)}"
        )
    numbers = np.arange(u[name].size).reshape(u[name].shape)
    try:
        return u[name].ravel().astype(float), np.array([numbers[index].item() for index in indices])
    except (IndexError, ValueError):
        message = f"{attribute} reads no single element of the input '{name}', of shape {numbers.shape}."
        raise ShemError(message) from None
