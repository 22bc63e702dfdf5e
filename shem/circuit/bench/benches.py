"""Read the netlists that a circuit file names, and find what the file reads of each. Does not load JAX."""

import os
import re
from pathlib import Path

from shem.circuit.bench.description import BenchUse, NetlistCircuit
from shem.circuit.bench.models import kept_startup
from shem.circuit.entry import Entry
from shem.circuit.expressions.tree import MeasureCall, is_measure
from shem.circuit.named_files import NamedFiles
from shem.circuit.sections.goals import LOSS
from shem.engines.spice.netlist.analyses import kinds_for, with_their_needs
from shem.engines.spice.netlist.bench import ONLY, Bench, result_owner
from shem.engines.spice.netlist.probes import probe_of, sources_for
from shem.engines.spice.netlist.reader import Netlist
from shem.engines.spice.script.grammar import Effect
from shem.measures.reductions import TransientKind
from shem.measures.registry import KINDS

SECTIONS = ("netlist", "benches", "dialect", "paths", "timeout")


def read_benches(root: Entry, files: NamedFiles) -> tuple[dict[str, Bench], Entry, dict[str, str]]:
    """Return the benches, the file with their measures among its own, and the bench of each of those measures."""
    given = {key: entry for key, entry in root.fields().items() if entry.value is not None}
    if ("netlist" in given) == ("benches" in given):
        raise root.error("needs either the key 'netlist', or 'benches' for several.")
    listed = {ONLY: {"netlist": given["netlist"]}} if "netlist" in given else _listed(given["benches"])
    paths = (
        [_folder(entry, files) for entry in given["paths"].items()] if "paths" in given and given["paths"].value else []
    )
    measures = {name: entry.value for name, entry in given["measures"].fields().items()} if "measures" in given else {}
    benches, measured_in = dict[str, Bench](), dict[str, str]()
    for bench, keys in listed.items():
        name, dialect = keys["netlist"].word(), keys.get("dialect", given.get("dialect"))
        role, path = f"netlist {bench}".strip(), files.path(name)
        data, startup = files.read(role, name, hardware=True), kept_startup(files.sources, role, path)
        like = next(iter(benches.values()), None)
        benches[bench] = Bench(path, data, dialect.word().lower() if dialect else "", paths, startup, like)
        for measure, entry in keys["measures"].fields().items() if "measures" in keys else ():
            if measure in measures:
                raise entry.error("has the name of another measure. Rename one of them.")
            measures[measure], measured_in[measure] = entry.value, bench
    whole = {key: entry.value for key, entry in given.items()} | ({"measures": measures} if measures else {})
    return benches, Entry(whole, root.file), measured_in


def _listed(section: Entry) -> dict[str, dict[str, Entry]]:
    found: dict[str, dict[str, Entry]] = {}
    for name, entry in section.fields().items():
        if not re.fullmatch(r"[^\W\d]\w*", name) or name.lower() in map(str.lower, found):
            raise entry.error("needs a name of its own, of letters, digits and underscores.")
        short = isinstance(entry.value, str)
        found[name] = {"netlist": entry} if short else entry.fields(("netlist", "dialect", "measures"), ("netlist",))
    if not found:
        raise section.error("needs a bench, as in {ac: {netlist: ac.cir}}.")
    return found


def _folder(entry: Entry, files: NamedFiles) -> Path:
    name = os.path.expandvars(entry.word())
    if unset := re.search(r"\$\{?(\w+)", name):
        raise entry.error(f"uses the environment variable {unset[1]}, which is not set.")
    return files.path(name).absolute()


def owner_of(measure: str) -> str:
    """Return the user's measure to which a helper belongs, or else the measure itself."""
    while helper := re.fullmatch(r"_(.+) \d+", measure):
        measure = helper[1]
    return measure


def find_uses(circuit: NetlistCircuit, measured_in: dict[str, str]) -> None:
    """Fill in the circuit's `uses` and `measured_in`, and refuse what a measure's bench cannot give."""
    netlists = {name: bench.netlist for name, bench in circuit.benches.items()}
    circuit.uses.update({name: BenchUse() for name in netlists})
    loss = {} if circuit.goals.loss is None else {LOSS: circuit.goals.loss}
    for name, expression in (circuit.goals.measures | loss).items():
        bench = measured_in.get(owner_of(name), next(iter(netlists)) if len(netlists) == 1 else None)
        entry = Entry(None, circuit.file, name if name == LOSS else f"measures.{owner_of(name).lstrip('_')}")
        reached = circuit.reached(expression)
        for result in sorted(circuit.meas[each] for each in reached & circuit.meas.keys()):
            with entry.blamed():
                owner, own = result_owner(netlists, result, bench) or (ONLY, result)
            circuit.uses[owner].results[own] = None
        probes, call = (
            sorted(reached.intersection(circuit.probes)),
            is_measure(expression) and MeasureCall.of(expression),
        )
        if bench is None:
            if probes or call:
                raise entry.error(
                    f"reads {[*probes, 'a waveform'][0]}, so it needs a bench. Move it into one's measures."
                )
            continue
        circuit.measured_in[name], use, netlist = bench, circuit.uses[bench], netlists[bench]
        with entry.blamed():
            for probe in probes:
                probe_of(probe, netlist)
            if call and call.stimulus is not None:
                sources_for(str(call.stimulus), netlist)
        use.probes |= dict.fromkeys(probes)
        if call and not isinstance(KINDS[call.kind], TransientKind):
            use.kinds.add("ac")
        elif call or probes:
            use.kinds.add(_plot_kind(netlist, ("tran", "dc") if call else ("tran", "op", "dc")))
    for name, bench_at in circuit.benches.items():
        use, plots = circuit.uses[name], circuit.uses[name].kinds - {"ac"}
        for netlist in dict.fromkeys([bench_at.netlist, *map(bench_at.at, circuit.corners.values())]):
            results = [each for each in use.results if netlist.has_result(each)]
            measured = kinds_for(with_their_needs(netlist.dot_results(results), netlist.meas), netlist.analyses)
            program = netlist.script.program(filter(netlist.script.computes, results), plots, measured)
            use.kinds |= {*measured, *(each.name for each in program.commands if each.effect == Effect.ANALYSIS)}
        if not (use.kinds or use.results) and len(netlists) > 1:
            circuit.warnings.append(
                f"{circuit.file}: no measure or spec reads the bench '{name}', so it tests nothing."
            )


def _plot_kind(netlist: Netlist, preferred: tuple[str, ...]) -> str:
    return next((kind for kind in preferred if kind in netlist.analyses), "op")
