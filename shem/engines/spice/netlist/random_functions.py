"""A netlist's own random functions, such as a foundry's mismatch."""

import re
from collections.abc import Iterable, Sequence
from enum import Enum

from shem.engines.spice.netlist.cards import Card
from shem.engines.spice.netlist.syntax import call_arguments, number


class Distribution(Enum):
    """That of the number from which a random function makes its value."""

    NORMAL = "normal"  # standard
    UNIFORM = "uniform"  # from -1 to 1
    SIGN = "sign"  # -1 or 1


# By name and number of arguments. PSpice's limit of three is a clamp, and the last three are LTspice's.
DISTRIBUTIONS = {
    ("agauss", 3): Distribution.NORMAL,
    ("gauss", 3): Distribution.NORMAL,
    ("aunif", 2): Distribution.UNIFORM,
    ("unif", 2): Distribution.UNIFORM,
    ("limit", 2): Distribution.SIGN,
    ("mc", 2): Distribution.UNIFORM,
    ("flat", 1): Distribution.UNIFORM,
    ("gauss", 1): Distribution.NORMAL,
}
RELATIVE = ("gauss", "unif", "mc")  # where they have a nominal value
CALL = re.compile(r"(?i)(?<![\w.])(a?gauss|a?unif|limit|mc|flat)\s*\(")
_DEFINITION = re.compile(r"(?i)^\.(?:func|para)\w*\s+(a?gauss|a?unif|limit|mc|flat)\s*\(")
_SOURCE = re.compile(r"(?i)\b(trnoise|trrandom)\b")


def value_of(name: str, arguments: Sequence[str], draw: str | None) -> str:
    """Return a random function's value as an expression of its `draw`, or for None its nominal value."""
    nominal, spread, *sigmas = arguments if len(arguments) > 1 else ("0", *arguments)
    if draw is None:
        return f"({nominal})"
    if sigmas and number(spread) is None:  # ngspice's gauss and agauss add nothing for a negative spread
        spread = f"max({spread},0)"
    change = f"({spread})*{draw}" + "".join(f"/({each})" for each in sigmas)
    return f"(({nominal})*(1+{change}))" if name in RELATIVE and len(arguments) > 1 else f"(({nominal})+{change})"


class RandomFunctions:
    """The randomness of some cards: whether any `draws` a number, and a card of each kind of random `sources`."""

    def __init__(self, cards: Iterable[Card]) -> None:
        cards = list(cards)
        self._own = {found[1].lower() for card in cards if (found := _DEFINITION.match(card.text))}
        self.draws = any(self.is_called_in(card.text) for card in cards)
        sources = (card for card in cards if card.keyword[0] in "vi")
        self.sources = {found[1].lower(): card for card in sources if (found := _SOURCE.search(card.text))}

    def is_random(self, name: str, arguments: Sequence[str]) -> bool:
        """Return whether this is a call of a random function, and not of one that the netlist defines."""
        return (name, len(arguments)) in DISTRIBUTIONS and name not in self._own

    def is_called_in(self, text: str) -> bool:
        calls = ((match[1].lower(), call_arguments(text, match.end())[0]) for match in CALL.finditer(text))
        return any(self.is_random(*call) for call in calls)

    def scaled(self, text: str, factor: str) -> str:
        """Return the text with all that ngspice's own draws add multiplied by `factor`.

        Each call is still made once, so that the same seed gives the same chip at every factor.
        """
        parts, done = [], 0
        while match := CALL.search(text, done):
            name, (arguments, end) = match[1].lower(), call_arguments(text, match.end())
            if not self.is_random(name, arguments) or len(arguments) == 1:
                parts.append(text[done : match.end()])
                done = match.end()
                continue
            nominal, *others = (self.scaled(argument, factor) for argument in arguments)
            spread = ",".join(others)
            if name in RELATIVE:
                call = f"(({nominal})*(1+{factor}*({name}(1,{spread})-1)))"
            else:
                call = f"(({nominal})+{factor}*{name}(0,{spread}))"
            parts.append(text[done : match.start()] + call)
            done = end
        return "".join(parts) + text[done:]
