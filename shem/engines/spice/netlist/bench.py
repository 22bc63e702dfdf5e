"""A netlist at each of its corners."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from shem.engines.spice.netlist.includes import Files
from shem.engines.spice.netlist.reader import Netlist, open_netlist, read_netlist
from shem.engines.spice.netlist.screening import FILE_OF_MODEL
from shem.engines.spice.netlist.startup import DIALECT, Startup, read_startup
from shem.engines.spice.netlist.syntax import number
from shem.errors import ShemError, check_range, suggest

_DEFAULT_TEMPERATURE = 27.0
NO_DIALECT = "none"
ONLY = ""  # the name of a bench that stands alone


@dataclass(frozen=True)
class Corner:
    """A netlist's corner: `temp` is in °C, `lib` replaces .lib sections by others, and `include` the ends of paths."""

    temp: float | None = None
    lib: Mapping[str, str] = field(default_factory=dict)
    include: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.temp is not None:
            check_range("temp, in °C,", self.temp, -273.15, above=True)


class Bench:
    """A test bench: the `netlist` as the user wrote it, and at each corner. Corners with equal sections share one.

    The `dialect` and the search `paths` go before those of the `startup` file, which by default is read now. It shares
    the files that a bench `like` it has read.
    """

    def __init__(
        self,
        path: Path,
        data: bytes,
        dialect: str = "",
        paths: Sequence[Path] = (),
        startup: Startup | None = None,
        like: "Bench | None" = None,
    ) -> None:
        if dialect not in ("", NO_DIALECT) and not DIALECT.fullmatch(dialect):
            raise ShemError(
                f"'{dialect}' is no dialect of ngspice. Name hs (HSPICE), ps (PSpice) or lt (LTspice), or several, "
                "with an a at the end if the netlist itself is in it too, as in ltpsa; or none."
            )
        startup = read_startup(path) if startup is None else startup
        startup = startup._replace(dialect="") if dialect else startup
        dialect = "" if dialect == NO_DIALECT else dialect or startup.dialect
        self.files: Files = open_netlist(path, data, dialect, [*paths, *map(Path, startup.paths)])
        if like is not None and like.netlist.dialect == dialect:
            self.files.share(like.files)
        self.netlist: Netlist = read_netlist(self.files, dialect)
        self._netlists: dict[tuple[frozenset, frozenset], Netlist] = {(frozenset(), frozenset()): self.netlist}
        self._unmatched: dict[tuple[frozenset, frozenset], list[str]] = {}
        self._read_tables(self.netlist)
        self._report(startup)

    def at(self, corner: Corner) -> Netlist:
        """Return the netlist with the corner's .lib sections and included files."""
        if (key := _key(corner)) not in self._netlists:
            netlist = read_netlist(self.files, self.netlist.dialect, corner.lib, corner.include)
            self._netlists[key] = self.netlist if netlist.flat == self.netlist.flat else netlist
            self._unmatched[key] = [old for old in corner.lib if old.lower() not in netlist.reading.called]
            self._unmatched[key] += [old for old in corner.include if old not in netlist.reading.swapped]
            self._read_tables(netlist)
        return self._netlists[key]

    def unmatched(self, corner: Corner) -> list[str]:
        """Return the sections and files that the corner replaces, and that this bench does not read."""
        self.at(corner)
        return self._unmatched.get(_key(corner), [])

    def _read_tables(self, netlist: Netlist) -> None:
        """Read the files that models name, so that their fingerprints are known."""
        for card in netlist.cards:
            for match in FILE_OF_MODEL.finditer(card.text) if card.keyword == ".model" else ():
                self.files.table(match[1] or match[2] or "", card)

    def _report(self, startup: Startup) -> None:
        taken = [f"the dialect {startup.dialect}"] if startup.dialect else []
        taken += [f"the search path {os.pathsep.join(startup.paths)}"] if startup.paths else []
        if taken:
            self.netlist.notes.append(f"From {startup.file}, Shem takes {' and '.join(taken)}.")
        if startup.ignored:
            self.netlist.doubts.append(
                f"{startup.file} sets {', '.join(startup.ignored[:8])}, but Shem takes only ngbehavior and sourcepath "
                "from it, so results may differ from ngspice's. Move such settings into the netlist."
            )

    def remarks(self) -> tuple[list[str], list[str]]:
        """Return the notes and the doubts of all corners, each once."""
        netlists = self._netlists.values()
        return (
            list(dict.fromkeys(note for netlist in netlists for note in netlist.notes)),
            list(dict.fromkeys(doubt for netlist in netlists for doubt in netlist.doubts)),
        )


def _key(corner: Corner) -> tuple[frozenset, frozenset]:
    return frozenset((old.lower(), new.lower()) for old, new in corner.lib.items()), frozenset(corner.include.items())


def check_corner(benches: Iterable[Bench], corner: Corner) -> list[str]:
    """Refuse a corner that replaces what no bench reads, and return a doubt for each bench whose models it leaves."""
    benches = list(benches)
    for old in benches[0].unmatched(corner):
        if all(old in each.unmatched(corner) for each in benches):
            netlist = benches[0].netlist
            if old in corner.lib:
                known = suggest(old, dict.fromkeys(netlist.reading.called))
                raise ShemError(f"{netlist.path} uses no .lib section '{old.lower()}'. {known}")
            known = suggest(old, dict.fromkeys(Path(name).name for name in netlist.reading.named))
            raise ShemError(f"{netlist.path} includes no file whose path ends in '{old}'. {known}")
    replaced = [*corner.lib, *corner.include]
    return [
        f"{each.netlist.path.name} reads none of {', '.join(replaced)}, so it keeps its own models at a corner that "
        "replaces them. Add its own section or file to that corner."
        for each in benches
        if replaced
        and each.unmatched(corner) == replaced
        and any(card.via and card.keyword == ".model" for card in each.netlist.cards)
    ]


def result_owner(netlists: Mapping[str, Netlist], name: str, present: str | None) -> tuple[str, str] | None:
    """Return the bench that gives a result, and its name there: the `present` one, or the only one, or BENCH.NAME's."""
    having = [bench for bench, netlist in netlists.items() if netlist.has_result(name)]
    if not having:
        prefix, _, name = name.rpartition(".")
        having = [bench for bench, netlist in netlists.items() if bench.lower() == prefix and netlist.has_result(name)]
    if len(having) > 1 and present not in having:
        raise ShemError(f"Both {having[0]} and {having[1]} compute '{name}'. Write {having[0]}.{name}.")
    return (present if present is not None and present in having else having[0], name) if having else None


def own_temperature(netlist: Netlist) -> float | None:
    """Return the netlist's temperature in °C, or None unless it is a plain number. .temp goes before an option."""
    lines = [card.text[5:].lstrip(" =") for card in netlist.cards if card.keyword == ".temp"]
    options = [card.text for card in netlist.cards if card.keyword == ".options"]
    found = lines or re.findall(r"(?i)\stemp\s*=\s*(\S+)", " ".join(options))
    if len(found) > 1 or any(each.sets("$temp") for each in netlist.script.commands):
        return None
    return number(found[0]) if found else _DEFAULT_TEMPERATURE
