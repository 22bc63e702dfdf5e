"""Numbers for people, with the SI prefixes that a circuit file reads back: 94.68f, 2.2meg."""

import math
from collections.abc import Sequence
from decimal import Decimal

_PREFIXES = {-15: "f", -12: "p", -9: "n", -6: "u", -3: "m", 0: "", 3: "k", 6: "meg", 9: "G"}
_PLAIN_FROM = 0.01  # an accuracy reads 0.945, and not 945m


def si(value: float, digits: int = 4, beside: float = 0.0) -> str:
    """With so many significant digits. Near 1, it takes a prefix or none as the number `beside` it does."""
    rounded = _rounded(value, digits)
    plain_from = _PLAIN_FROM if not beside else 1e-3 if abs(beside) >= _PLAIN_FROM else 1
    return _written(rounded, _power(rounded, plain_from), digits)


def si_error(error: float, value: float) -> str:
    """Two digits, with the prefix of the value that it belongs to, unless that would take a row of zeros."""
    power = _power(_rounded(value, 4), _PLAIN_FROM)
    if power is None or not value or not 1e-5 <= error / 10.0**power < 1000:
        return si(error, 2)
    return _written(error, power, 2)


def si_ticks(ticks: Sequence[float]) -> list[str]:
    """The labels of a linear axis. They share one prefix, and have the digits that tell them apart."""
    largest, span = max(map(abs, ticks), default=0.0), max(ticks, default=0.0) - min(ticks, default=0.0)
    digits = min(15, 3 + math.ceil(math.log10(largest / span))) if span else 4
    power = _power(_rounded(largest, digits), 10 * _PLAIN_FROM)  # the lower ticks are a tenth of the largest
    return [_written(tick if abs(tick) > 1e-9 * span else 0.0, power, digits) for tick in ticks]


def _rounded(value: float, digits: int) -> float:
    rounded = float(f"{float(value):.{digits}g}")
    return rounded if math.isfinite(rounded) else float(value)


def _power(value: float, plain_from: float) -> int | None:
    """That of the prefix, or None beyond the last one."""
    if not math.isfinite(value) or not value or plain_from <= abs(value) < 1000:
        return 0
    exponent = Decimal(repr(value)).adjusted()
    power = -15 if exponent == -16 else exponent - exponent % 3  # half a femtofarad is 0.5f
    return power if power in _PREFIXES else None


def _written(value: float, power: int | None, digits: int) -> str:
    text = f"{value + 0.0:.{digits}g}"
    if power is None or not math.isfinite(value) or not value:
        return text
    return f"{Decimal(text).scaleb(-power).normalize():f}{_PREFIXES[power]}"
