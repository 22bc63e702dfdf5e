"""ngspice's own words about a deck, with the user's file and line."""

import re
from collections.abc import Iterable

from shem.engines.spice.netlist.analyses import with_their_needs
from shem.engines.spice.netlist.cards import Card
from shem.engines.spice.netlist.deck import Deck
from shem.engines.spice.netlist.syntax import names_in
from shem.errors import ShemError

_CHATTER = re.compile(
    r"(?i)$|note:|circuit:|reset re-loads|doing analysis|no\. of data|binary raw|shem_|trying gmin|supplies reduced"
    r"|reference value|warning: (further|last|true|dynamic)? ?(gmin|source) |numparam expansion"
    r"|(error in )?netlist line no|error during 'write'|any of the following steps"
    r"|error: sim_status|warning from checkvalid|error: circuit not parsed|error: there aren't|error: no circuit"
    r"|error: fatal error in|simulation interrupted|measurements for|using |ngspice-|warning: no job|-{4}|node {3}"
    r"|last node volt|\S+ +[-\d.e+]+ +[-\d.e+]+( \*)?$|\S+ += |cannot compute substitute"
)
_DOUBTFUL = re.compile(
    r"(?i)singular matrix|transient op|too? low|unrecognized param|can't find model|could not set|not a valid"
    r"|limit \S+ should be"
)
# What ngspice says of a .meas line that is wrong on any chip, and not merely missing on this one.
_WRONG_MEAS = r"(?i)Error: measure +{} .*(no such|bad syntax|syntax error|unrecognized|unsupported|not supported)"
# Line numbers and file names are those of the deck, which the user never sees.
_DECK_LINE = re.compile(r"(?i)(?:\b(?:on|in|at|for) )?\bline (?:no\. |number )?(\d+)(?: or its substitute)?")
_DECK_FILE = re.compile(r"(?:\b(?:from|of|in) file ?)?\S*(?:worker_\d+\.cir|part_\d+\.inc)\S*|from file$")
_MOST_LINES = 10
_WRONGLY_ASKED = re.compile(
    r"(?i)no such|not in (the )?circuit|does not exist|doesn't exist|no data saved|no ac value|syntax|unknown|bad param"
    r"|error on .* line|is invalid|must be|shorted|the script needs|a value is missing|not supported"
    r"|too (few|many) args"
)
_UNKNOWN_MODEL = re.compile(r"(?i)unknown (model|device) type|unable to find definition of model|model type")
# What only another simulator's dialect has, by the name that ngspice has for that.
_DIALECTS = {
    "hsa": r"^[mx].*\bnf\s*=|^\.(hdl|alter|malias)",
    "psa": r"\bvalue\s*[={]|params:|\b(if|pwrs?|stp|table)\s*[({]|\b[vi]switch\b|ako:|t_abs",
    "ltpsa": r"\b(rser|rpar|cpar|lser|ron|vfwd)\s*=|\b(uplim|dnlim|if)\s*\(|\s\d+[rk]\d",
}


def _significant_lines(output: str) -> list[str]:
    """Return the lines of ngspice's output that are no routine chatter, each once."""
    lines = (re.sub(r"^(Trying gmin = +\S+ |Supplies reduced to +\S+ )+", "", line) for line in output.splitlines())
    kept = (re.sub(r"\s+", " ", line).strip() for line in lines if not _CHATTER.match(line.strip()))
    return list(dict.fromkeys(line if len(line) < 200 else f"{line[:199]}…" for line in kept))


def warnings_in(deck: Deck, output: str) -> dict[str, bool]:
    """Return ngspice's warnings, each with whether it puts the results in doubt."""
    lines = (
        _without_deck_places(line) for line in _significant_lines(output) if re.search("(?i)warning|ignored", line)
    )
    return {line: bool(_DOUBTFUL.search(line)) for line in lines if not _takes_a_param_for_a_model(deck, line)}


