"""What a waveform's column headers say: whether a column is the time, its name, and its unit as a power of ten."""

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
    r"(?:(?<=[VA])[ _]?(?i:rms|pp|p-p|pk|peak|dc|ac))?"
)
_TIME = re.compile(r"(?i)(t|time|times|zeit|temps|tiempo|tempo|seconds?|x|x-axis)(?![^\W_])")
_TIME_WORD = re.compile(
    r"(?i)time|zeit|temps|tiempo|tempo|tijd|czas|[cč]as\b|\btid\b|aika|idő|zaman|время|час|時間|时间|時刻|시간|stamp|elapsed"
    r"|instant|interval|duration|dauer|sekund|second|segund|^t(\d*|[ _.].*|sim|rel|abs)$"
)
_NOT_SECONDS = re.compile(r"min(utes?)?|h|hours?|days?|ticks|samples|hz|frequency|freq\.?|\w?[^\w\s]+s")
_ROW_NUMBERS = re.compile(
    r"(?i)|#|n|k|nr\.?|no\.?|num(ber)?|id|idx|index|unnamed: 0|seq(uence)?|count(er)?"
    r"|(samples?|points?|rows?|steps?|scan|frame|record|reading)([ _]?(#|no\.?|nr\.?|num(ber)?|index|count|id))?"
)
_FREQUENCY = re.compile(r"(?i)f|(freq|frecuencia|fréq|hertz|omega).*|.*(\b|_)[kmg]?hz\b.*")
_SWEPT = re.compile(
    r"(?i)[vi].*|[urclw]([\d_(].*|in|load|bias|[a-z])?|temp(er.*|[ _(].*)?|.*(sweep|bias|volt|current).*"
)


def is_time(header: str) -> bool:
    return _TIME.match(header) is not None


def mentions_time(header: str) -> bool:
    return _TIME_WORD.search(re.sub(r" *[(\[].*", "", header)) is not None


def names_rows(header: str) -> bool:
    return _ROW_NUMBERS.fullmatch(header) is not None


def sweep_kind(header: str) -> str:
    """Return what a sweep of this quantity is called, if the header names one."""
    return "an AC sweep" if _FREQUENCY.fullmatch(header) else "a DC sweep" if _SWEPT.fullmatch(header) else ""


def in_seconds(header: str, unit: str) -> bool:
    """Whether the header or the unit below it gives seconds, with or without a prefix."""
    return _is_seconds(_bare(unit).lower() or _own_unit(header))


def _is_seconds(unit: str) -> bool:
    parts = _UNIT.fullmatch(unit)
    return parts is not None and parts[2][0] == "s"


def _own_unit(header: str) -> str:
    """Return a time's unit in lower case: what its header has in brackets, the ms of timeMs, or its last word."""
    if bracket := re.search(r"[(\[](?:in )?([^()\[\]]*)[)\]]", header):
        return bracket[1].strip().lower()
    words = re.split(r"[ _/,.:{}<>-]+", re.sub(r"^((?i:time)(?:stamp)?|t(?=[A-Z]|[mun]s$))", r"\1 ", header).lower())
    return next(filter(_is_seconds, reversed(words)), re.split(r"[ _/,]", header)[-1].strip().lower())


def names_time(header: str) -> bool:
    """Whether the header is only a word for the time, with or without a unit: unlike a setting such as Time Base."""
    word = _TIME.match(header)
    return word is not None and not is_unit(header) and bool(re.match(r" *($|[(\[/_]|in )", header[word.end() :]))


def is_unit(cell: str) -> bool:
    return cell == "Value" or _UNIT.fullmatch(cell.strip("()[] ")) is not None or cell[:1] in ("(", "[")


