"""Check that the names of a circuit file reach its netlist as the user means them to. Does not load JAX."""

import difflib
from collections.abc import Mapping

from shem.circuit.bench.description import NetlistCircuit
from shem.circuit.entry import Entry
from shem.circuit.expressions.tree import small_signal_calls
from shem.engines.spice.netlist.analyses import with_their_needs
from shem.engines.spice.netlist.probes import sources_for
from shem.engines.spice.netlist.syntax import names_in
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
            entry, stimulus = Entry(None, circuit.file, f"measures.{name.strip('_').split()[0]}"), str(call.stimulus)
            with entry.blamed():
                sources_for(stimulus, circuit.bench.netlist)
            for other in (circuit.reached(call.signal) | {*circuit.sets.values()}) & circuit.parameters.keys():
                made_of = {each.lower() for each in circuit.needed_by({other})}
                if other.lower() != stimulus.lower() and stimulus.lower() in made_of:
                    raise entry.error(f"drives the source '{stimulus}' alone, so '{other}' cannot be derived from it.")


def check_reach(circuit: NetlistCircuit, measured: set[str], exempt: set[str]) -> None:
    """Refuse or warn of each name that changes nothing and is not `exempt`: it is most likely misspelt."""
    netlist, values = circuit.bench.netlist, circuit.bench.netlist.values
    requests = [" ".join(each.arguments) for each in netlist.analyses.values()]
    requests += [each.card.text for each in netlist.meas.values()]
    netlists = dict.fromkeys([netlist, *map(circuit.bench.at, circuit.corners.values())])
    live = set().union(*(each.values.used(names_in(" ".join(requests)), circuit.sets) for each in netlists))
    transient_only = "tran" in netlist.analyses and not circuit.goals.stimuli
    transient_only &= all(each.kind == "tran" for each in with_their_needs(circuit.meas.values(), netlist.meas))
    idle = dict.fromkeys(circuit.sets.keys() - live, "no line of the netlist uses its .param")
    if transient_only:
        reason = "the transient follows that source's waveform, and not its DC value; put a .param into the waveform"
        idle |= {own: reason for own in circuit.sets if values.has_waveform(own)}
    simulated = circuit.needed_by({name for own, name in circuit.sets.items() if own not in idle})
    for name in (*circuit.parameters, *circuit.inputs):
        entry = Entry(None, circuit.file, f"{'inputs' if name in circuit.inputs else 'parameters'}.{name}")
        spec = circuit.parameters.get(name)
        changes = spec is None or spec.value is None or spec.flawed
        if name in simulated or name in exempt:
            continue
        reason = idle.get(name.lower()) or f"the netlist has no such value. {suggest(name, values.names())}".rstrip(".")
        if name in circuit.needed_by(measured):
            close = difflib.get_close_matches(name.lower(), set(values.names()) - circuit.sets.keys(), 1, 0.75)
            if name.lower() in idle or (changes and close):
                circuit.warnings.append(f"{entry.where} reaches only the measures, since {_ended(reason)}")
        elif spec is not None and spec.value is None:
            raise entry.error(f"reaches neither the circuit nor a measure, since {_ended(reason)}")
        else:
            circuit.warnings.append(f"{entry.where} changes nothing, since {_ended(reason)}")


def _ended(sentence: str) -> str:
    return sentence if sentence.endswith("?") else f"{sentence}."
