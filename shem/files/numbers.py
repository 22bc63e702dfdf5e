"""Numbers as engineers type them: 1e-9, -.5, 2.2MEG, 10µF, 0,5."""

import math
import re
from decimal import Decimal
from fractions import Fraction
from numbers import Real

import numpy as np

from shem.errors import ShemError
from shem.files.limits import MAX_NUMBER_LENGTH
from shem.files.text import shorten

POWERS = {"": 0, "f": -15, "p": -12, "n": -9, "u": -6, "\u00b5": -6, "\u03bc": -6, "m": -3, "k": 3, "meg": 6, "g": 9}

_MANTISSA = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
_SUFFIX = "(?:[mM][eE][gG]|[fpnumkgFPNUMKG\u00b5\u03bc])"
_UNIT = "(?:[VAsSFHW\u03a9\u2126]|Hz|[oO]hms?)"

# An unsigned number with its suffix. It captures no group, and takes in a capital M so that parse_number explains it.
NUMBER = rf"{_MANTISSA}(?:[eE][-+]?[0-9]+)?{_SUFFIX}?"

_PARTS = re.compile(rf"([-+]?{_MANTISSA})(?:[eE]([-+]?[0-9]+))?( ?)({_SUFFIX}?)({_UNIT}?)")
_BARE_FARADS = re.compile(rf"(?<![\w.,])([0-9]+,[0-9]+|{_MANTISSA})F(?!\w)")
_ALSO_UNITS = {"F": "farads", "f": "farads", "m": "metres", "K": "kelvins", "g": "grams", "N": "newtons"}
_LEAST_FEMTO = 0.01  # a smaller number before F is one of farads
_PLAIN = re.compile(rf"[-+]?{_MANTISSA}(?:[eE][-+]?[0-9]+)?")
_MISSING = re.compile(r"(?i)|\?|[-+]?(nan|inf(inity)?|∞)|#?n/?a|null|none|#?\w+(/0)?[!?]")
_EXACT_TENS = np.array([float(10**power) for power in range(23)])  # the powers of ten that a float64 holds
_THOUSANDS = re.compile(r"[-+−]?[1-9][0-9]{0,2},[0-9]{3}(?![0-9eE])")


def parse_number(value: object, where: str) -> float:
    """Return a finite number. `where` names its place in a message, such as "rc.yaml: parameters.R.init"."""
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


def is_plain(text: str) -> bool:
    """Whether `float` reads the text as `parse_number` does."""
    return len(text) <= MAX_NUMBER_LENGTH and _PLAIN.fullmatch(text) is not None


def is_missing(text: str) -> bool:
    """Whether this is what programs write in place of a number."""
    return _MISSING.fullmatch(text) is not None


def is_spoilt(text: str) -> bool:
    """Whether the text was meant for a number."""
    return is_missing(text) or re.match(r"[-+.]?\d", text) is not None


def shift_point(values: np.ndarray, power: int) -> np.ndarray:
    """Multiply by ten to the `power`, rounding once, so that 0.1 in a column of ns equals 0.1e-9."""
    if not power:
        return values
    result = values.copy()
    left = np.flatnonzero(np.isfinite(values) & (values != 0))
    # A short decimal is a whole number and a power of ten. Where both are exact, their product is rounded only once.
    for digits in (7, 11, 15):
        part = values[left]
        places = digits - 1 - np.floor(np.log10(np.abs(part))).astype(int)
        whole = np.rint(_times_ten_to(part, places))
        exact = (_times_ten_to(whole, -places) == part) & (np.maximum(abs(places), abs(power - places)) <= 22)
        result[left[exact]] = _times_ten_to(whole, power - places)[exact]
        left = left[~exact]
    result[left] = [float(Decimal(repr(value)).scaleb(power)) for value in values[left].tolist()]
    return result


def even_times(start: float, step: float, counts: np.ndarray) -> np.ndarray:
    """Return start + count × step in decimal arithmetic, so that the trigger's time is exactly 0."""
    first, each = Decimal(repr(start)), Decimal(repr(step))
    power = min(int(first.as_tuple().exponent), int(each.as_tuple().exponent))
    with np.errstate(all="ignore"):
        offset, steps = float(first.scaleb(-power)), counts * float(each.scaleb(-power))
        if abs(power) <= 22 and abs(offset) + np.abs(steps).max() < 2**53 and (counts % 1 == 0).all():
            return _times_ten_to(offset + steps, np.array(power))
    return np.array([float(first + Decimal(count) * each) for count in counts.tolist()])


def even_range(first: float, last: float, count: int) -> np.ndarray:
    """Return evenly spaced numbers, each rounded only once, so that -3 or 0.3 among them is exactly as typed."""
    start, step = Fraction(repr(first)), (Fraction(repr(last)) - Fraction(repr(first))) / (count - 1)
    offset, stride = start.numerator * step.denominator, step.numerator * start.denominator
    denominator = start.denominator * step.denominator
    return np.array([(offset + n * stride) / denominator for n in range(count)])


def geometric_range(first: float, last: float, count: int) -> np.ndarray:
    """Return numbers with a constant ratio. One that is a short decimal but for rounding, such as 4, is exact."""
    values = np.geomspace(first, last, count)
    short = np.array([float(f"{value:.9e}") for value in values.tolist()])
    return np.where(abs(short - values) <= 2e-14 * values, short, values)


def may_be_farads(text: str) -> list[str]:
    """Return the numbers in an expression that stand before a lone capital F, which is read as femto."""
    return _BARE_FARADS.findall(text)


def _times_ten_to(values: np.ndarray, powers: np.ndarray) -> np.ndarray:
    tens = _EXACT_TENS[np.minimum(abs(powers), 22)]
    with np.errstate(over="ignore"):
        return np.where(powers < 0, values / tens, values * tens)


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
    mantissa, exponent, space, suffix, unit = parts.groups()
    if suffix == "M":
        raise ShemError(f"{where}: the M in {text} is ambiguous. Write m for milli (1e-3) or meg for mega (1e6).")
    written_as_farads = suffix == "F" and (space or 0 < abs(float(mantissa)) < _LEAST_FEMTO)
    if suffix in _ALSO_UNITS and not unit and (exponent or written_as_farads):
        number, power = text[:-1].strip(), int(exponent or 0) + POWERS[suffix.lower()]
        raise ShemError(
            f"{where}: the {suffix} in {text} is ambiguous, since it is a prefix too. Write {number} for "
            f"{_ALSO_UNITS[suffix]}, or {mantissa}e{power} if the prefix is meant."
        )
    # One conversion from decimal rounds once; a product with a power of ten would round twice.
    return float(f"{mantissa}e{int(exponent or 0) + POWERS[suffix.lower()]}")
