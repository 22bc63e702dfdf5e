"""Which of the values that are set change nothing: those that no line uses, and those that something replaces."""

import re
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from shem.engines.spice.netlist.cards import Card
from shem.engines.spice.netlist.deck import with_variables
from shem.engines.spice.netlist.hierarchy import is_parameter, keyed_values
from shem.engines.spice.netlist.pruning import pruned
from shem.engines.spice.netlist.reach import names_used
from shem.engines.spice.netlist.reader import Netlist
from shem.engines.spice.netlist.syntax import Span, assignments, words
from shem.engines.spice.netlist.values import has_waveform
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
    cards = pruned(with_variables(netlist, variables).cards(), also)

    def lost(replaced: Callable[[Card], Span | None]) -> set[str]:
        """Return the values that reach nothing once some part of each card no longer counts."""
        left = [card.with_text(span.replaced(card.text, "0")) if (span := replaced(card)) else card for card in cards]
        if unused is not None and all(new is old for new, old in zip(left, cards, strict=True)):
            return set()
        used = names_used(left, also)
        return {name for name, variable in variables.items() if variable not in used} - (unused or set())

    unused: set[str] | None = None
    unused = lost(lambda card: None)
    found = {name: Vain(_why_unused(netlist, name), replaced=False) for name in unused}
    if "tran" in kinds:
        overridden = lost(lambda card: netlist.values.source_value(card) if has_waveform(card) else None)
        found |= dict.fromkeys(overridden, Vain(_WAVEFORM, set(kinds) == {"tran"}))
    sweeps = [each.text.split() for each in netlist.script.commands if each.name == "dc"]
    if set(kinds) == {"dc"} and (sweeps := sweeps or [list(netlist.analyses["dc"].arguments)]):
        swept = set.intersection(*(set(each[::4]) for each in sweeps))
        overridden = lost(lambda card: _own_value(netlist, card) if card.keyword in swept else None)
        found |= dict.fromkeys(overridden, Vain("the DC sweep replaces it"))
    commands = netlist.script.commands
    altering = {_target(each): each for each in reversed(commands) if each.name in ("alter", "alterparam")}
    for target, command in altering.items():
        resets = [each for each in commands[commands.index(command) :] if each.name == "reset"]
        prelude = netlist.script.prelude
        lasts = command in prelude and (
            not resets if command.name == "alter" else any(each in prelude for each in resets)
        )
        overridden = lost(lambda card, target=target: _altered(netlist, card, target)) | ({target} & variables.keys())  # type: ignore[misc]
        reason = f"the script replaces it at {command.card.where}"
        found |= {name: Vain(reason, lasts) for name in overridden if name not in found}
    return found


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


def _altered(netlist: Netlist, card: Card, target: str) -> Span | None:
    name, _, key = target.partition(".")
    if is_parameter(card):
        return dict(assignments(card.text)).get(target) if target in netlist.values.parameters else None
    if card.keyword != name or not any(card.pieces == each.pieces for each in netlist.values.elements.get(name, ())):
        return None
    return keyed_values(card).get(key) if key else _own_value(netlist, card)


def _own_value(netlist: Netlist, card: Card) -> Span | None:
    if card.keyword[0] in "vi":
        return netlist.values.source_value(card)
    return next((span for span in words(card.text)[3:5] if span.of(card.text)[0] in "{'"), None)
