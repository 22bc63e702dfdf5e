"""Quote the values that people type but Hydra's override grammar rejects or misreads."""

import os
import re
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

_PATH_KEYS = re.compile(r"design|resume|paradigm\.(data|test_data|patterns|file)|hydra\.(run|sweep)\.dir")
_ELEMENT = re.compile(r"""'[^']*'|"[^"]*"|([\w.]+(?:\[[-\d, ]+\])+)""")  # C[0], unless it is quoted already


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def is_path(text: str) -> bool:
    return os.path.exists(text)  # noqa: PTH110  # Path.exists raises for a text that is too long to be a name


def _parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_override(override)
    except HydraException:
        return False
    return True


def mend(override: str, multirun: bool) -> str:
    if override.startswith("paradigm.set.") or override.startswith("+paradigm.set."):
        override = f"++{override.lstrip('+')}"  # the names are the circuit's own, so Hydra cannot know them
    key, equals, value = override.partition("=")
    if key_of(key) == "train.freeze":
        return f"{key}{equals}{_ELEMENT.sub(lambda match: quote(match[1]) if match[1] else match[0], value)}"
    special = value in ("", "null") or value.startswith(("'", '"', "choice(")) or "${" in value
    plain_path = _PATH_KEYS.fullmatch(key_of(key)) and not special
    if not equals or (_parses(override) and not plain_path):
        return override
    if key.endswith(".dir") and value.startswith("~"):
        value = str(Path(value).expanduser())
    several = multirun and not key.startswith("hydra.") and not is_path(value)
    return f"{key}={','.join(map(quote, value.split(',') if several else [value]))}"
