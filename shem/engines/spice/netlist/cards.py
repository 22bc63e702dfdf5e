"""One file's text as cards: its logical lines, joined and without comments, each with its file and line."""

import codecs
import re
from dataclasses import dataclass, replace
from functools import cached_property

from shem.errors import ShemError
from shem.files.limits import MAX_TEXT_BYTES
from shem.files.text import check_size

# ngspice turns a line that begins with any of these into a comment.
_COMMENT_STARTS = '*#$;=[]?()&%"!:,'
_COMMENT = re.compile(r";|//|(?<=[\s,])\$")
_PSPICE_COMMENT = re.compile(r";|//")  # there, $ is a letter
_SCRIPT_COMMENT = re.compile(r";|//|\$\s")
_BLANKS = dict.fromkeys([*range(0x20), 0x7F, 0x85, 0xA0, 0x2009, 0x200B, 0x2028, 0x2029, 0x202F, 0x3000, 0xFEFF], " ")
_SIGNS = str.maketrans("\u00b5\u03bc\u2212", "uu-")
_WIDE = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

Piece = tuple[int, int, int]  # a line's number, and the columns between which it adds to a card


@dataclass(frozen=True)
class Card:
    """A logical line of a netlist.

    `text` is the `pieces` joined by single spaces. `script` is whether it stands in a control script, and `via` is the
    line of the netlist that includes it, or 0.
    """

    text: str
    file: str
    pieces: tuple[Piece, ...]
    script: bool = False
    via: int = 0

    @property
    def line(self) -> int:
        return self.pieces[0][0]

    @property
    def where(self) -> str:
        return f"{self.file}, line {self.line}"

    @cached_property
    def keyword(self) -> str:
        """The dot command, the script's command or the element's name, in lower case."""
        return re.split(r"[\s=(]", self.text, maxsplit=1)[0].lower()

    def with_text(self, text: str) -> "Card":
        return replace(self, text=text, script=False)

    def error(self, problem: str) -> ShemError:
        return ShemError(f"{self.where}: {problem}")


def wide_encoding(data: bytes) -> str | None:
    """Return UTF-16 (in which LTspice saves, with or without a mark) or UTF-32, or None for any other encoding."""
    for mark, encoding in _WIDE.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    return ("utf-16-le" if odd > even else "utf-16-be") if abs(even - odd) > min(len(data), 4096) / 4 else None


def lines_of(data: bytes, file: str) -> list[str]:
    """Return a file's lines. Each is decoded by itself, since a vendor's comments are often in another encoding."""
    check_size(len(data), MAX_TEXT_BYTES, file)
    if encoding := wide_encoding(data):
        data = data.decode(encoding, "replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\0\x1a")
    if b"\0" in data:
        raise ShemError(f"{file} is not a text file. Export the schematic as a SPICE netlist, and name that.")
    return [_decoded(line) for line in re.split(rb"\r*\n|\r", data)]


def _decoded(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        # The micro sign of Japanese, Chinese and DOS code pages, after a digit.
        line = re.sub(rb"(?<=\d)(?:\x83\xca|\xa6\xcc|\xe6)", b"\xb5", line)
        return line.decode("cp1252", "replace")


def plain_signs(text: str) -> str:
    """Return the text with the micro and minus signs in ASCII."""
    return text if text.isascii() else text.translate(_SIGNS)


def cards_of(lines: list[str], file: str, *, titled: bool, pspice: bool, script: bool = False) -> list[Card]:
    """Join lines into cards. In a `titled` file the first line is no card, unless ngspice would act on it.

    With `script`, the lines begin within a control block.
    """
    found: list[tuple[list[str], list[Piece], bool]] = []
    in_script, continued = script, False
    for number, raw in enumerate(lines, 1):
        line = raw if raw.isprintable() else raw.translate(_BLANKS)
        start = len(line) - len(line.lstrip())
        head = line[start : start + 8].lower()
        if not head or (titled and number == 1 and not head.startswith((".inc", ".lib", ".control"))):
            continue
        if head.startswith((".control", ".endc")):
            in_script, continued = head == ".control", False
            continue
        script = in_script or head.startswith("*#")
        if head.startswith("*#"):
            start += 2
            if not line[start:].lstrip()[:1].isalpha():  # a banner
                continue
        elif head[0] in _COMMENT_STARTS or head.startswith("//"):
            continue
        elif head[0] == "@" and not script:  # ends the file, for ngspice
            break
        joins = continued or head[0] == "+"
        start, end = _content(line, start + (head[0] == "+"), script, pspice)
        continued = line[start:end].endswith("\\\\")
        end = start + len(line[start:end].rstrip("\\ ")) if continued else end
        if start == end:
            continue
        if not joins:
            found.append(([], [], script))
        if found and found[-1][2] == script:
            found[-1][0].append(line[start:end])
            found[-1][1].append((number, start, end))
    return [Card(" ".join(texts), file, tuple(pieces), script) for texts, pieces, script in found]


def _content(line: str, start: int, script: bool, pspice: bool) -> tuple[int, int]:
    """Return the columns of what stands after `start` and before any comment."""
    start = len(line) - len(line[start:].lstrip())
    pattern = _SCRIPT_COMMENT if script else _PSPICE_COMMENT if pspice else _COMMENT
    searched = start
    if path := re.match(r"""(?i)\.(?:inc|lib)\w*\s+(?:"[^"]*"|'[^']*'|[^\s;]+)""", line[start:]):
        searched += path.end()  # a path may hold // and $
    comment = pattern.search(line, searched)
    return start, max(start, len(line[: comment.start() if comment else None].rstrip()))
