"""What the user's .spiceinit says of dialects and search paths. It is read as data, and never run."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from shem.engines.spice.netlist import options
from shem.engines.spice.netlist.cards import cards_of, lines_of
from shem.engines.spice.script import variables
from shem.errors import ShemError

DIALECT = re.compile(r"all|(?:hs|ps|lt|ki|spe|eg|xs|s3|ll|a)+")
_LARGEST = 2**20
_OF_SPEED = ("klu", "sparse", "klu_memgrow_factor", "warn", "maxwarns")


class Startup(NamedTuple):
    """A start-up `file`'s dialect and search paths. `ignored` are its settings that would change results."""

    file: str = ""
    dialect: str = ""
    paths: tuple[str, ...] = ()
    ignored: tuple[str, ...] = ()


def read_startup(netlist: Path) -> Startup:
    """Read the file that ngspice would: beside the netlist, or else in SPICE_USERINIT_DIR, here, or at home."""
    folders = [netlist.parent, os.environ.get("SPICE_USERINIT_DIR"), ".", os.environ.get("HOME")]
    for path in (Path(folder, name) for folder in filter(None, folders) for name in (".spiceinit", "spice.rc")):
        with suppress(OSError, ShemError):
            if path.is_file() and path.stat().st_size < _LARGEST:
                return _parsed(path.absolute(), netlist.absolute().parent)
    return Startup()


def _parsed(path: Path, folder: Path) -> Startup:
    dialect, paths, ignored = "", list[str](), list[str]()
    for card in cards_of(lines_of(path.read_bytes(), str(path)), str(path), titled=False, pspice=False, script=True):
        if card.keyword not in ("set", "setcs", "option", "options"):
            continue
        for name, words in variables.settings(variables.split(card.text)[1:]):
            name = name.lower()
            if name == "ngbehavior" and DIALECT.fullmatch(value := "".join(words or ()).lower()):
                dialect = value
            elif name == "sourcepath":
                lists = (paths if word == "$sourcepath" else [_folder(word, folder)] for word in words or ())
                paths = [each for part in lists for each in part]
            elif name in options.SOLVER_OPTIONS | options.CIRCUIT_VARIABLES | {"units"} and name not in _OF_SPEED:
                ignored.append(name)
    return Startup(str(path), dialect, tuple(paths), tuple(ignored))


def _folder(word: str, netlists: Path) -> str:
    return str(netlists / os.path.expanduser(os.path.expandvars(word)))  # noqa: PTH111 (which never raises)
