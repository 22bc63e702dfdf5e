"""Numbers and stored keys as people read them."""

import math
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from shem.prefixes import si, si_error
from shem.report.spreadsheet import printable

STAGES = {"initial": "start", "final": "final"}
NOTHING = "–"

_WORDS = {
    "halved_step_loss": "test loss with finer steps",
    "time_domain_difference": "rms difference between RK4 and the Laplace sum",
    "time_domain_signal": "rms signal in that comparison",
    "hebbian": "Hebbian couplings",
    "ideal_puf": "ideal PUF",
    r"ideal_puf_(\d+)": r"ideal PUF on \1 references",
    r"i2o_(\d+)": r"I2O on \1 references",
}
_PERIODS = {"year": 365.25 * 86400, "day": 86400, "hour": 3600}
_MOST_DIGITS = 10


def words(key: str) -> str:
    """Put a key of Shem's own into words. The user's names are shown as they are."""
    for pattern, text in _WORDS.items():
        if match := re.fullmatch(pattern, key):
            return match.expand(text)
    return key.replace("_", " ")


def shown(value: object) -> str:
    """Return a config value as it would be typed."""
    return "null" if value is None else str(value).lower() if isinstance(value, bool) else printable(value)


def listed(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _digits_needed(value: float, limits: Iterable[float], digits: int, rounded: Callable[[int], str]) -> int:
    """Return the digits with which a value is shown on the right side of each limit, and not on it."""
    limits = list(limits)
    for count in range(digits, _MOST_DIGITS):
        if all(np.sign(float(rounded(count)) - limit) == np.sign(value - limit) for limit in limits):
            return count
    return digits


def number(value: float, beside: float = 0.0, spread: float = 0.0, limits: Iterable[float] = ()) -> str:
    """Return a number with digits enough to resolve its `spread`, and to be told from its `limits`."""
    if math.isnan(value):
        return NOTHING
    if math.isinf(value) or not value:
        return si(value)
    digits = math.ceil(math.log10(max(abs(value) / spread, 1000))) + 1 if significant(spread, value) else 4
    return si(value, _digits_needed(value, limits, digits, lambda count: f"{value:.{count}g}"), beside)


def significant(spread: float, value: float) -> bool:
    """Return whether a spread is more than the rounding error of equal samples."""
    return 1e-9 * abs(value) < spread < math.inf


def estimate(value: float, error: float, kind: str = "") -> str:
    """Return a value with its error, as in "1.23 ± 0.04 se"."""
    if not significant(error, value):
        return number(value)
    return f"{number(value, spread=error)} ± {si_error(error, value)} {kind}".strip()


def percent(share: float, target: float = 1.0) -> str:
    """Return a share in percent. Only all is 100%, only none is 0%, and a miss is never rounded up to its target."""
    if not math.isfinite(share):
        return NOTHING
    if share in (0, 1):
        return f"{share:.0%}"
    return f"{share:.{_digits_needed(share, (0, 1, target), 4, lambda count: f'{share:.{count}f}') - 2}%}"


def interval(low: float, high: float) -> str:
    return f"{percent(low)} to {percent(high)}"


def shown_share(share: float) -> str:
    return f"{share:.0%}" if np.isfinite(share) else "unclear"


def age(seconds: float) -> str:
    """Return an age in seconds, and in a longer unit where one fits, as in "3.6k (1 hour)"."""
    for name, length in _PERIODS.items():
        if seconds >= 0.995 * length:
            count = si(seconds / length, 3 if seconds > 10 * length else 2)
            return f"{si(seconds)} ({count} {name if count == '1' else f'{name}s'})"
    return si(seconds)
