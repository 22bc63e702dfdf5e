"""Numbers as engineers type them: 1e-9, -.5, 2.2MEG, 10µF, 0,5."""

import math
import re
from numbers import Real

from shem.errors import ShemError
from shem.files.limits import MAX_NUMBER_LENGTH
from shem.files.text import shorten

POWERS = {"": 0, "f": -15, "p": -12, "n": -9, "u": -6, "\u00b5": -6, "\u03bc": -6, "m": -3, "k": 3, "meg": 6, "g": 9}

_MANTISSA = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
_SUFFIX = "(?:[mM][eE][gG]|[fpnumkgFPNUMKG\u00b5\u03bc])"
_UNIT = "(?:[VAsSFHW\u03a9\u2126]|Hz|[oO]hms?)"

# An unsigned number with its suffix. It captures no group, and takes in a capital M so that parse_number explains it.
NUMBER = rf"{_MANTISSA}(?:[eE][-+]?[0-9]+)?{_SUFFIX}?"

_PARTS = re.compile(rf"([-+]?{_MANTISSA})(?:[eE]([-+]?[0-9]+))? ?({_SUFFIX}?){_UNIT}?")
_THOUSANDS = re.compile(r"[-+−]?[1-9][0-9]{0,2},[0-9]{3}(?![0-9eE])")


def parse_number(value: object, where: str) -> float:
    """A finite number. `where` names its place in a message, such as "rc.yaml: parameters.R.init"."""
    if isinstance(value, str):
        number = _parse_text(value.strip(), where)
    elif isinstance(value, Real) and not isinstance(value, bool):
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
    else:
        found = "empty" if value is None else shorten(value)
        raise ShemError(f"{where} must be a number, such as 0.5, 1e-9 or 2.2k, but it is {found}.")
    if not math.isfinite(number):
        raise ShemError(f"{where} must be a finite number below 1.8e308 in size, but it is {number}.")
    return number


def looks_like_number(text: str) -> bool:
    return _parts(text) is not None


def may_be_thousands(text: str) -> bool:
    """Whether the comma could group thousands as well as mark decimals, as in 1,500."""
    return _THOUSANDS.match(text) is not None


def _parts(text: str) -> re.Match[str] | None:
    plain = text.replace("−", "-").replace("–", "-").replace(",", ".")
    return _PARTS.fullmatch(plain) if len(text) <= MAX_NUMBER_LENGTH else None


def _parse_text(text: str, where: str) -> float:
    parts = _parts(text)
    if not parts:
        raise ShemError(f"{where} must be a number, such as 0.5, 1e-9 or 2.2k, but it is {shorten(text)}.")
    if may_be_thousands(text):
        decimal, whole = text.replace(",", "."), text.replace(",", "")
        raise ShemError(f"{where}: the comma in {text} is ambiguous. Write {decimal} or {whole}.")
    mantissa, exponent, suffix = parts.groups()
    if suffix == "M":
        raise ShemError(f"{where}: the M in {text} is ambiguous. Write m for milli (1e-3) or meg for mega (1e6).")
    # One conversion from decimal rounds once; a product with a power of ten would round twice.
    return float(f"{mantissa}e{int(exponent or 0) + POWERS[suffix.lower()]}")
