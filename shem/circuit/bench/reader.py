"""Read a circuit file that names a netlist in place of states. Does not load JAX."""

from shem.circuit.bench import checks
from shem.circuit.bench.description import NetlistCircuit
from shem.circuit.bench.names import CORNER_KEYS, Adoption
from shem.circuit.entry import Entry
from shem.circuit.named_files import NamedFiles
from shem.circuit.reader import EQUATION_SECTIONS
from shem.circuit.scope import MEASURE, NetlistNames, Scope, Settings
from shem.circuit.sections.shared import SECTIONS, SharedReader
from shem.engines.spice.netlist.analyses import kinds_for, with_their_needs
from shem.engines.spice.netlist.bench import Bench, Corner
from shem.engines.spice.netlist.probes import probe_of
from shem.errors import check_range

_OWN_SECTIONS = ("netlist", "dialect", "timeout")
_PROBES = ("v", "i")


def read_netlist_circuit(root: Entry, files: NamedFiles, settings: Settings) -> NetlistCircuit:
    """Read and check the whole file `root` and its netlist."""
    if stray := [entry for key, entry in root.fields().items() if key in EQUATION_SECTIONS]:
        raise stray[0].error("belongs to a file of equations, and cannot stand beside a netlist. Remove it.")
    given = root.fields((*SECTIONS, *_OWN_SECTIONS), required=("netlist",))
    name, dialect = given["netlist"].word(), given["dialect"].word().lower() if "dialect" in given else ""
    bench = Bench(files.path(name), files.read("netlist", name, hardware=True), dialect)
    timeout = given["timeout"].number() if "timeout" in given else None
    check_range(f"{root.file}: timeout", 1 if timeout is None else timeout, 0, above=True)

    unchanged = Scope(root, files, settings, NetlistNames(_PROBES))
    sections = {name: _library_corner(entry, bench) for name, entry in unchanged.section("corners").fields().items()}
    adoption, probes = Adoption(unchanged, bench, sections), dict[str, None]()

    def signal(name: str) -> str | None:
        if "(" not in name:
            return None
        probe_of(name, bench.netlist)
        probes[name.lower()] = None
        return name.lower()

    netlist_names = NetlistNames(_PROBES, signal, adoption.starts.get, CORNER_KEYS)
    scope = Scope(_with_a_loss(adoption.root), files, adoption.settings, netlist_names)
    shared = SharedReader(scope)
    for name in adoption.meas:
        scope.kinds[name] = MEASURE
        scope.define(name)
    parameters, inputs = shared.read_chip()
    signals, goals = shared.read_signals(), shared.goals.read(parameters)
    own_temp = "temp" in unchanged.section("parameters").fields()
    corners = {name: _with_temperature(scope, name, corner, own_temp, bench) for name, corner in sections.items()}
    sets = _sets(scope, bench, [name for name in (*parameters, *inputs) if name not in adoption.followers])
    circuit = NetlistCircuit(
        file=root.file,
        parameters=parameters,
        inputs=inputs,
        signals=signals,
        goals=goals,
        notes=scope.notes,
        warnings=scope.warnings,
        bench=bench,
        timeout=timeout,
        corners=corners,
        sets=sets,
        probes=tuple(probes),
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
    """Return the file, with a loss of 0 if it only measures and trains nothing."""
    given = {key: entry for key, entry in root.fields().items() if entry.value}
    specs = [entry.value for entry in given["parameters"].fields().values()] if "parameters" in given else []
    trains = any(isinstance(keys, dict) and "trim" not in keys and keys.keys() & {"bounds", "levels"} for keys in specs)
    if trains or "measures" not in given or given.keys() & {"loss", "specs"}:
        return root
    return Entry({key: entry.value for key, entry in given.items()} | {"loss": 0}, root.file)


def _library_corner(entry: Entry, bench: Bench) -> Corner:
    """Return a corner with the sections of model libraries that its `lib` replaces."""
    swaps = entry.fields().get("lib")
    if swaps is None or swaps.value is None:
        return Corner()
    if not isinstance(swaps.value, dict):
        raise swaps.error(f"must say which section is replaced, as in lib: {{typical: {swaps.value}}}.")
    corner = Corner(lib={old: str(new.value) for old, new in swaps.fields().items()})
    with swaps.blamed():
        bench.at(corner)
    return corner


def _with_temperature(scope: Scope, name: str, corner: Corner, own_temp: bool, bench: Bench) -> Corner:
    """Return the corner at its `temp`, unless that key means a parameter which the file calls so (`own_temp`)."""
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


def _sets(scope: Scope, bench: Bench, declared: list[str]) -> dict[str, str]:
    """Return, for each value of the netlist that is set, which of the `declared` names sets it."""
    sets: dict[str, str] = {}
    for name in declared:
        if name.lower() not in bench.netlist.values:
            continue
        section = "inputs" if name in scope.section("inputs").fields() else "parameters"
        entry = Entry(None, scope.root.file, f"{section}.{name}")
        if sets.setdefault(name.lower(), name) != name:
            raise entry.error(f"sets the same value as '{sets[name.lower()]}'. Remove one.")
        if scope.terms[name].shape:
            raise entry.error("sets a value of the netlist, so it must be one number.")
        with entry.blamed():
            bench.netlist.values.sites(name.lower())
    return sets