def time_power(header: str, unit: str, name: str) -> int:
    """Return the power of ten that brings the time column to seconds."""
    own, unit = _own_unit(header), _bare(unit).lower()
    given = unit or own
    parts = _UNIT.fullmatch(given)
    if parts and parts[2][0] == "s":
        _check_agreement(own, unit, name)
        return _power(parts, name)
    if given and (unit or re.search(r"[(\[][^()\[\]]*[)\]]", header) or _NOT_SECONDS.fullmatch(given)):
        said = f"{header} {unit}".strip()
        raise ShemError(
            f"{name}: the first column must be a time, but its header says {shorten(said)}. "
            "Give it in s, ms, us, ns, ps or fs."
        )
    return 0


def name_and_unit(header: str, unit: str, name: str) -> tuple[str, int, str]:
    """Return a value column's label, the power of ten that brings it to SI, and a remark on that for the user."""
    bracket = re.fullmatch(r"([^(\[]+|.*[)\]] ?)[(\[](?:in )?([^()\[\]]*)[)\]]", header)
    plain = re.fullmatch(r"(.*\S)(?: in | ?/ ?|, ?| (?=\S\S))(\S+)", header)
    below = _bare(unit)
    if bracket and not is_probe(header):
        if _UNIT.fullmatch(bracket[2].strip()) or bracket[1].endswith(" ") or bracket[2] in ("dB", "%", "-"):
            header, unit = bracket[1], re.sub(r"^(\w) ", r"\1", bracket[2].strip())
    elif plain and _UNIT.fullmatch(plain[2]):
        header, unit = re.sub(r"( in| ?/|,)$", "", plain[1]), plain[2]
    unit = _bare(unit) or below
    _check_agreement(unit, below, name)
    parts = _UNIT.fullmatch(unit)
    if not parts and re.fullmatch(r"(?:[^\0-\x7f°]+|[?UNPM])[VvAa]", unit):
        raise ShemError(f"{name}: the unit {shorten(unit)} is unclear. Write it as V, mV, uV, nA and so on.")
    if parts:
        power = _power(parts, name)
        return header, power, f"from {unit}" if power else ""
    # The unit of v_mV is part of its name, and so stays.
    named = _UNIT.fullmatch(header.rpartition("_")[2])
    unit = unit or (named[0] if named and named[1] and len(named[0]) == 2 and named[2] in "VA" else "")
    return header, 0, "" if unit in ("", "Value") else f"left in {unit}"


def _bare(unit: str) -> str:
    """Return a unit without its brackets, or nothing where it only says that there is none."""
    return re.sub(r"(?i)^([-–—/?]+|n/a|none)$", "", unit.strip("()[] "))


def _check_agreement(in_header: str, below: str, name: str) -> None:
    first, second = _UNIT.fullmatch(in_header), _UNIT.fullmatch(below)
    if first and second and _power(first, name) != _power(second, name):
        raise ShemError(
            f"{name}: a header gives the unit {in_header}, but the row below it {below}. Remove one of them."
        )


def is_probe(header: str) -> bool:
    """Return whether a header names a node or a part, as V(s) and I(V1) do, whereas V(mV) and I(A) give a unit."""
    return bool(re.fullmatch(r"[VvIi]\(.*\)", header)) and not re.fullmatch(r"[Vv]\(.?V\)|[Ii]\(.?A\)", header)


def _power(unit: re.Match[str], name: str) -> int:
    if unit[1] == "M" and unit[2] in ("V", "v", "A", "S"):
        raise ShemError(f"{name}: the M in {unit[0]} is ambiguous. Write m for milli, or give the values in SI units.")
    prefix = unit[1].lower() if len(unit[1]) > 1 else unit[1]
    return 6 if prefix == "M" else POWERS[_PREFIXES.get(prefix, prefix)]


def identifier(header: str) -> str:
    """Return a header as a name that an expression can use."""
    text = unicodedata.normalize("NFC", header.strip())
    if not text.isidentifier():
        text = re.sub("_+", "_", "".join(letter if f"_{letter}".isidentifier() else "_" for letter in text)).strip("_")
    if text and not text.isidentifier():
        return f"CH{text}"
    return f"{text}_" if keyword.iskeyword(text) else text
