"""The commands that ngspice may be given: those of the table below, each made of the tokens below and nothing else.

No token holds a sign to which ngspice's interpreter gives a meaning of its own, so a command cannot expand a variable,
run a program, redirect its output, or be followed by another.
"""

import re
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

MAX_LENGTH, MAX_TOKEN, MAX_DEPTH = 4000, 200, 40

# In quotes, a name may hold more signs, as the "d<0>" of a bus does.
_TOKEN = re.compile(r'[a-z0-9_.#@]+|[-+*/^%=?:,()\[\] ]|"(?:[a-z0-9_.#@:+\-*/\[\]() ]|(?<=\w)<[\d:]+>)+"')
_OPERATORS = {"<=": "le", ">=": "ge", "<>": "ne", "!=": "ne", "<": "lt", ">": "gt", "&": "and", "|": "or", "~": "not"}
_OPERATORS |= {"!": "not", "&&": "and", "||": "or"}
_LOGIC = re.compile(r'("[^"]*")|(<\s*=|>\s*=|<\s*>|!\s*=|&&|\|\||[<>&|~!])')
_NAME = r"[a-z_][\w.#]*"


class Effect(Enum):
    """What a command can change."""

    NOTHING = auto()  # it only prints, draws or writes
    NAMES = auto()  # the vectors or variables that it names
    PLOTS = auto()  # which vectors the later commands find
    SETTINGS = auto()  # what the later commands compute, or keep
    CIRCUIT = auto()
    ANALYSIS = auto()
    FLOW = auto()


class Rule(NamedTuple):
    """A command's effect, and the pattern of its arguments."""

    effect: Effect
    pattern: str = ".+"


# In the order in which `run` has them.
ANALYSES = ("ac", "dc", "op", "tran", "pz", "tf", "disto", "noise", "sens", "sp")
RULES = {
    "let": Rule(Effect.NAMES, rf"{_NAME} ?(\[[^=]+\])?=.+"),
    "meas": Rule(Effect.NAMES, rf"(tran|ac|dc|sp) {_NAME} .+"),
    "compose": Rule(Effect.NAMES, rf"{_NAME} .+"),
    "define": Rule(Effect.NAMES, rf"{_NAME} ?\([\w, ]*\).+"),
    "unlet": Rule(Effect.NAMES),
    "reshape": Rule(Effect.NAMES),
    "transpose": Rule(Effect.NAMES),
    "cross": Rule(Effect.NAMES, rf"{_NAME} .+"),
    "setplot": Rule(Effect.PLOTS, r"\w+"),
    "setscale": Rule(Effect.PLOTS),
    "destroy": Rule(Effect.PLOTS, r"[\w ]*"),
    "linearize": Rule(Effect.PLOTS, ".*"),
    "cutout": Rule(Effect.PLOTS, ".*"),
    "fft": Rule(Effect.PLOTS),
    "psd": Rule(Effect.PLOTS),
    "spec": Rule(Effect.PLOTS),
    "fourier": Rule(Effect.PLOTS),
    "setseed": Rule(Effect.SETTINGS, r"\d+"),
    "save": Rule(Effect.SETTINGS),
    "alter": Rule(Effect.CIRCUIT, r"(?!.*file).+"),
    "altermod": Rule(Effect.CIRCUIT, r"(?!.*file).+"),
    "alterparam": Rule(Effect.CIRCUIT, r"([\w.]+ )?\w+=[\w.+\-*/()]+"),
    "reset": Rule(Effect.CIRCUIT, r"\w*"),
    **dict.fromkeys(ANALYSES, Rule(Effect.ANALYSIS, ".*")),
}


class Outside(Exception):
    """A command is outside the grammar. The message says why, as a clause."""


@lru_cache(maxsize=2**14)  # every chip has mostly the same commands
def written(name: str, arguments: str) -> str:
    """Return a command as ngspice is given it, written anew from its tokens."""
    if name not in RULES:
        raise Outside(f"Shem does not run '{name}'")
    text = _from_tokens(_in_words(arguments, comparisons=False))
    if not re.fullmatch(RULES[name].pattern, text, re.ASCII):
        raise Outside(f"Shem does not run this form of '{name}'")
    return f"{name} {text}".rstrip()


def condition(text: str) -> str:
    """Return the condition of an `if` or a loop as an expression that can stand in a `let`."""
    return _from_tokens(_in_words(text, comparisons=True)) or "0"


def _in_words(text: str, comparisons: bool) -> str:
    def word(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        sign = "".join(match[2].split())
        if sign[0] in "<>" and not comparisons:
            raise Outside(f"ngspice takes '{sign}' there to name a file. To compare, write {_OPERATORS[sign]}")
        return f" {_OPERATORS[sign]} "

    return _LOGIC.sub(word, text)


def _from_tokens(text: str) -> str:
    # ngspice removes the spaces around an equals sign as it reads a file.
    text = re.sub(" ?= ?", "=", " ".join(text.split()))
    if len(text) > MAX_LENGTH:
        raise Outside(f"it has over {MAX_LENGTH} characters")
    tokens, brackets, position = [], [], 0
    while position < len(text):
        if not (match := _TOKEN.match(text, position)):
            raise Outside(f"Shem passes no {text[position]!r} to ngspice")
        tokens.append(token := match[0])
        position = match.end()
        if len(token) > MAX_TOKEN or "shem_" in token:
            raise Outside(f"the name {token[:20]} is too long, or is one of Shem's own")
        if token in ("(", "["):
            brackets.append(token)
        if token in (")", "]") and (not brackets or brackets.pop() + token not in ("()", "[]")):
            raise Outside("its brackets do not match")
        if len(brackets) > MAX_DEPTH:
            raise Outside(f"its brackets nest over {MAX_DEPTH} deep")
    if brackets:
        raise Outside("its brackets do not match")
    return "".join(tokens)
