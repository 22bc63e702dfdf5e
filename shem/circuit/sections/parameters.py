"""Read a circuit file's parameters and inputs. Does not load JAX."""

import math
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from shem.circuit.description import InputSpec, ParameterSpec
from shem.circuit.entry import Entry
from shem.circuit.expressions import numpy_values
from shem.circuit.expressions.arrays import Value
from shem.circuit.expressions.shapes import Term, broadcast, constant_term
from shem.circuit.expressions.tree import Constant, Shape, literal
from shem.circuit.scope import PARAMETER, Scope, ordered
from shem.errors import suggest

MAX_NUMBERS = 16_000_000
MAX_LEVELS = 2**16
MAX_TRIM_LEVELS = 1024

_NONIDEALITIES = ("mismatch", "stuck", "aging")
_FIXED = ("value", "file", "shape", *_NONIDEALITIES)
_ANALOG = ("init", "bounds", "scale", "step", "rate", "shape", *_NONIDEALITIES)
_DISCRETE = ("levels", "init", "rate", "method", "shape", *_NONIDEALITIES)
_TRIM = ("levels", "trim", *_NONIDEALITIES)
_DISTRIBUTIONS = ("uniform", "normal", "choice")


def trim_measure(name: str) -> str:
    """Return the name of the helper measure that the trim `name` makes least."""
    return f"_trim of {name}"


def read_parameters(scope: Scope, entries: Mapping[str, Entry], varying: Mapping[str, str]) -> dict[str, ParameterSpec]:
    """Read and define the parameters. `varying` says why each that the run itself changes is no constant."""
    needs = {name: scope.mentions(entry) for name, entry in entries.items()}
    for name in scope.settings.keys() & entries.keys():
        needs[name] |= scope.mentions(scope.settings[name])
    specs, numbers = {}, 0
    for name in ordered(needs, entries):
        specs[name] = spec = _parameter(scope, name, entries[name], varying.get(name))
        logits = len(spec.levels) if spec.levels is not None and spec.method == "gumbel" else 1
        if (numbers := numbers + logits * math.prod(spec.shape)) > MAX_NUMBERS:
            remedy = "Choose method: round, which needs no number for each level." if logits > 1 else "Use fewer."
            problem = f"takes the parameters past the limit of {MAX_NUMBERS:,} numbers in all."
            raise entries[name].error(f"{problem} {remedy}")
    with np.errstate(all="ignore"):
        for name, value in starting_values(specs).items():
            if (wrong := value[~np.isfinite(value)]).size:
                raise entries[name].error(f"comes to {wrong[0]} at the starting design.")
    # The order decides which random numbers each trainable starts from, so constants in its keys must not change it.
    return {name: specs[name] for name in ordered({name: specs[name].needs for name in entries}, entries)}


def check_settings(scope: Scope, parameters: Mapping[str, Entry], inputs: Mapping[str, Entry]) -> None:
    """Refuse a key of paradigm.set that names nothing which can be set."""
    settable = [*parameters, *(name for name, entry in inputs.items() if not _is_random(entry))]
    for name, setting in scope.settings.items():
        if name not in settable:
            kind = f"which is {scope.kinds[name]}" if name in scope.kinds else f"which {scope.root.file} does not have"
            raise setting.error(f"names '{name}', {kind}. It can set a parameter. {suggest(name, settable)}")
        if setting.value is None:
            raise setting.error("needs a value.")


def starting_values(specs: Mapping[str, ParameterSpec]) -> dict[str, np.ndarray]:
    """Return typical nominal values, for the checks. Where the start is random, they are one draw of it."""
    values: dict[str, np.ndarray] = {}
    for name, spec in specs.items():
        if spec.value is not None:
            value = numpy_values.value(spec.value, values)
        elif isinstance(spec.init, InputSpec):
            value = np.clip(spec.init.draw(np.random.default_rng(0)), *(spec.bounds or (-np.inf, np.inf)))
        else:
            value = spec.levels[-1] if spec.init is None and spec.levels is not None else spec.init
        values[name] = np.broadcast_to(value, spec.shape)
    return values


def _is_random(entry: Entry) -> bool:
    return isinstance(entry.value, dict) and not entry.value.keys().isdisjoint(_DISTRIBUTIONS)