def _takes_a_param_for_a_model(deck: Deck, warning: str) -> bool:
    """Return whether it only concerns a .param without braces, whose value ngspice then uses all the same."""
    name = re.search(r"can't find model '(\w+)'", warning)
    return name is not None and any(name[1] in each.parameters for each in deck.netlist.values.top.uses)


def is_bad_value(output: str) -> bool:
    return bool(re.search(r"unknown parameter \(-?(?:nan|inf)\)", output))


def is_numerical(output: str) -> bool:
    errors = (line for line in _significant_lines(output) if not re.match(r"(?i)warning|error: measure", line))
    return not any(map(_WRONGLY_ASKED.search, errors))


def of_command(card: Card, output: str) -> str:
    """Return a script's line, and why ngspice could not run it."""
    reasons = (" ".join(line.split()) for line in output.splitlines() if not re.match(r"length\(|mean\(|\s*$", line))
    words = " ".join(dict.fromkeys(line for line in reasons if "shem_" not in line and not line.endswith("failed!")))
    return f"{card.where} ({card.text[:100]}): ngspice says: {words[:400].rstrip('.')}."


def of_compiled_model(output: str) -> str:
    """Return why ngspice could not load a compiled model, or nothing if it could."""
    if "no such command" in output:
        return (
            "this build has no OSDI. Install one that has, such as version 42 or later, and put it first on the PATH."
        )
    return (
        " ".join(re.sub(r"\S*worker_\S*", "it", output).split())
        if re.search(r"(?i)error|couldn't|only supports", output)
        else ""
    )


def advice(deck: Deck, output: str) -> str:
    """Return what may help with a deck that ngspice has refused, or nothing."""
    netlist, card = deck.netlist, _card_at_fault(deck, _significant_lines(output))
    compiled = any(name[0] == "n" for each in netlist.values.top.uses for name in each.elements)
    if compiled and not deck.compiled_models and (_UNKNOWN_MODEL.search(output) or (card and card.keyword[0] in "n.")):
        return "Compiled models are code, so only the command line loads them: 'paradigm.osdi=[FILE.osdi]'."
    if (
        "could not find a valid modelname" in output
        and card
        and any(".model" in each.keyword for each in netlist.cards)
    ):
        name = card.text.lower().split()[5:6]
        if any(re.match(rf"(?i)\.model\s+{re.escape(''.join(name))}\.\d", each.text) for each in netlist.cards):
            by_finger = "" if "hs" in netlist.dialect else " If they go by the width of a finger, write `dialect: hsa`."
            return f"No bin of the model may cover this width and length.{by_finger}"
    if card is None or ("Undefined parameter" in output and "(" not in card.text):
        return ""
    for dialect, signs in _DIALECTS.items():
        if re.search(signs, card.text.lower()) and netlist.dialect != dialect:
            return f"If the netlist is written for another simulator, name its dialect, as in `dialect: {dialect}`."
    return ""


def unknown_vectors(deck: Deck, output: str, name: str) -> list[str]:
    """Return ngspice's complaints of vectors that a .meas line needs and the circuit lacks.

    After `when` on such a vector, ngspice prints the result 0 as if nothing were wrong.
    """
    text = " ".join(meas.card.text.lower() for meas in with_their_needs([name], deck.netlist.meas))
    complaints = re.finditer(r"Error: no such vector as (\S+)\.", output)
    return [found[0] for found in complaints if re.search(rf"[\s=]{re.escape(found[1])}(?!\w)", text)]


def check_meas(deck: Deck, output: str, name: str) -> None:
    """Raise a ShemError if the .meas line `name` is wrong on any chip."""
    card = deck.netlist.meas[name].card
    lines = [line for line in output.splitlines() if re.search(rf"(?i)\s{re.escape(name)}[\s=]", f" {line} ")]
    unknown = set(re.findall(r"Undefined parameter \[(\w+)\]", output)) - deck.netlist.meas.keys()
    errors = [f"Undefined parameter [{each}]" for each in unknown if each in card.text.lower()]
    errors += unknown_vectors(deck, output, name)
    if not lines or errors or re.search(_WRONG_MEAS.format(re.escape(name)), output):
        raise ShemError(explained(deck, "\n".join(lines + errors) or output, card))


