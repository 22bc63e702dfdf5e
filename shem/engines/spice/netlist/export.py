"""The user's own netlist with new values. All else stays as it is, but for the paths of the files that it reads."""

import re
from collections.abc import Iterable, Mapping

from shem.engines.spice.netlist import screening
from shem.engines.spice.netlist.cards import Card
from shem.engines.spice.netlist.deck import edited
from shem.engines.spice.netlist.includes import Include
from shem.engines.spice.netlist.reader import Netlist
from shem.engines.spice.netlist.syntax import Span
from shem.engines.spice.netlist.values import Site

_UNQUOTABLE = re.compile(r"[\"';\n\r]|//|[\s,]\$")


def exported(netlist: Netlist, values: Mapping[str, float], remarks: Iterable[str] = ()) -> str:
    """Return the netlist's text with these values. `remarks` become comments under the title."""
    lines = list(netlist.files.lines)
    edits: dict[tuple[str, int], list[tuple[Site, str]]] = {}
    overrides = []
    for name, value in values.items():
        sites = netlist.values.sites(name)
        for site in sites:
            if not (site.card.via and name in netlist.values.parameters):
                edits.setdefault((site.card.file, site.card.line), []).append((site, repr(float(value))))
        if name in netlist.values.parameters and sites[-1].card.via:  # the last definition wins
            overrides.append(f".param {name}={float(value)!r}")
    for card in netlist.cards:
        for match in screening.FILE_OF_MODEL.finditer(card.text) if card.keyword == ".model" else ():
            path = netlist.files.find(match[1] or match[2] or "", card)[0]
            site = Site(card, Span(match.start() + match[0].index("=") + 1, match.end()))
            edits.setdefault((card.file, card.line), []).append((site, f'"{path}"'))

    own = [edit for found in edits.values() for edit in found if not edit[0].card.via]
    for site, text in sorted(own, key=lambda edit: (edit[0].card.line, edit[0].span), reverse=True):
        _edit(lines, site.card, site.span, site.filled(text))
    changed = {site.card.via for found in edits.values() for site, _ in found}
    for via, include in netlist.includes.items():
        line = None if via in changed else _include_line(include, netlist.dialect)
        for number, _, _ in include.card.pieces:
            lines[number - 1] = "*"
        lines[via - 1] = line or "\n".join(_copy_of(netlist, via, edits))
    if 1 in netlist.includes:  # which was the title too
        lines[0] = f"* {netlist.path.name}\n{lines[0]}"
    while len(lines) > 1 and not lines[-1].strip():
        lines.pop()
    end = len(lines) - bool(re.match(r"(?i)\s*\.end\b", lines[-1]))
    if netlist.dialect:
        remarks = [*remarks, f"Run it with: ngspice -D ngbehavior={netlist.dialect} FILE"]
    comments = [f"* {' '.join(remark.split())}" for remark in remarks]
    title, *rest = lines[0].split("\n")
    return "\n".join([title, *comments, *rest, *lines[1:end], *overrides, *lines[end:]]) + "\n"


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


def _copy_of(netlist: Netlist, via: int, edits: Mapping[tuple[str, int], list[tuple[Site, str]]]) -> list[str]:
    """Return the lines that the line `via` includes, without their scripts."""
    lines = [f"* Copied from: {' '.join(netlist.includes[via].card.text.split())}"]
    for card in netlist.flat:
        if card.via == via and not card.script and card.keyword not in (".end", ".title"):
            found = {site.span: (site, text) for site, text in edits.get((card.file, card.line), [])}
            lines.append(edited(card, found.values()))
    return [*lines, "* End of the copy"]
