"""The little of SPICE's syntax that Shem must know: words, assignments, numbers and plain arithmetic."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

NAME = r"[a-z_][\w]*"
_MANTISSA = r"(?:\d+\.?\d*|\.\d+)"
_NUMBER = re.compile(rf"([-+]?{_MANTISSA})(?:e([-+]?\d{{1,3}}))?(meg|[tgkmunpf]?)([a-zΩω]*)")
_PRINTED = re.compile(r"(\d+)(meg|[rtgkmunpf])(\d+)[a-z]*")
_POWERS = {"t": 12, "g": 9, "meg": 6, "k": 3, "": 0, "r": 0, "m": -3, "u": -6, "n": -9, "p": -12, "f": -15}
_SAME_FUNCTIONS = {name: name for name in ("sqrt", "abs", "exp", "min", "max", "sin", "cos", "tanh", "log10")}
_FUNCTIONS = _SAME_FUNCTIONS | {"ln": "log", "log": "log"}


class Span(NamedTuple):
    """A part of a card's text."""

    start: int
    end: int

    def of(self, text: str) -> str:
        return text[self.start : self.end]

    def replaced(self, text: str, new: str) -> str:
        return text[: self.start] + new + text[self.end :]


def masked(text: str) -> str:
    """Return the text in lower case, with all that stands within brackets or quotes turned to underscores."""
    if text.isascii() and not re.search(r"[({'\"]", text):
        return text.lower()
    out, depth, quote = [], 0, ""
    for sign in text:
        if quote:
            quote = "" if sign == quote else quote
            out.append("_" if quote or depth else sign)
        elif sign in ")}" and depth:
            depth -= 1
            out.append("_" if depth else sign)
        else:
            out.append("_" if depth else sign.lower()[0])
            quote = sign if sign in "'\"" else ""
            depth += sign in "({"
    return "".join(out)


def words(text: str) -> list[Span]:
    """Split at spaces, commas and equals signs, but not within an expression."""
    return [Span(*match.span()) for match in re.finditer(r"[^\s,=]+", masked(text))]


def assignments(text: str) -> Iterator[tuple[str, Span]]:
    """Yield each name that a .param line sets, with its value. A function's name keeps its brackets."""
    mask = masked(text)
    matches = list(re.finditer(rf"(?<=[\s,:])({NAME}(?:\s*\(_*\))?)\s*=(?!=)\s*", mask))
    for match, following in zip(matches, [*matches[1:], None], strict=False):
        end = len(mask[: following.start() if following else None].rstrip(", "))
        yield match[1], Span(match.end(), max(end, match.end()))


def call_arguments(text: str, start: int) -> tuple[list[str], int]:
    """Return the arguments of a call whose bracket opens before `start`, and where it ends."""
    arguments, depth, position = [], 0, start
    for match in re.compile(r"[(){},]").finditer(text, start):
        if depth == 0 and match[0] in ",)":
            arguments.append(text[position : match.start()].strip())
            position = match.end()
            if match[0] == ")":
                return arguments, position
        else:
            depth += (match[0] in "({") - (match[0] in ")}")
    return [], start


def cofactors(text: str, part: Span) -> Iterator[str]:
    """Yield the factors by which a part of an expression is multiplied, also as a part of the brackets around it."""
    first = max(text.rfind(sign, 0, part.start) for sign in "{'=") + 1
    last = min(text.find(sign, part.end) % (len(text) + 1) for sign in "}'=")
    opened, groups = [], [Span(first, last)]
    for match in re.compile(r"[()]").finditer(text, first, last):
        if match[0] == "(":
            opened.append(match.end())
        elif opened and (start := opened.pop()) <= part.start and part.end <= match.start():
            groups.append(Span(start, match.start()))
    for group in groups:
        inner = group.of(text)
        mask = re.sub(r"(?<=[\d.]e)[-+]|\*\*|\^", lambda sign: "_" * len(sign[0]), masked(inner))
        for product in re.finditer(r"[^-+,?:<>!&|%]+", mask):
            if product.start() <= part.start - group.start < product.end():
                factors = re.compile(r"(/?)([^*/]+)").finditer(mask, *product.span())
                yield from (inner[slice(*each.span(2))].strip() for each in factors if not each[1])


def names_in(text: str) -> set[str]:
    return set(re.findall(rf"(?<![\w.]){NAME}", text.lower()))


def unwrapped(text: str) -> str:
    return text[1:-1].strip() if text[:1] + text[-1:] in ("{}", "''") else text


def number(text: str, *, printed: bool = False) -> float | None:
    """Return a number as SPICE reads it, or None: 1M is a thousandth, and 1F a femto.

    With `printed`, 4k7 is 4700, as in LTspice.
    """
    text = text.lower()
    if printed and (match := _PRINTED.fullmatch(text)):
        return float(f"{match[1]}.{match[3]}e{_POWERS[match[2]]}")
    match = _NUMBER.fullmatch(text)
    # What a mil and an atto come to depends on the version of ngspice, and on where they stand.
    if not match or (match[3] + match[4]).startswith("mil") or (not match[3] and match[4].startswith("a")):
        return None
    return float(f"{match[1]}e{int(match[2] or 0) + _POWERS[match[3]]}")


def arithmetic(text: str, meaning: Callable[[str], str | None]) -> str | None:
    """Translate an expression for a circuit file, with each name's `meaning`; None unless both read it alike."""
    inner = unwrapped(text).lower()
    powers = inner.count("**") + inner.count("^")
    if (inner == text.lower() and " " in masked(text)) or powers > 1 or (powers and re.search(r"(?<!\de)-", inner)):
        return None
    parts = []
    for match in re.finditer(rf"({_MANTISSA}(?:e[-+]?\d+)?\w*)|({NAME})(\s*\()?|(\*\*|[-+*/^(),{{}}])|\S", inner):
        digits, name, call, sign = match.groups()
        if digits:
            part = None if (value := number(digits)) is None else repr(value)
        elif call:
            part = f"{_FUNCTIONS[name]}(" if name in _FUNCTIONS else None
        elif name:
            part = None if (meant := meaning(name)) is None else f"({meant})"
        else:
            part = sign and {"{": "(", "}": ")"}.get(sign, sign)
        if part is None:
            return None
        parts.append(part)
    return " ".join(parts) or None
