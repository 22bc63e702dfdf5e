"""Follow .include and .lib lines, so that ngspice is handed one checked text and opens none of the user's files."""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from shem import notices
from shem.engines.spice.netlist.cards import Card, cards_of, lines_of, wide_encoding
from shem.errors import ShemError, suggest
from shem.files.limits import MAX_FILE_BYTES
from shem.files.text import read_bytes

MAX_DEPTH = 40
MAX_INCLUDES = 50_000
MAX_CARDS = 2_000_000
_LARGE = 4 * 2**20  # bytes, which take about a second


@dataclass
class Parsed:
    """A file's cards outside its .lib sections, and those of each section."""

    outside: list[Card]
    sections: dict[str, list[Card]]
    readable: bool = True  # by ngspice itself


@dataclass
class Include:
    """An include line of the netlist itself. Unless it is `plain`, ngspice cannot follow it even by a full path."""

    card: Card
    path: Path
    section: str | None
    plain: bool = True


def _parsed(cards: list[Card]) -> Parsed:
    parsed = Parsed([], {})
    ends = sum(card.keyword == ".endl" for card in cards)
    into = parsed.outside
    for card in cards:
        words = card.text.split(maxsplit=2) if card.keyword.startswith(".lib") and not card.script else []
        if ends and len(words) == 2 and into is parsed.outside and not _is_file_name(words[1]):
            into = []
            parsed.sections.setdefault(words[1].strip("'\"").lower(), into)
        elif card.keyword == ".endl":
            into, ends = parsed.outside, ends - 1
        else:
            into.append(card)
    return parsed


def _is_file_name(word: str) -> bool:
    return bool(re.search(r"[/\\]|\.[a-zA-Z]+['\"]?$", word))


class Files:
    """The files that a netlist reads. Each is read once, however many corners use it."""

    def __init__(self, path: Path, data: bytes, pspice: bool, paths: Sequence[Path] = ()) -> None:
        self._paths = paths
        self.path, self._pspice = Path(os.path.abspath(path)), pspice  # noqa: PTH100 (links are left as they are)
        self.lines = lines_of(data, str(self.path))
        self.fingerprints: dict[str, str] = {}
        self._bytes = 0
        self._tables: dict[Path, bytes] = {}
        own = _parsed(cards_of(self.lines, str(self.path), titled=True, pspice=pspice))
        self._parsed = {(self.path.resolve(), False): own}

    def share(self, other: "Files") -> None:
        """Take over what another netlist has read, and let it have what this one reads."""
        other._parsed |= self._parsed
        self._parsed, self.fingerprints = other._parsed, other.fingerprints

    def read(self, path: Path) -> bytes:
        data = read_bytes(path)
        before, self._bytes = self._bytes, self._bytes + (0 if str(path) in self.fingerprints else len(data))
        if before < _LARGE <= self._bytes:
            notices.note(f"Reading the models of {self.path.name}, which are large.")
        if self._bytes > MAX_FILE_BYTES:
            raise ShemError(f"the included files pass {MAX_FILE_BYTES >> 20} MiB. Include only the models in use.")
        self.fingerprints[str(path)] = hashlib.sha256(data).hexdigest()
        return data

    def table(self, name: str, card: Card) -> bytes:
        """Return a file of numbers that a model reads."""
        path = self.find(name, card)[0]
        try:
            self._tables[path] = self._tables.get(path) or self.read(path)
        except ShemError as error:
            raise card.error(str(error)) from None
        return self._tables[path]

    def parsed(self, path: Path, script: bool = False) -> Parsed:
        """Return a file's cards. A file that a `script` includes holds commands."""
        if (key := (path.resolve(), script)) not in self._parsed:
            data = self.read(path)
            cards = cards_of(lines_of(data, str(path)), str(path), titled=False, pspice=self._pspice, script=script)
            self._parsed[key] = _parsed(cards)
            self._parsed[key].readable = not wide_encoding(data) and not data.startswith(b"\xef\xbb\xbf")
        return self._parsed[key]

    def find(self, name: str, card: Card) -> tuple[Path, bool]:
        """Return the file that a card names, and whether ngspice would find it there too.

        It is sought beside the card's file, beside the netlist, in the search paths, and then as on Windows.
        """
        beside = Path(card.file).parent
        meant = os.path.expanduser(os.path.expandvars(name))  # noqa: PTH111 (which never raises)
        candidates = [beside / name, beside / meant, self.path.parent / meant, *(each / meant for each in self._paths)]
        for path in candidates:
            with suppress(OSError, ValueError):
                if path.exists() or path == self.path:
                    return _tidy(path), path == candidates[0]
        for folder in (beside, self.path.parent):
            if on_windows := _in_any_case(folder, meant.replace("\\", "/")):
                return _tidy(on_windows), False
        return candidates[1], False


def _tidy(path: Path) -> Path:
    """Return the path without its "..", which only the file system can follow past a link."""
    return path.parent.resolve() / path.name if ".." in path.parts else path


def _in_any_case(folder: Path, name: str) -> Path | None:
    path = folder
    with suppress(OSError, StopIteration, ValueError):
        for part in Path(name).parts:
            same = (each for each in sorted(path.iterdir()) if each.name.lower() == part.lower())
            path = path / part if (path / part).exists() else next(same)
        return path
    return None


