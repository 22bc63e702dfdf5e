"""Read a circuit file that names a netlist in place of states. Does not load JAX."""

from collections.abc import Callable, Mapping

from shem.circuit.bench import checks
from shem.circuit.bench.description import NetlistCircuit
from shem.circuit.bench.names import CORNER_KEYS, Adoption
from shem.circuit.entry import Entry
from shem.circuit.expressions.tree import Expression
from shem.circuit.scope import DYNAMIC, MEASURE, OF_CHIP, SIGNAL, Files, Foreign, Scope, ordered
from shem.circuit.sections.shared import SECTIONS, Parts
from shem.engines.spice.netlist.analyses import kinds_for, with_their_needs
from shem.engines.spice.netlist.bench import Bench, Corner
from shem.engines.spice.netlist.probes import probe_of
from shem.errors import check_range

_OWN_SECTIONS = ("netlist", "dialect", "timeout", "signals")
_OF_EQUATIONS = (
    "states",
    "readout",
    "events",
    "start",
    "noises",
    "wiener",
    "calculus",
    "adc",
    "data",
    "targets",
    "waveforms",
)
_PROBES = ("v", "i")


def names_a_netlist(root: Entry) -> bool:
    return isinstance(root.value, dict) and "netlist" in root.value


def read_netlist_circuit(
    root: Entry, files: Files, settings: Mapping[str, object] | None, open_bench: Callable[[str, str], Bench]
) -> NetlistCircuit:
    """`open_bench(name, dialect)` reads the netlist."""
    for key in root.fields().keys() & set(_OF_EQUATIONS):
        raise root.fields()[key].error("belongs to a file of equations, and cannot stand beside a netlist. Remove it.")
    given = root.fields((*SECTIONS, *_OWN_SECTIONS), required=("netlist",))
    bench = open_bench(given["netlist"].word(), given["dialect"].word().lower() if "dialect" in given else "")
    timeout = given["timeout"].number() if "timeout" in given else None
    check_range(f"{root.file}: timeout", 1 if timeout is None else timeout, 0, above=True)

    first = Scope(root, files, settings, Foreign(_PROBES))
    sections = {name: _sections(entry, bench) for name, entry in first.section("corners").fields().items()}
    adoption, probes = Adoption(first, bench, sections), dict[str, None]()

    def signal(name: str) -> str | None:
        if "(" not in name:
            return None
        probe_of(name, bench.netlist)
        probes[name.lower()] = None
        return name.lower()

    scope = Scope(
        _with_a_loss(adoption.root),
        files,
        adoption.settings,
        Foreign(_PROBES, signal, adoption.starts.get, CORNER_KEYS),
    )
    parts, entries = Parts(scope), scope.declare(scope.section("signals").fields(), SIGNAL)
    for name in adoption.meas:
        scope.kinds[name] = MEASURE
        scope.define(name)
    parameters, inputs = parts.chip()
    signals = _signals(scope, entries)
    goals = parts.goals(parameters)
    own_temp = "temp" in first.section("parameters").fields()
    corners = {name: _heated(scope, name, corner, own_temp, bench) for name, corner in sections.items()}
    sets = _sets(scope, bench, [name for name in (*parameters, *inputs) if name not in adoption.followers])
    circuit = NetlistCircuit(
        root.file,
        bench,
        timeout,
        parameters,
        inputs,
        signals,
        goals,
        corners,
        sets,
        tuple(probes),
        {},
        scope.notes,
        scope.warnings,
    )
    used = circuit.reached(*goals.measures.values(), *([] if goals.loss is None else [goals.loss]))
    circuit.meas.update({name: own for name, own in adoption.meas.items() if name in used})
    kinds_for(with_their_needs(circuit.meas.values(), bench.netlist.meas), bench.netlist.analyses)
    checks.check_starts(circuit, adoption.starts)
    checks.check_stimuli(circuit)
    constants = {name for name in adoption.mentioned & parameters.keys() if scope.terms[name].constant is not None}
    checks.check_reach(circuit, used, adoption.followers | (constants - {*sets.values()}))
    return circuit


def _with_a_loss(root: Entry) -> Entry:
    """A file that only measures, and trains nothing, needs no goal."""
    given = {key: entry for key, entry in root.fields().items() if entry.value}
    specs = [entry.value for entry in given["parameters"].fields().values()] if "parameters" in given else []
    trains = any(isinstance(keys, dict) and "trim" not in keys and keys.keys() & {"bounds", "levels"} for keys in specs)
    if trains or "measures" not in given or given.keys() & {"loss", "specs"}:
        return root
    return Entry({key: entry.value for key, entry in given.items()} | {"loss": 0}, root.file)


def _sections(entry: Entry, bench: Bench) -> Corner:
    swaps = entry.fields().get("lib")
    if swaps is None or swaps.value is None:
        return Corner()
    if not isinstance(swaps.value, dict):
        raise swaps.error(f"must say which section is replaced, as in lib: {{typical: {swaps.value}}}.")
    corner = Corner(lib={old: str(new.value) for old, new in swaps.fields().items()})
    with swaps.blamed():
        bench.at(corner)
    return corner


def _heated(scope: Scope, name: str, corner: Corner, own_temp: bool, bench: Bench) -> Corner:
    """A file with its `own_temp`, a parameter of that name, means that one."""
    entry = scope.section("corners").fields()[name].fields().get("temp")
    if entry is None or entry.value is None:
        return corner
    if own_temp:
        if "temp" not in bench.netlist.values:
            problem = "sets the parameter 'temp', and not the circuit's temperature. Rename that parameter."
            scope.warnings.append(f"{entry.where} {problem}")
        return corner
    temperature = scope.number(entry)
    with entry.blamed():
        return Corner(temperature, corner.lib)


def _signals(scope: Scope, entries: Mapping[str, Entry]) -> dict[str, Expression]:
    needs, signals = {name: scope.mentions(entry) for name, entry in entries.items()}, {}
    for name in ordered(needs, entries):
        term = scope.term(entries[name], DYNAMIC)
        scope.define(name, term.shape, is_condition=term.is_condition)
        if all(scope.kinds.get(used) in OF_CHIP or used in scope.fixed for used in needs[name]):
            scope.fixed.add(name)
        signals[name] = term.expression
    return signals


def _place(scope: Scope, name: str) -> Entry:
    return Entry(
        None, scope.root.file, f"{'inputs' if name in scope.section('inputs').fields() else 'parameters'}.{name}"
    )


def _sets(scope: Scope, bench: Bench, declared: list[str]) -> dict[str, str]:
    sets: dict[str, str] = {}
    for name in (name for name in declared if name.lower() in bench.netlist.values):
        if sets.setdefault(name.lower(), name) != name:
            raise _place(scope, name).error(f"sets the same value as '{sets[name.lower()]}'. Remove one.")
        if scope.terms[name].shape:
            raise _place(scope, name).error("sets a value of the netlist, so it must be one number.")
        with _place(scope, name).blamed():
            bench.netlist.values.sites(name.lower())
    return sets
