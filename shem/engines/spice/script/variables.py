"""A script's variables, which Shem keeps and expands as ngspice's interpreter would."""

import re
from collections.abc import Callable, Iterator, Sequence

from shem.engines.spice.netlist.syntax import number
from shem.engines.spice.script.grammar import Outside

MAX_WORDS = 100_000

_REFERENCE = re.compile(r"\$([?#&]?)([\w.@-]+(?:#\w+)?)((?:\([^()$]*\))?)(?:\[([^\[\]$]*)\](?!\w)|(?![\[\w.@#-]))")
_OF_NGSPICE = ("curplot", "plots")
_MOST_NESTING = 8


def split(text: str) -> list[str]:
    """Return a command's words. Commas part them too outside brackets, and single quotes only group."""
    text = re.sub(r"\{[^{}]*\}", lambda braces: re.sub(r"\s*([-+*/^()])\s*", r"\1", braces[0]), text)
    found, depth = [""], 0
    for part in re.findall(r"""'[^']*'|"[^"]*"|.""", text):
        depth += (part in ("(", "[")) - (part in (")", "]"))
        if part.isspace() or (part == "," and depth < 1):
            found.append("")
        else:
            found[-1] += part[1:-1] if len(part) > 1 and part[0] == "'" else part
    return [word for word in found if word]


def settings(words: Sequence[str]) -> Iterator[tuple[str, list[str] | None]]:
    """Yield each name of a `set` or `option` command with its words, or with None if it is only turned on."""
    text = re.sub(r"\s*=\s*", "=", " ".join(words))
    for match in re.finditer(r'([^\s=]+)(?:=(\( (?:.*? )?\)(?!\S)|"[^"]*"|\S*))?', text):
        name, value = match.groups()
        if value is None:
            yield name, None
        elif value.startswith("( "):
            yield name, [_as_stored(word) for word in split(value[1:-1])]
        else:
            yield name, [_as_stored(value)]


def _as_stored(word: str) -> str:
    """Return a value as a variable gives it back: a number that is not whole has six digits."""
    value = number(word)
    if value is None or re.fullmatch(r"[-+]?\d{1,9}", word):
        return word.strip('"')
    return f"{value:g}"


class Variables:
    """The variables by name, each a list of words. `ask` gives what ngspice itself has for a reference."""

    def __init__(self, ask: Callable[[str], list[str]]) -> None:
        self.values: dict[str, list[str]] = {"batchmode": ["true"]}
        self._ask = ask

    def expanded(self, text: str) -> list[str]:
        """Return the words of a command's arguments, without variables and braces."""
        words = split(text)
        if "$" in text:
            words = [part for word in words for part in self._substituted(word)]
        if len(words) > MAX_WORDS:
            raise Outside(f"it expands to over {MAX_WORDS:,} words")
        if any(re.search(r"\{[^{}]*,[^{}]*\}", re.sub(r"\([^(){}]*\)", "", word)) for word in words):
            raise Outside("Shem expands no list in braces")
        return [word.replace("{", "").replace("}", "") for word in words]

    def _substituted(self, word: str) -> list[str]:
        for _ in range(_MOST_NESTING):  # an index may be a variable too
            word, count = _REFERENCE.subn(lambda match: "\n".join(self._value(*match.groups())), word)
            if not count or len(word) > 20 * MAX_WORDS:
                break
        if "$" in word or len(word) > 20 * MAX_WORDS:
            raise Outside(f"Shem cannot expand {word[:40]}")
        return [part for part in word.split("\n") if part]

    def _value(self, sign: str, name: str, call: str, index: str | None) -> list[str]:
        if sign == "?":
            return ["1" if name in self.values else "0"]
        if sign == "&":
            reference = f"{name}{call}" + ("" if index is None else f"[{index}]")
            if not re.fullmatch(r"[\w.@#()\[\],-]+", reference, re.ASCII):
                raise Outside(f"Shem cannot expand $&{reference[:40]}")
            return self._ask(f"&{reference}")
        if call or (name not in self.values and name not in _OF_NGSPICE):
            raise Outside(f"the script does not set the variable '{name}{call}'")
        words = self._ask(name) if name in _OF_NGSPICE else self.values[name]
        if sign == "#":
            return [str(len(words))]
        if index is None:
            return words
        if not re.fullmatch(r"[1-9]\d{0,5}", index) or int(index) > len(words):
            raise Outside(f"the variable '{name}' has no word {index}")
        return [words[int(index) - 1]]
