"""Check that the names of a circuit file reach its netlists as the user means them to. Does not load JAX."""

import difflib
import itertools
from collections.abc import Mapping

from shem.circuit.bench.benches import owner_of
from shem.circuit.bench.description import NetlistCircuit
from shem.circuit.entry import Entry
from shem.circuit.expressions.tree import small_signal_calls
from shem.engines.spice.netlist.hierarchy import Site
from shem.engines.spice.netlist.overrides import Vain, always_swept, combined, vain_values
from shem.errors import suggest
from shem.prefixes import si


def check_starts(circuit: NetlistCircuit, starts: Mapping[str, float]) -> None:
    for name, start in starts.items():
        bounds = circuit.parameters[name].bounds
        if bounds and not bounds[0] <= start <= bounds[1]:
            raise Entry(None, circuit.file, f"parameters.{name}").error(
                f"starts at the netlist's {si(start)}, which lies outside its bounds. Widen them, or give an init."
            )


def check_stimuli(circuit: NetlistCircuit) -> None:
    for name, measure in circuit.goals.measures.items():
        for call in small_signal_calls(measure):
            entry, stimulus = Entry(None, circuit.file, f"measures.{owner_of(name)}"), str(call.stimulus)
            for other in (circuit.reached(call.signal) | {*circuit.sets.values()}) & circuit.parameters.keys():
                made_of = {each.lower() for each in circuit.needed_by({other})}
                if other.lower() != stimulus.lower() and stimulus.lower() in made_of:
                    raise entry.error(f"drives the source '{stimulus}' alone, so '{other}' cannot be derived from it.")


def _entry(circuit: NetlistCircuit, name: str) -> Entry:
    return Entry(None, circuit.file, f"{'inputs' if name in circuit.inputs else 'parameters'}.{name}")


def check_sites(circuit: NetlistCircuit) -> None:
    """Refuse two names for one value, and say where a value within a subcircuit is not set in all its instances."""
    places: dict[tuple, dict[str, list[tuple[str, Site]]]] = {}
    for (bench_name, bench), own in itertools.product(circuit.benches.items(), circuit.sets):
        with _entry(circuit, circuit.sets[own]).blamed():
            sites = bench.netlist.values.sites(own) if own in bench.netlist.values else []
        for site in sites:
            place = (site.card.file, site.card.pieces, site.span, site.before if not site.inside else "")
            others = places.setdefault(place, {}).setdefault(bench_name, [])
            for other, known in others:
                if other != own and (known.path == site.path or None in (known.path, site.path)):
                    problem = f"sets the same value as '{circuit.sets[other]}'. Remove one."
                    raise _entry(circuit, circuit.sets[own]).error(problem)
            others.append((own, site))
    for (file, pieces, *_), by_bench in places.items():
        own, site = next(iter(by_bench.values()))[0]
        for bench_name, bench in circuit.benches.items() if site.path else ():
            for each, count in bench.netlist.values.top.uses.items():
                if not any(
                    (card.file, card.pieces) == (file, pieces) for card in filter(None, (each.header, *each.cards))
                ):
                    continue
                name, path = circuit.sets[own], ".".join(site.path or ())
                advice = f"For all instances of {each.name}, write {each.name}{name[len(path) :]}."
                if bench_name not in by_bench:
                    problem = f"sets nothing in the bench '{bench_name}', which has no instance {path}."
                    circuit.warnings.append(f"{_entry(circuit, name).where} {problem} {advice}")
                elif len(by_bench[bench_name]) < count:
                    circuit.notes.append(f"{name} sets the value in {path} alone. {advice}")


def check_temperatures(circuit: NetlistCircuit) -> None:
    """Warn of a sweep or a script that sets the temperature again after a corner has."""
    if all(each.temp is None for each in circuit.corners.values()):
        return
    benches = circuit.benches.items()
    if all(circuit.uses[name].kinds == {"dc"} and "temp" in always_swept(each.netlist) for name, each in benches):
        circuit.warnings.append(f"{circuit.file}: a corner's temp changes nothing, since the DC sweep replaces it.")
    for bench in circuit.benches.values():
        for command in [each for each in bench.netlist.script.late_changes if each.sets("$temp")][:1]:
            circuit.warnings.append(
                f"{command.card.where} sets the temperature, so from there on a corner's temp has no effect. Set it "
                "before the script's first analysis and outside its loops, where a corner replaces it."
            )


def _in_vain(circuit: NetlistCircuit) -> dict[str, Vain]:
    """Return why each value is set in vain: wholly if it is so in every bench and corner, or else in any bench."""
    by_bench: dict[str, list[Vain | None]] = {}
    for name, bench in circuit.benches.items():
        own, kinds = [each for each in circuit.sets if each in bench.netlist.values], circuit.uses[name].kinds
        found = vain_values(bench.netlist, own, kinds)
        for netlist in dict.fromkeys(map(bench.at, circuit.corners.values())):
            if found and netlist is not bench.netlist:
                there = vain_values(netlist, [each for each in own if each in netlist.values], kinds)
                found = {each: vain for each, vain in found.items() if each in there or each not in netlist.values}
        for each in own:
            by_bench.setdefault(each, []).append(found.get(each))
    return {name: vain for name, verdicts in by_bench.items() if (vain := combined(verdicts))}


def check_reach(circuit: NetlistCircuit, measured: set[str], exempt: set[str]) -> None:
    """Refuse or warn of each name that changes nothing and is not `exempt`: it is most likely misspelt."""
    known = [name for bench in circuit.benches.values() for name in bench.netlist.values.names()]
    vain = _in_vain(circuit)
    idle = {name: each.reason for name, each in vain.items() if each.wholly}
    for name in vain.keys() - idle.keys():
        where = _entry(circuit, circuit.sets[name]).where
        circuit.warnings.append(f"{where} does not reach every analysis, since {vain[name].reason}.")
    simulated = circuit.needed_by({name for own, name in circuit.sets.items() if own not in idle})
    for name in (*circuit.parameters, *circuit.inputs):
        entry, spec = _entry(circuit, name), circuit.parameters.get(name)
        changes = spec is None or spec.value is None or spec.flawed
        if name in exempt or (name in simulated and name.lower() not in idle):
            continue
        reason = idle.get(name.lower()) or f"the netlist has no such value. {suggest(name, known)}".rstrip(".")
        if name in simulated:
            if vain[name.lower()].replaced:
                circuit.warnings.append(f"{entry.where} reaches only what is derived from it, since {_ended(reason)}")
        elif name in circuit.needed_by(measured):
            close = difflib.get_close_matches(name.lower(), set(known) - circuit.sets.keys(), 1, 0.75)
            if name.lower() in idle or (changes and close):
                circuit.warnings.append(f"{entry.where} reaches only the measures, since {_ended(reason)}")
        elif spec is not None and spec.value is None:
            raise entry.error(f"reaches neither the circuit nor a measure, since {_ended(reason)}")
        else:
            circuit.warnings.append(f"{entry.where} changes nothing, since {_ended(reason)}")


def _ended(sentence: str) -> str:
    return sentence if sentence.endswith("?") else f"{sentence}."
