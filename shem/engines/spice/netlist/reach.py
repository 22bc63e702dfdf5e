"""Which top-level .params reach the circuit, past the subcircuits that may hide them."""

import re
from collections.abc import Iterable

from shem.engines.spice.netlist.cards import Card
from shem.engines.spice.netlist.hierarchy import Subcircuit, hierarchy_of, is_parameter, keyed_values, values_begin
from shem.engines.spice.netlist.syntax import NAME, names_in

_NO_USE = re.compile(rf"(?i)\b{NAME}\s*=(?!=)|\b[vi]\([^(){{}}]*\)")  # keys, and the nodes of expressions


def names_used(cards: Iterable[Card], also: Iterable[str] = ()) -> set[str]:
    """Return the names that reach an element, a model or one of the texts `also`, as the top level knows them."""
    top = hierarchy_of(cards)
    own: dict[Subcircuit, set[str]] = {}  # the parameters that each subcircuit uses
    outer: dict[Subcircuit, set[str]] = {}  # and the names that it takes from around its instances
    given: dict[Subcircuit, set[str]] = {}  # the parameters that all its instances give
    for each in top.uses:
        for card, callee in each.instances:
            given[callee] = given.get(callee, set(keys := keyed_values(card))) & keys.keys()
    for each in top.uses:
        callees = {id(card): callee for card, callee in each.instances}
        waiting = names_in(" ".join(also)) if each is top else set()
        for card in each.cards:
            if id(card) in callees:
                callee = callees[id(card)]
                passed = (span for key, span in keyed_values(card).items() if key in own[callee] or key == "m")
                waiting |= outer[callee] | names_in(" ".join(span.of(card.text) for span in passed))
            elif not is_parameter(card) and not card.keyword.startswith(".func"):
                waiting |= names_in(_NO_USE.sub(" ", card.text[values_begin(card) :]))
        own[each], outer[each] = _resolved(each, waiting, given.get(each, set()))
    return own[top] | outer[top]


def _resolved(scope: Subcircuit, waiting: set[str], given: set[str]) -> tuple[set[str], set[str]]:
    """Return the subcircuit's own names that these names lead to, and the others."""
    own, outer = set[str](), set[str]()
    while waiting:
        name = waiting.pop()
        if name in own:
            continue
        if name in scope.functions:
            own.add(name)
            waiting |= names_in(scope.functions[name].body) - {*scope.functions[name].arguments}
        elif name in scope.parameters:
            own.add(name)
            used = set() if name in given else names_in(" ".join(site.text for site in scope.parameters[name]))
            outer |= used & {name}  # as in rl={rl}
            waiting |= used
        else:
            outer.add(name)
    return own, outer
