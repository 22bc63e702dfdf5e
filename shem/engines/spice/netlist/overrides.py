"""Which of the values that are set change nothing: those that no line uses, and those that something replaces."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from shem.engines.spice.netlist.deck import with_variables
from shem.engines.spice.netlist.elaboration import Elaboration
from shem.engines.spice.netlist.hierarchy import Site, hierarchy_of
from shem.engines.spice.netlist.pruning import pruned
from shem.engines.spice.netlist.reach import names_used
from shem.engines.spice.netlist.reader import Netlist
from shem.engines.spice.netlist.values import Values, has_waveform
from shem.engines.spice.script.statements import Command

_WAVEFORM = "the transient follows that source's waveform, and not its DC value; put a .param into the waveform"
_ALTERED = re.compile(r"(?:@([\w.]+)\[(\w+)\]|([\w.]+)(?: +([a-z]\w*)(?= *=| +\S))?)")
_OWN_VALUE = (None, "dc", "r", "resistance", "c", "cap", "capacitance", "l", "inductance")


class Vain(NamedTuple):
    """Why a value is set in vain, as a clause. It is so `wholly`, or only in some of the analyses.

    Unless something has `replaced` it, no line uses it.
    """

    reason: str
    wholly: bool = True
    replaced: bool = True


def vain_values(netlist: Netlist, names: Iterable[str], kinds: Collection[str]) -> dict[str, Vain]:
    """Return those of these values that are set in vain, where analyses of these `kinds` are read."""
    variables = {name: f"shem_value_{number}" for number, name in enumerate(names)}
    if not variables:
        return {}
    also = [" ".join(each.arguments) for each in netlist.analyses.values() if each.card and not each.card.script]
    also += [card.text for card in (*(each.card for each in netlist.meas.values()), *netlist.exported.values())]
    values = Values(hierarchy_of(pruned(with_variables(netlist, variables).cards(), also)), netlist.randomness)

    def unused_without(sites: list[Site]) -> set[str]:
        used = names_used(Elaboration(values.top, [(site, 0.0) for site in sites]).cards(), also)
        return {name for name, variable in variables.items() if variable not in used}

    def lost(sites: list[Site]) -> set[str]:
        """Return the values that reach nothing only once these sites no longer count."""
        return unused_without(sites) - unused if sites else set()

    unused = unused_without([])
    found = {name: Vain(_why_unused(netlist, name), replaced=False) for name in unused}
    if "tran" in kinds:
        driven = ((card, each) for each in values.top.uses for card in each.cards if has_waveform(card))
        sites = [Site(card, span) for card, scope in driven if (span := values.source_value(card, scope))]
        found |= dict.fromkeys(lost(sites), Vain(_WAVEFORM, set(kinds) == {"tran"}))
    if set(kinds) == {"dc"}:
        sites = [site for name in always_swept(netlist) for site in values.altered(name)]
        found |= dict.fromkeys(lost(sites), Vain("the DC sweep replaces it"))
    commands, prelude = netlist.script.commands, netlist.script.prelude
    for target, command in _alterations(netlist).items():
        resets = [each for each in commands[commands.index(command) :] if each.name == "reset"]
        lasts = not resets if command.name == "alter" else any(each in prelude for each in resets)
        vain = Vain(f"the script replaces it at {command.card.where}", lasts and command in prelude)
        found = dict.fromkeys(lost(values.altered(*target)), vain) | found
    return found


def combined(verdicts: Sequence[Vain | None]) -> Vain | None:
    """Return one verdict for those of several benches. One that shares a file of .params need not use them all."""
    wholly = all(each and each.wholly for each in verdicts)
    return next((each._replace(wholly=wholly) for each in verdicts if each and (wholly or each.replaced)), None)


def always_swept(netlist: Netlist) -> set[str]:
    """Return the sources, or the word temp, that every DC sweep of the netlist sweeps."""
    sweeps: list[Sequence[str]] = [each.text.split() for each in netlist.script.commands if each.name == "dc"]
    if not sweeps and "dc" in netlist.analyses:
        sweeps = [netlist.analyses["dc"].arguments]
    return set.intersection(*(set(each[::4]) for each in sweeps)) if sweeps else set()


def dropped_tolerances(netlist: Netlist) -> Iterator[str]:
    """Yield a doubt for each command of the script that replaces a value with a random function in it."""
    for (name, is_param), command in _alterations(netlist).items():
        if any(netlist.randomness.is_called_in(site.text) for site in netlist.values.altered(name, is_param)):
            outcome = "which ngspice cannot alter" if is_param else "and so drops its tolerance"
            yield (
                f"{command.card.where} replaces the random value {name}, {outcome}. Make its nominal value a .param, "
                "and change that with alterparam and reset."
            )


def _alterations(netlist: Netlist) -> dict[tuple[str, bool], Command]:
    """Return the first command that replaces each value, by the value's name and whether that is a .param."""
    altering = (each for each in reversed(netlist.script.commands) if each.name in ("alter", "alterparam"))
    return {(name, each.name == "alterparam"): each for each in altering if (name := _target(each))}


def _why_unused(netlist: Netlist, name: str) -> str:
    if name not in netlist.values.parameters:
        return "its subcircuit does not use it, or every instance gives its own"
    if hiding := [each for each in netlist.values.top.uses if each.header and name in each.parameters]:
        return f"the subcircuit {hiding[0].name} has a {name} of its own, which hides it; name that as INSTANCE.{name}"
    return "no line of the netlist uses its .param"


def _target(command: Command) -> str:
    """Return what an `alter` or `alterparam` replaces, by the name that a circuit file would give it."""
    if command.name == "alterparam":
        return ".".join(command.text.partition("=")[0].split())
    match = _ALTERED.match(command.text)
    if not match or f"@{match[1] or match[3]}[" in command.text[match.end() :]:  # it builds on the old value
        return ""
    device, key = match[1] or match[3], match[2] or match[4]
    device = re.sub(r"^\w\.(?=x)", "", device)
    return device if key in _OWN_VALUE and device.rpartition(".")[2][:1] in "rclvi" else f"{device}.{key}"
