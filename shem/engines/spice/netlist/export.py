"""The user's own netlist with new values. All else stays as it is, but for the paths of the files that it reads."""

import re
from collections.abc import Iterable, Mapping
from itertools import groupby

from shem.engines.spice.netlist import screening
from shem.engines.spice.netlist.cards import Card
from shem.engines.spice.netlist.elaboration import Edit
from shem.engines.spice.netlist.hierarchy import InstancePath, Subcircuit, called_name, edited
from shem.engines.spice.netlist.includes import Include
from shem.engines.spice.netlist.reader import Netlist
from shem.engines.spice.netlist.syntax import Span, words

_UNQUOTABLE = re.compile(r"[\"';\n\r]|//|[\s,]\$")
_MOST_COPIED = 500  # cards of an included file of .params; in a larger one, a later definition replaces the value

_Replacement = tuple[Card, Span, str]


def exported(netlist: Netlist, values: Mapping[str, float], remarks: Iterable[str] = ()) -> str:
    """Return the netlist's text with these values. `remarks` become comments under the title."""
    lines, additions, edits = list(netlist.files.lines), list[str](), list[Edit]()
    for name, value in values.items():
        sites = netlist.values.sites(name)
        last = sites[-1]
        if (
            name in netlist.values.parameters
            and sum(card.via == last.card.via > 0 for card in netlist.flat) > _MOST_COPIED
        ):
            whole = netlist.values.parameters[name][-1].span  # the last definition wins
            text = edited(last.card, [(last, value)])
            additions.append(f".param {name}={text[whole.start : len(text) - len(last.card.text) + whole.end]}")
        else:
            edits += [(site, value) for site in sites if last.card.via or not site.card.via or site.conditional]
    replacements = _Copies(netlist.values.top, edits, additions).replacements()
    for card in netlist.cards:
        for match in screening.FILE_OF_MODEL.finditer(card.text) if card.keyword == ".model" else ():
            path = netlist.files.find(match[1] or match[2] or "", card)[0]
            replacements.append((card, Span(match.start() + match[0].index("=") + 1, match.end()), f'"{path}"'))

    own = [each for each in replacements if not each[0].via]
    for card, span, text in sorted(own, key=lambda each: (each[0].line, each[1]), reverse=True):
        _edit(lines, card, span, text)
    changed = {card.via for card, _, _ in replacements}
    for via, include in netlist.includes.items():
        line = None if via in changed else _include_line(include, netlist.dialect)
        for number, _, _ in include.card.pieces:
            lines[number - 1] = "*"
        lines[via - 1] = line or "\n".join(_copy_of(netlist, via, replacements))
    if 1 in netlist.includes:  # which was the title too
        lines[0] = f"* {netlist.path.name}\n{lines[0]}"
    while len(lines) > 1 and not lines[-1].strip():
        lines.pop()
    end = len(lines) - bool(re.match(r"(?i)\s*\.end\b", lines[-1]))
    if netlist.dialect:
        remarks = [*remarks, f"Run it with: ngspice -D ngbehavior={netlist.dialect} FILE"]
    comments = [f"* {' '.join(remark.split())}" for remark in remarks]
    title, *rest = lines[0].split("\n")
    return "\n".join([title, *comments, *rest, *lines[1:end], *additions, *lines[end:]]) + "\n"


class _Copies:
    """Makes edits in place, and copies a subcircuit into `additions` for an instance that must differ."""

    def __init__(self, top: Subcircuit, edits: list[Edit], additions: list[str]) -> None:
        self._top, self._additions = top, additions
        by_place: dict[tuple[int, Span, str], list[Edit]] = {}
        for site, value in edits:
            by_place.setdefault((id(site.card), site.span, site.filled(value)), []).append((site, value))
        owners = {id(card): each for each in top.uses for card in (each.header, *each.cards)}
        self._common: list[_Replacement] = []
        self._own: list[Edit] = []
        for (_, span, text), same in by_place.items():
            card = same[0][0].card
            if any(not site.path for site, _ in same) or len(same) >= top.uses[owners[id(card)]]:
                self._common.append((card, span, text))
            else:
                self._own += same

    def replacements(self) -> list[_Replacement]:
        return self._common + self._within(self._top, (), copied=False)

    def _within(self, subcircuit: Subcircuit, path: InstancePath, copied: bool) -> list[_Replacement]:
        """Return the changes that this instance alone needs. Unless it is `copied`, it is its subcircuit's only one."""
        found = [(site.card, site.span, site.filled(value)) for site, value in self._own if site.path == path]
        for card, callee in subcircuit.instances:
            inner = (*path, card.keyword)
            if not any(site.path and site.path[: len(inner)] == inner for site, _ in self._own):
                continue
            if not copied and self._top.uses[callee] == 1:
                found += self._within(callee, inner, copied=False)
                continue
            if callee.parent is not None and callee.parent.header is not None:
                raise card.error(
                    f"{callee.name} is defined within a subcircuit, so its instances cannot be exported apart."
                )
            name = "_".join((callee.name, *inner))
            changes = [*self._common, *self._within(callee, inner, copied=True)]
            self._additions += [
                f"* {callee.name}, with the values of {'.'.join(inner)}",
                *_text_of(callee, changes, name),
            ]
            found.append((card, called_name(card), name))
        return found


def _text_of(subcircuit: Subcircuit, replacements: list[_Replacement], name: str | None = None) -> list[str]:
    assert subcircuit.header is not None
    header = _replaced(subcircuit.header, replacements)
    lines = [header if name is None else words(header)[1].replaced(header, name)]
    for each in subcircuit.body:
        lines += _text_of(each, replacements) if isinstance(each, Subcircuit) else [_replaced(each, replacements)]
    return [*lines, ".ends"]


def _replaced(card: Card, replacements: list[_Replacement]) -> str:
    text = card.text
    own = {(span, new) for each, span, new in replacements if (each.file, each.pieces) == (card.file, card.pieces)}
    for span, new in sorted(own, reverse=True):
        text = span.replaced(text, new)
    return text


def _edit(lines: list[str], card: Card, span: Span, new: str) -> None:
    """Replace a part of a card in the lines that it came from, so that their layout and comments stay."""
    offset = 0
    for number, first, last in card.pieces:
        start, end = max(span.start - offset, 0), min(span.end - offset, last - first)
        if start < end or (start == end and span.start == span.end):
            line = lines[number - 1]
            lines[number - 1], new = line[: first + start] + new + line[first + end :], ""
        offset += last - first + 1


def _include_line(include: Include, dialect: str) -> str | None:
    """Return the line with an absolute path, or None where ngspice could not follow that.

    It reads no section from a path with spaces, or in some dialects.
    """
    path = str(include.path)
    if not include.plain or _UNQUOTABLE.search(path):
        return None
    if include.section is None:
        return f'.include "{path}"'
    return None if re.search(r"\s", path) or re.search("ps|lt|s3", dialect) else f'.lib "{path}" {include.section}'


def _copy_of(netlist: Netlist, via: int, replacements: list[_Replacement]) -> list[str]:
    """Return the lines that the line `via` includes."""
    including = netlist.includes[via].card
    lines, own = (
        [f"* Copied from: {' '.join(including.text.split())}"],
        [each for each in replacements if each[0].via == via],
    )
    cards = (card for card in netlist.flat if card.via == via and card.keyword not in (".end", ".title"))
    for script, group in groupby(cards, lambda card: card.script and not including.script):
        texts = [_replaced(card, own) for card in group]
        lines += [".control", *texts, ".endc"] if script else texts
    return [*lines, "* End of the copy"]