def explained(deck: Deck, output: str, fallback: Card | None = None) -> str:
    """Return the user's file and line at fault, and ngspice's words."""
    lines = _significant_lines(output)
    card = _card_at_fault(deck, lines) or fallback
    lines = [line for line in map(_without_deck_places, lines) if line not in ("", "Error:")]
    shown = lines if len(lines) <= _MOST_LINES else [*lines[: _MOST_LINES - 3], "…", *lines[-3:]]
    quoted = "".join(f"\n  {line}" for line in shown) or " nothing"
    return f"{_location(card, lines) if card else deck.netlist.path}: ngspice says:{quoted}"


def _without_deck_places(line: str) -> str:
    return " ".join(_DECK_FILE.sub("", _DECK_LINE.sub("", line)).split()).replace(" :", ":")


def _location(card: Card, lines: list[str]) -> str:
    return card.where if len(card.text) > 100 or not lines else f"{card.where} ({card.text})"


def _card_at_fault(deck: Deck, lines: list[str]) -> Card | None:
    """Find the card by the line that ngspice quotes, or a name that it misses, or else the number that it gives."""
    cards = [*deck.netlist.cards, *(each.card for each in deck.meas)]
    first_error = next((number for number, line in enumerate(lines) if re.match("(?i)(fatal )?error", line)), 0)
    ordered = lines[first_error:] + lines[:first_error]
    for line in ordered:
        if missing := re.search(r"(?i)undefined (?:parameter|number) \[(\w+)\]|no such function '(\w+)'", line):
            name = (missing[1] or missing[2]).lower()
            if card := _own_first(card for card in cards if name in names_in(card.text[len(card.keyword) :])):
                return card
        if card := _quoted(cards, re.sub(r"(?i)^.*(unknown subckt|instance|in line|subcircuit type \S+):? ", "", line)):
            return card
    for line in ordered:
        numbered = _DECK_LINE.search(line)
        if numbered and 0 < int(numbered[1]) <= len(deck.origins) and not any(".inc" in name for name in deck.files):
            return deck.origins[int(numbered[1]) - 1]
    return None


def _own_first(cards: Iterable[Card]) -> Card | None:
    """Return the first card of the netlist itself, or else the first included one."""
    return min(cards, key=lambda card: bool(card.via), default=None)


def _quoted(cards: list[Card], line: str) -> Card | None:
    words = line.lower().strip('()"').split()
    if len(words) > 2 and words[0] in (".meas", ".measure"):
        return next((card for card in cards if card.text.lower().split()[1:3] == words[1:3]), None)
    if len(words) > 1 and words[0] == ".model":  # within a subcircuit, it is named instance:model
        name = words[1].rpartition(":")[2]
        return _own_first(card for card in cards if card.keyword == ".model" and card.text.lower().split()[1] == name)
    if not words or words[0].startswith("."):
        return _own_first(card for card in cards if card.text.lower().split() == words)
    path = words[0].rstrip(":").split(".")
    return _element(cards, path[1:] if len(path) > 2 and len(path[0]) == 1 else path)


def _element(cards: list[Card], path: list[str]) -> Card | None:
    """Find an element by the instances that lead to it, as in r.x1.x2.r1."""
    scopes: dict[str, dict[str, Card]] = {"": {}}
    within = [""]
    for card in cards:
        if card.keyword == ".subckt":
            within.append([*card.text.lower().split(), "?"][1])
        elif card.keyword == ".ends" and len(within) > 1:
            within.pop()
        else:
            scopes.setdefault(within[-1], {})[card.keyword] = card
    scope, found = "", None
    for name in path:
        if name not in scopes[scope]:
            break
        found = scopes[scope][name]
        scope = next((word for word in reversed(found.text.lower().split()) if word in scopes), "")
    return found
