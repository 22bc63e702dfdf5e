"""A netlist's own random functions, such as a foundry's mismatch."""

import re
from collections.abc import Iterable

from shem.engines.spice.netlist.cards import Card

_ARGUMENTS = {"agauss": 3, "gauss": 3, "aunif": 2, "unif": 2, "limit": 2}  # PSpice's limit of three is a clamp
_CALL = re.compile(rf"(?i)(?<![\w.])({'|'.join(_ARGUMENTS)})\s*\(")
_DEFINITION = re.compile(rf"(?i)^\.func\s+({'|'.join(_ARGUMENTS)})\b")
_SOURCE = re.compile(r"(?i)\b(trnoise|trrandom)\b")


def _arguments(text: str, start: int) -> tuple[list[str], int]:
    """Return the arguments of a call whose bracket opens before `start`, and where it ends."""
    arguments, depth = [], 0
    for match in re.compile(r"[(){},]").finditer(text, start):
        if depth == 0 and match[0] in ",)":
            arguments.append(text[start : match.start()].strip())
            start = match.end()
            if match[0] == ")":
                return arguments, start
        else:
            depth += (match[0] in "({") - (match[0] in ")}")
    return [], start


class RandomFunctions:
    """The randomness of some cards: whether any `draws` a number, and a card of each kind of random `sources`."""

    def __init__(self, cards: Iterable[Card]) -> None:
        cards = list(cards)
        self._own = {found[1].lower() for card in cards if (found := _DEFINITION.match(card.text))}
        self.draws = any(self.scaled(card.text, "1") != card.text for card in cards if _CALL.search(card.text))
        sources = (card for card in cards if card.keyword[0] in "vi")
        self.sources = {found[1].lower(): card for card in sources if (found := _SOURCE.search(card.text))}

    def scaled(self, text: str, factor: str) -> str:
        """Return the text with all that its random functions add multiplied by `factor`.

        Each call is still made once, so that the same seed gives the same chip at every factor.
        """
        parts, done = [], 0
        while match := _CALL.search(text, done):
            name, (arguments, end) = match[1].lower(), _arguments(text, match.end())
            if name in self._own or len(arguments) != _ARGUMENTS[name]:
                parts.append(text[done : match.end()])
                done = match.end()
                continue
            nominal, *others = (self.scaled(argument, factor) for argument in arguments)
            spread = ",".join(others)
            if name in ("gauss", "unif"):
                call = f"(({nominal})*(1+{factor}*({name}(1,{spread})-1)))"
            else:
                call = f"(({nominal})+{factor}*{name}(0,{spread}))"
            parts.append(text[done : match.start()] + call)
            done = end
        return "".join(parts) + text[done:]
