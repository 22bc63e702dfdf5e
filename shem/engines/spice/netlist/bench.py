"""A netlist at each of its corners."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from shem.engines.spice.netlist.includes import Files
from shem.engines.spice.netlist.reader import DIALECT, Netlist, open_netlist, read_netlist
from shem.engines.spice.netlist.screening import FILE_OF_MODEL
from shem.engines.spice.netlist.syntax import number
from shem.errors import ShemError, check_range

_DEFAULT_TEMPERATURE = 27.0


@dataclass(frozen=True)
class Corner:
    """A netlist's corner: `temp` is in °C, and `lib` replaces .lib sections by others."""

    temp: float | None = None
    lib: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.temp is not None:
            check_range("temp, in °C,", self.temp, -273.15, above=True)


class Bench:
    """A test bench: the `netlist` as the user wrote it, and at each corner. Corners with equal sections share one."""

    def __init__(self, path: Path, data: bytes, dialect: str = "") -> None:
        if dialect and not DIALECT.fullmatch(dialect):
            raise ShemError(
                f"'{dialect}' is no dialect of ngspice. Name hs (HSPICE), ps (PSpice) or lt (LTspice), or several, "
                "with an a at the end if the netlist itself is in it too, as in ltpsa."
            )
        self.files: Files = open_netlist(path, data, dialect)
        self.netlist = read_netlist(self.files, dialect)
        self._netlists: dict[frozenset, Netlist] = {frozenset(): self.netlist}
        self._read_tables(self.netlist)
        if not dialect:
            self._compare_with_spiceinit()

    def at(self, corner: Corner) -> Netlist:
        """Return the netlist with the corner's .lib sections."""
        key = frozenset((old.lower(), new.lower()) for old, new in corner.lib.items())
        if key not in self._netlists:
            netlist = read_netlist(self.files, self.netlist.dialect, corner.lib)
            self._netlists[key] = self.netlist if netlist.flat == self.netlist.flat else netlist
            self._read_tables(netlist)
        return self._netlists[key]

    def _read_tables(self, netlist: Netlist) -> None:
        """Read the files that models name, so that their fingerprints are known."""
        for card in netlist.cards:
            for match in FILE_OF_MODEL.finditer(card.text) if card.keyword == ".model" else ():
                self.files.table(match[1] or match[2] or "", card)

    def _compare_with_spiceinit(self) -> None:
        path = self.files.path.with_name(".spiceinit")
        if path.is_file() and path.stat().st_size < 2**20:
            found = re.search(r"(?im)^\s*set\s+ngbehavior\s*=\s*(\w+)", path.read_text("latin-1"))
            if found:
                self.netlist.doubts.append(
                    f"{path} chooses a dialect, but Shem runs no such file. Write `dialect: {found[1]}` in the "
                    "circuit file."
                )

    def remarks(self) -> tuple[list[str], list[str]]:
        """Return the notes and the doubts of all corners, each once."""
        netlists = self._netlists.values()
        return (
            list(dict.fromkeys(note for netlist in netlists for note in netlist.notes)),
            list(dict.fromkeys(doubt for netlist in netlists for doubt in netlist.doubts)),
        )


def own_temperature(netlist: Netlist) -> float | None:
    """Return the netlist's temperature in °C, or None unless it is a plain number. .temp goes before an option."""
    lines = [card.text[5:].lstrip(" =") for card in netlist.cards if card.keyword == ".temp"]
    options = [card.text for card in netlist.cards if card.keyword == ".options"]
    found = lines or re.findall(r"(?i)\stemp\s*=\s*(\S+)", " ".join(options))
    if len(found) > 1:
        return None
    return number(found[0]) if found else _DEFAULT_TEMPERATURE
