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
    """Load a built-in study or a circuit file.

    Args:
        paradigm: "cnn", "obc", "tln" or "circuit".
        **options: The keys that the commands have under `paradigm`; see docs/studies.md. A built-in study also takes
            `rstd` for its mismatch and `amplitude` for its noise.

    Returns:
        A study, whose `system` and `task` make a `MonteCarlo`.

    Example:
        >>> from pathlib import Path
        >>> import shem
        >>> _ = Path("ramp.yaml").write_text(
        ...     "{readout: 1m, parameters: {I: {init: 2u, bounds: [0, 9u]}}, states: {v: {drift: I / 1n}}, loss: v}"
        ... )
        >>> study = shem.load_study("circuit", file="ramp.yaml")
        >>> print(shem.MonteCarlo(study.system, study.task).initial["I"])
        2e-06
    """
    kind = part(paradigm, "options").Options
    for name in options.keys() - kind.__dataclass_fields__.keys():
        raise ShemError(f"'{name}' is no option of {paradigm}. {suggest(name, kind.__dataclass_fields__)}")
    return part(paradigm, "study").build(kind(**options), StoredInputs())
