"""Find a paradigm by its name. Each is a folder here, with the modules `options`, `study` and `netlist`."""

import importlib
import pkgutil
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from shem.errors import ShemError, check_choice, suggest
from shem.files.stored import StoredInputs

if TYPE_CHECKING:
    from shem.paradigms.study import Study

SCRIPTED = "python"  # the paradigm of a run of shem.run, which stores no model


def names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]) if module.ispkg]


def part(paradigm: str, module: str) -> ModuleType:
    if paradigm == SCRIPTED:
        raise ShemError(
            "A run of shem.run holds no model, since that is in your Python program. There, continue it by calling "
            "shem.run again, or score it with experiment.test(shem.read_run(RUN).design). shem-report, design=RUN and "
            "shem-export --format json or csv work on it."
        )
    check_choice("paradigm", paradigm, names())
    return importlib.import_module(f"shem.paradigms.{paradigm}.{module}")


def load_study(paradigm: str, **options: Any) -> "Study":
    """A paradigm's `system` and `task`. The options are its config keys, and `rstd` and `amplitude` for its flaws."""
    kind = part(paradigm, "options").Options
    for name in options.keys() - kind.__dataclass_fields__.keys():
        raise ShemError(f"'{name}' is no option of {paradigm}. {suggest(name, kind.__dataclass_fields__)}")
    return part(paradigm, "study").build(kind(**options), StoredInputs())