def _keys(scope: Scope, name: str, entry: Entry) -> dict[str, Entry]:
    """Return a parameter's keys, with paradigm.set and a netlist's own value filled in."""
    default = scope.foreign.default(name)
    whole = (not isinstance(entry.value, dict) and (entry.value is not None or default is None)) or _is_range(entry)
    given = {"value": entry} if whole else entry.fields(dict.fromkeys((*_FIXED, *_ANALOG, *_DISCRETE, *_TRIM)))
    kinds = {"value": _FIXED, "file": _FIXED, "trim": _TRIM, "levels": _DISCRETE, "bounds": _ANALOG}
    if not whole and (kind := next((key for key in kinds if key in given), None)):
        entry.fields(kinds[kind], required=("levels",) if kind == "trim" else ())
    if "file" in given:
        if "value" in given:
            raise entry.error("has both a value and a file. Remove one.")
        given["value"] = replace(entry, value={"file": given.pop("file").value})
    key = "init" if given.keys() & {"levels", "bounds", "init"} else "value"
    if name in scope.settings:
        if "trim" in given:
            raise scope.settings[name].error(f"cannot set '{name}', a trim, which each chip sets for itself.")
        given[key] = scope.settings[name]
    elif key not in given and "trim" not in given and default is not None:
        levels = scope.numbers(given["levels"]) if "levels" in given else np.array([default])
        given[key] = replace(entry, value=float(levels[abs(levels - default).argmin()]))
    return given


def _is_range(entry: Entry) -> bool:
    return isinstance(entry.value, dict) and not entry.value.keys().isdisjoint(("from", "to", "count"))


def _parameter(scope: Scope, name: str, entry: Entry, varying: str | None) -> ParameterSpec:
    given, owner = _keys(scope, name, entry), f"'{name}'"
    shape = scope.shape(given.get("shape"))
    if "value" in given:
        term = _value(scope, name, given["value"], shape)
        shape = term.shape if shape is None else shape
        term = scope.fitted(given["value"], term, shape, owner)
        nonideal = _nonidealities(scope, given, shape, owner)
        if term.constant is None or nonideal or varying:
            why_not = f"{owner} differs between chips" if nonideal else term.why_not
            scope.define(name, shape, why_not=varying or why_not)
        else:
            scope.define_constant(name, np.broadcast_to(term.constant, shape), term.is_condition)
        value = literal(term.constant) if shape and term.constant is not None else term.expression
        return ParameterSpec(shape, value, **nonideal)
    if "levels" not in given and not {"init", "bounds"} <= given.keys():
        raise entry.error("needs init and bounds to train, levels to choose from, or a fixed value.")
    fields: dict[str, Value] = {"rate": scope.number(given["rate"])} if "rate" in given else {}
    if "init" in given:
        fields["init"] = _init(scope, given["init"], shape, owner)
        shape = fields["init"].shape
    shape = shape or ()
    if "levels" in given:
        fields["levels"] = levels = scope.numbers(given["levels"])
        most = MAX_TRIM_LEVELS if "trim" in given else MAX_LEVELS
        if not 2 <= len(np.unique(levels)) == len(levels) <= most:
            raise given["levels"].error(f"must be from 2 to {most:,} different numbers.")
        # Many weights train faster and further by rounding. A single choice gains from a logit for each level.
        default_method = "round" if shape else "gumbel"
        fields["method"] = given["method"].word("round", "gumbel") if "method" in given else default_method
        fields["trim"] = trim_measure(name) if "trim" in given else None
    else:
        fields["bounds"] = tuple(scope.array(bound, shape, owner) for bound in given["bounds"].items(2))
        fields["scale"] = given["scale"].word("linear", "log") if "scale" in given else "linear"
        if "step" in given:
            fields["step"] = _within(scope, given["step"], np.finfo(float).tiny, np.inf)
    scope.define(name, shape, why_not=f"{owner} is {'a trim' if 'trim' in given else 'trained'}")
    return ParameterSpec(shape, **fields, **_nonidealities(scope, given, shape, owner))


def _value(scope: Scope, name: str, entry: Entry, shape: Shape | None) -> Term:
    """Return a fixed value: an expression, or a random array that is the same on every chip."""
    if not _is_random(entry):
        return scope.term(entry, (PARAMETER,))
    given = entry.fields((*_DISTRIBUTIONS, "seed"))
    seed = scope.whole(given.pop("seed")) if "seed" in given else 0
    generator = np.random.RandomState(zlib.crc32(f"{name} {seed}".encode()))  # NumPy never changes its numbers
    drawn = _distribution(scope, entry, given, shape, f"'{name}'").draw(generator)
    return constant_term(drawn)._replace(parsed=Constant(drawn))


