"""Turn a waveform's column headers into names that expressions can use, and their units into powers of ten."""

import keyword
import re
import unicodedata

from shem.errors import ShemError
from shem.files.numbers import POWERS
from shem.files.text import shorten

_PREFIXES = {"femto": "f", "pico": "p", "nano": "n", "micro": "u", "milli": "m", "kilo": "k", "K": "k", "G": "g"}
_UNIT = re.compile(
    "((?i:femto|pico|nano|micro|milli|kilo)|[fpnu\u00b5\u03bcmkKMG]?)"
    "([VvAWFHCSsJK\u03a9\u2126]|Hz|rad|(?i:volts?|amps?|amperes?|watts?|ohms?|secs?|seconds?))"
)
_TIME = re.compile(r"(?i)(t|time|times|zeit|temps|tiempo|tempo|seconds?|x|x-axis)(?![^\W_])")


def is_time(header: str) -> bool:
    return _TIME.match(header) is not None


def names_time(header: str) -> bool:
    """Whether the header is only a word for the time, with or without a unit: unlike a setting such as Time Base."""
    word = _TIME.match(header)
    return word is not None and not is_unit(header) and bool(re.match(r" *($|[(\[/_]|in )", header[word.end() :]))


def is_unit(cell: str) -> bool:
    return cell == "Value" or _UNIT.fullmatch(cell.strip("()[] ")) is not None or cell[:1] in ("(", "[")


def time_power(header: str, unit: str, name: str) -> int:
    """The power of ten that brings the time column to seconds."""
    bracket = re.search(r"[(\[](?:in )?([^()\[\]]*)[)\]]", header)
    own, unit = (bracket[1] if bracket else re.split(r"[ _/,]", header)[-1]).strip().lower(), _bare(unit).lower()
    given = unit or own
    parts = _UNIT.fullmatch(given)
    if parts and parts[2][0] == "s":
        _check_agreement(own, unit, name)
        return _power(parts, name)
    if (bracket or unit or re.fullmatch(r"min(utes?)?|h|hours?|hz|frequency|freq\.?|\w?[^\w\s]+s", given)) and given:
        raise ShemError(
            f"{name}: the first column must be a time, but its header says {shorten(given)}. "
            "Give it in s, ms, us, ns, ps or fs."
        )
    return 0


def name_and_power(header: str, unit: str, name: str) -> tuple[str, int]:
    """A value column's identifier, and the power of ten that brings it to SI."""
    bracket = re.fullmatch(r"([^(\[]+|.*[)\]] ?)[(\[](?:in )?([^()\[\]]*)[)\]]", header)
    plain = re.fullmatch(r"(.*\S)(?: in | ?/ ?|, ?| (?=\S\S))(\S+)", header)
    below = _bare(unit)
    if bracket and not _is_probe(header):
        if _UNIT.fullmatch(bracket[2].strip()) or bracket[1].endswith(" ") or bracket[2] in ("dB", "%", "-"):
            header, unit = bracket[1], re.sub(r"^(\w) ", r"\1", bracket[2].strip())
    elif plain and _UNIT.fullmatch(plain[2]):
        header, unit = re.sub(r"( in| ?/|,)$", "", plain[1]), plain[2]
    unit = _bare(unit) or below
    _check_agreement(unit, below, name)
    parts = _UNIT.fullmatch(unit)
    if not parts and re.fullmatch(r"(?:[^\0-\x7f°]+|[?UNPM])[VvAa]", unit):
        raise ShemError(f"{name}: the unit {shorten(unit)} is unclear. Write it as V, mV, uV, nA and so on.")
    return _identifier(header), _power(parts, name) if parts else 0


def _bare(unit: str) -> str:
    """Without its brackets, and empty where it only marks that there is none."""
    return re.sub(r"(?i)^([-–—/?]+|n/a|none)$", "", unit.strip("()[] "))


def _check_agreement(in_header: str, below: str, name: str) -> None:
    first, second = _UNIT.fullmatch(in_header), _UNIT.fullmatch(below)
    if first and second and _power(first, name) != _power(second, name):
        raise ShemError(
            f"{name}: a header gives the unit {in_header}, but the row below it {below}. Remove one of them."
        )


def _is_probe(header: str) -> bool:
    """SPICE's V(s) and I(V1) name a node or a part, whereas V(mV) and I(A) give a unit."""
    return bool(re.fullmatch(r"[VvIi]\(.*\)", header)) and not re.fullmatch(r"[Vv]\(.?V\)|[Ii]\(.?A\)", header)


def _power(unit: re.Match[str], name: str) -> int:
    if unit[1] == "M" and unit[2] in ("V", "v", "A", "S"):
        raise ShemError(f"{name}: the M in {unit[0]} is ambiguous. Write m for milli, or give the values in SI units.")
    prefix = unit[1].lower() if len(unit[1]) > 1 else unit[1]
    return 6 if prefix == "M" else POWERS[_PREFIXES.get(prefix, prefix)]


def _identifier(header: str) -> str:
    text = unicodedata.normalize("NFC", header.strip())
    if not text.isidentifier():
        text = re.sub("_+", "_", "".join(letter if f"_{letter}".isidentifier() else "_" for letter in text)).strip("_")
    if text and not text.isidentifier():
        return f"CH{text}"
    return f"{text}_" if keyword.iskeyword(text) else text
