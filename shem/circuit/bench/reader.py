"""Read a circuit file that names a netlist in place of states. Does not load JAX."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from shem.circuit.bench import benches as listed
from shem.circuit.bench import checks
from shem.circuit.bench.description import NetlistCircuit
from shem.circuit.bench.names import CORNER_KEYS, PROBES, Adoption
from shem.circuit.entry import Entry
from shem.circuit.named_files import NamedFiles
from shem.circuit.reader import EQUATION_SECTIONS
from shem.circuit.scope import MEASURE, NetlistNames, Scope, Settings
from shem.circuit.sections.shared import SECTIONS, SharedReader
from shem.engines.spice.netlist.bench import Bench, Corner, check_corner
from shem.engines.spice.netlist.probes import probe_of
from shem.errors import check_range

_KEYS_OF_VALUES = ("file", "from", "uniform", "normal", "choice")


def read_netlist_circuit(
    root: Entry, files: NamedFiles, settings: Settings, osdi: Sequence[Path] = ()
) -> NetlistCircuit:
    """Read and check the whole file `root` and its netlists. `osdi` are compiled models for them."""
    if stray := [entry for key, entry in root.fields().items() if key in EQUATION_SECTIONS]:
        raise stray[0].error("belongs to a file of equations, and cannot stand beside a netlist. Remove it.")
    if "osdi" in root.fields():
        raise root.error(
            "cannot load compiled models, which are code. Give 'paradigm.osdi=[FILE.osdi]' on the command line."
        )
    given = root.fields((*SECTIONS, *listed.SECTIONS))
    benches, root, measured_in = listed.read_benches(root, files)
    timeout = given["timeout"].number() if "timeout" in given else None
    check_range(f"{root.file}: timeout", 1 if timeout is None else timeout, 0, above=True)

    unchanged = Scope(root, files, _with_dots(settings), NetlistNames(PROBES))
    sections = {name: _library_corner(entry, benches) for name, entry in unchanged.section("corners").fields().items()}
    adoption, probes = Adoption(unchanged, benches, sections), dict[str, None]()

    def signal(name: str) -> str | None:
        if "(" not in name and not name.startswith("@"):
            return None
        if len(benches) == 1:  # each of several is asked for its own measures' probes
            probe_of(name, next(iter(benches.values())).netlist)
        probes[name.lower()] = None
        return name.lower()

    netlist_names = NetlistNames(PROBES, signal, adoption.starts.get, CORNER_KEYS)
    scope = Scope(_with_a_loss(adoption.root), files, adoption.settings, netlist_names)
    shared = SharedReader(scope)
    for name in adoption.meas:
        scope.kinds[name] = MEASURE
        scope.define(name)
    parameters, inputs = shared.read_chip()
    signals, goals = shared.read_signals(), shared.goals.read(parameters)
    own_temp = "temp" in unchanged.section("parameters").fields()
    corners = {name: _with_temperature(scope, name, each, own_temp, adoption) for name, each in sections.items()}
    sets = _sets(scope, [name for name in (*parameters, *inputs) if adoption.sets(name)])
    circuit = NetlistCircuit(
        file=root.file,
        parameters=parameters,
        inputs=inputs,
        signals=signals,
        goals=goals,
        notes=[*scope.notes, *unchanged.notes],
        warnings=scope.warnings,
        benches=benches,
        timeout=timeout,
        corners=corners,
        sets=sets,
        probes=tuple(probes),
        meas=adoption.meas,
        osdi=tuple(osdi),
    )
    checks.check_sites(circuit)
    listed.find_uses(circuit, measured_in)
    checks.check_starts(circuit, adoption.starts)
    checks.check_stimuli(circuit)
    checks.check_temperatures(circuit)
    used = circuit.reached(*goals.measures.values(), *([] if goals.loss is None else [goals.loss]))
    constants = {name for name in adoption.mentioned & parameters.keys() if scope.terms[name].constant is not None}
    checks.check_reach(circuit, used, adoption.followers | (constants - {*sets.values()}))
    return circuit


def _with_dots(settings: Settings, prefix: str = "") -> dict[str, object]:
    """Return the values of paradigm.set under names such as XM1.w, which the command line gives as nested keys."""
    found: dict[str, object] = {}
    for name, value in settings.items():
        nested = isinstance(value, Mapping) and value and value.keys().isdisjoint(_KEYS_OF_VALUES)
        found |= (
            _with_dots(value, f"{prefix}{name}.") if nested and isinstance(value, Mapping) else {prefix + name: value}
        )
    return found


def _with_a_loss(root: Entry) -> Entry:
    """Return the file, with a loss of 0 if it only measures and trains nothing."""
    given = {key: entry for key, entry in root.fields().items() if entry.value}
    specs = [entry.value for entry in given["parameters"].fields().values()] if "parameters" in given else []
    trains = any(isinstance(keys, dict) and "trim" not in keys and keys.keys() & {"bounds", "levels"} for keys in specs)
    if trains or "measures" not in given or given.keys() & {"loss", "specs"}:
        return root
    return Entry({key: entry.value for key, entry in given.items()} | {"loss": 0}, root.file)


def _library_corner(entry: Entry, benches: Mapping[str, Bench]) -> Corner:
    """Return a corner with the sections of model libraries that its `lib` replaces, and the files of its `include`."""
    swaps: dict[str, dict[str, str]] = {}
    for key, what, example in (("lib", "section", "typical"), ("include", "file", "tt.spice")):
        given = entry.fields().get(key)
        if given is not None and given.value is not None:
            if not isinstance(given.value, dict):
                raise given.error(f"must say which {what} is replaced, as in {key}: {{{example}: {given.value}}}.")
            swaps[key] = {old: str(new.value) for old, new in given.fields().items()}
    corner = Corner(None, swaps.get("lib", {}), swaps.get("include", {}))
    with entry.blamed():
        check_corner(benches.values(), corner)
    return corner


def _with_temperature(scope: Scope, name: str, corner: Corner, own_temp: bool, adoption: Adoption) -> Corner:
    """Return the corner at its `temp`, unless that key means a parameter which the file calls so (`own_temp`)."""
    entry = scope.section("corners").fields()[name].fields().get("temp")
    if entry is None or entry.value is None:
        return corner
    if own_temp:
        if not adoption.has_value("temp"):
            problem = "sets the parameter 'temp', and not the circuit's temperature. Rename that parameter."
            scope.warnings.append(f"{entry.where} {problem}")
        return corner
    temperature = scope.number(entry)
    with entry.blamed():
        return Corner(temperature, corner.lib, corner.include)


def _sets(scope: Scope, declared: list[str]) -> dict[str, str]:
    """Return, for each value of the netlist that is set, which of the `declared` names sets it."""
    sets: dict[str, str] = {}
    for name in declared:
        section = "inputs" if name in scope.section("inputs").fields() else "parameters"
        entry = Entry(None, scope.root.file, f"{section}.{name}")
        if sets.setdefault(name.lower(), name) != name:
            raise entry.error(f"sets the same value as '{sets[name.lower()]}'. Remove one.")
        if scope.terms[name].shape:
            raise entry.error("sets a value of the netlist, so it must be one number.")
    return sets