def _init(scope: Scope, entry: Entry, shape: Shape | None, owner: str) -> np.ndarray | InputSpec:
    if _is_random(entry):
        return _distribution(scope, entry, entry.fields(_DISTRIBUTIONS), shape, owner)
    init = scope.array(entry, shape, owner)
    return init if shape is None else np.broadcast_to(init, shape)


def _nonidealities(scope: Scope, given: Mapping[str, Entry], shape: Shape, owner: str) -> dict[str, Value]:
    """Return the arguments of a parameter's mismatch, stuck and aging, for those that it has."""

    def each(entry: Entry) -> Value:
        return scope.array(entry, shape, owner)[()]

    readers: dict[str, dict[str, Callable[[Entry], Value]]] = {
        "mismatch": {
            "std": each,
            "common": each,
            "group": Entry.word,
            "kind": lambda kind: kind.word("relative", "absolute", "lognormal"),
            "area": lambda area: scope.expression(area, (PARAMETER,), shape, owner),
        },
        "stuck": {"share": lambda share: _within(scope, share, 0, 1), "at": scope.numbers},
        "aging": {
            "exponent": scope.number,
            "std": lambda std: _within(scope, std, 0, np.inf),
            "since": lambda since: _within(scope, since, np.finfo(float).tiny, np.inf),
        },
    }
    required = {"mismatch": (), "stuck": ("share", "at"), "aging": ("exponent",)}
    nonideal = {}
    for name in given.keys() & _NONIDEALITIES:
        entry = given[name]
        short = name == "mismatch" and not isinstance(entry.value, dict)
        keys = {"std": entry} if short else entry.fields(readers[name], required[name])
        nonideal[name] = {key: readers[name][key](value) for key, value in keys.items()}
    if "mismatch" in nonideal:
        nonideal["mismatch"].setdefault("std", 0.0)
    return nonideal


def _within(scope: Scope, entry: Entry, low: float, high: float) -> float:
    value = scope.number(entry)
    if not low <= value <= high:
        wanted = f"from {low:g} to {high:g}" if high < np.inf else "above 0" if low else "at least 0"
        raise entry.error(f"must be {wanted}, but it is {value:g}.")
    return value


def read_input(scope: Scope, name: str, entry: Entry) -> InputSpec:
    """Read and define an input. A fixed value becomes a choice of one."""
    owner, mapping = f"'{name}'", isinstance(entry.value, dict) and not _is_range(entry)
    given = entry.fields((*_DISTRIBUTIONS, "value", "file", "shape")) if mapping else {"value": entry}
    shape = scope.shape(given.pop("shape", None))
    if list(given) == ["file"]:
        given = {"value": replace(entry, value={"file": given["file"].value})}
    if list(given) == ["value"]:
        value = scope.array(scope.settings.get(name, given["value"]), shape, owner)
        spec = InputSpec("choice", value[None], value.shape if shape is None else shape)
    else:
        spec = _distribution(scope, entry, given, shape, owner)
    scope.define(name, spec.shape, choices=spec.values if spec.distribution == "choice" else None)
    return spec


def _distribution(scope: Scope, entry: Entry, given: dict[str, Entry], shape: Shape | None, owner: str) -> InputSpec:
    if len(given) != 1:
        raise entry.error("needs one of uniform: [low, high], normal: [mean, std] and choice: [values].")
    ((distribution, listed),) = given.items()
    if distribution == "choice":
        values = np.atleast_1d(scope.array(listed))
        if shape is not None:
            scope.fitted(listed, Term(0.0, values.shape[1:], parsed="each choice"), shape, owner)
        return InputSpec(distribution, values, values.shape[1:] if shape is None else shape)
    first, second = (scope.array(item, shape, owner) for item in listed.items(2))
    with scope.checking(listed):
        own = broadcast([Term(0.0, each.shape, parsed=Constant(each)) for each in (first, second)])
    if np.any(first > second if distribution == "uniform" else second < 0):
        raise listed.error(f"must have low ≤ high, or std ≥ 0, but it is {listed.value}.")
    return InputSpec(distribution, (first[()], second[()]), own if shape is None else shape)