@dataclass
class Flattener:
    """Lists all the cards of a netlist in their order, with `swaps` for the names of its .lib sections.

    `file_swaps` replace the ends of included paths, and `swapped` are those of them that have applied.
    """

    files: Files
    swaps: Mapping[str, str]
    file_swaps: Mapping[str, str] = field(default_factory=dict)
    swapped: set[str] = field(default_factory=set)
    named: list[str] = field(default_factory=list)  # the paths that the netlist names, before any swap
    includes: dict[int, Include] = field(default_factory=dict)  # by their lines
    called: list[str] = field(default_factory=list)  # the sections that the netlist names, before any swap
    _open: list[tuple[Path, str | None]] = field(default_factory=list)
    _followed: int = 0
    _replacing: frozenset[str] = frozenset()  # the file swaps within whose new files it is

    def cards(self) -> list[Card]:
        self._open = [(self.files.path.resolve(), None)]
        cards = []
        for card in self._expanded(self.files.parsed(self.files.path).outside, 0, self.swaps):
            cards.append(card)
            if len(cards) > MAX_CARDS:
                raise ShemError(f"{self.files.path} includes over {MAX_CARDS:,} lines. Include only the models in use.")
        return cards

    def _expanded(self, cards: list[Card], via: int, swaps: Mapping[str, str]) -> Iterator[Card]:
        for card in cards:
            if not card.keyword.startswith(".inc" if card.script else (".inc", ".lib")):
                yield replace(card, via=via) if via else card
            else:
                yield from self._included(card, via or card.line, swaps)

    def _included(self, card: Card, via: int, swaps: Mapping[str, str]) -> Iterator[Card]:
        name, section = self._named(card)
        self.named.append(name)
        outside, name = self._replacing, self._swapped(name)
        path, found_alike = self.files.find(name, card)
        if section is not None:
            self.called.append(section)
        if section is not None and section in swaps:  # the new section may well build on the one that it replaces
            section, swaps = swaps[section], {old: new for old, new in swaps.items() if old != section}
        self._check_limits(card, (path.resolve(), section))
        try:
            parsed = self.files.parsed(path, card.script)
        except ShemError as error:
            lost = not Path(name).is_absolute() and not os.path.lexists(path) and "Did you" not in str(error)
            advice = " If it lies in another folder, name that under `paths` in the circuit file." if lost else ""
            raise card.error(f"{error}{advice}") from None
        if section is not None and section not in parsed.sections:
            raise card.error(f"{path} has no section '{section}'. {suggest(section, parsed.sections)}")
        if section is None and parsed.sections and not parsed.outside:
            raise card.error(f"{path} has only sections. Write .lib FILE SECTION. {suggest('', parsed.sections)}")
        top = self.includes.setdefault(via, Include(card, path, section))
        top.plain &= parsed.readable and path != self.files.path and (section is not None or not parsed.sections)
        top.plain &= top.card is card or (found_alike and self._is_plain(card, name, section))
        self._open.append((path.resolve(), section))
        yield from self._expanded(parsed.outside if section is None else parsed.sections[section], via, swaps)
        self._open.pop()
        self._replacing = outside

    def _swapped(self, name: str) -> str:
        """Return a path with its end replaced. The new file may well include the one that it replaces."""
        for old, new in self.file_swaps.items():
            start = name.replace("\\", "/").removesuffix(old)
            if len(start) < len(name) and not start[-1:].isalnum() and old not in self._replacing:
                self.swapped.add(old)
                self._replacing |= {old}
                return new if new.startswith(("/", "$", "~")) else start + new
        return name

    def _is_plain(self, card: Card, name: str, section: str | None) -> bool:
        """Return whether ngspice follows this line of an included file, wherever the netlist lies."""
        if section is None:
            return card.keyword.startswith(".inc") and (" " not in name or card.text.endswith(("'", '"')))
        # It seeks a section beside the netlist, unless another section asks for it.
        return " " not in name and (self._open[-1][1] is not None or Path(name).is_absolute())

    def _named(self, card: Card) -> tuple[str, str | None]:
        """Return the file and the section. A path with spaces needs no quotes where such a file exists."""
        rest = card.text[len(card.keyword) :].strip()
        if not rest:
            raise card.error(f"{card.keyword} needs the name of a file.")
        library = card.keyword.startswith(".lib")
        if quoted := re.match(r"""(["'])(.*?)\1(.*)""", rest):
            name, after = quoted[2], quoted[3].split()
        elif os.path.isfile(self.files.find(rest, card)[0]):  # noqa: PTH113 (which never raises)
            name, after = rest, []
        else:
            name, *after = rest.rsplit(maxsplit=1) if library else rest.split()
        return name, after[0].strip("'\"").lower() if library and after else None

    def _check_limits(self, card: Card, part: tuple[Path, str | None]) -> None:
        self._followed += 1
        if part in self._open:
            raise card.error(f"{part[0].name} includes itself, directly or through other files. Remove this line.")
        if len(self._open) > MAX_DEPTH or self._followed > MAX_INCLUDES:
            raise card.error(f"includes nest over {MAX_DEPTH} deep, or number over {MAX_INCLUDES:,}. Include fewer.")
