"""Shem optimises analog computing hardware. The names in `__all__` are the public API; see docs/python.md."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from shem.cli.library import run
    from shem.engines.runtime import configure
    from shem.engines.solver import Solver
    from shem.engines.spice.system import NetlistSystem
    from shem.errors import ShemError
    from shem.measures.measure import Measure, Spec
    from shem.model.adc import ADC
    from shem.model.data.capture import Capture
    from shem.model.data.dataset import Dataset
    from shem.model.draws import Draw
    from shem.model.events import Event
    from shem.model.flaws import Flaws
    from shem.model.graph.graph import Graph
    from shem.model.graph.paradigm import Paradigm
    from shem.model.graph.types import Attribute, EdgeType, Input, NodeType
    from shem.model.noise.coloured import coloured, flicker
    from shem.model.noise.white import noiseexp
    from shem.model.parameters.devices import aging, stuck, trim
    from shem.model.parameters.named import derived, mismatch
    from shem.model.parameters.trainables import AnalogTrainable, DiscreteTrainable
    from shem.model.sources import pulse, pwl
    from shem.model.system import System
    from shem.model.task import Task
    from shem.montecarlo.experiment import MonteCarlo
    from shem.montecarlo.sensitivity import rank_mismatch
    from shem.notices import ShemWarning
    from shem.paradigms.registry import load_study
    from shem.runs.store.results import read_run
    from shem.train.settings import Gumbel, Optimizer, Search, Training
    from shem.train.trainer import fit

__all__ = [
    "ADC",
    "AnalogTrainable",
    "Attribute",
    "Capture",
    "Dataset",
    "DiscreteTrainable",
    "Draw",
    "EdgeType",
    "Event",
    "Flaws",
    "Graph",
    "Gumbel",
    "Input",
    "Measure",
    "MonteCarlo",
    "NetlistSystem",
    "NodeType",
    "Optimizer",
    "Paradigm",
    "Search",
    "ShemError",
    "ShemWarning",
    "Solver",
    "Spec",
    "System",
    "Task",
    "Training",
    "aging",
    "coloured",
    "configure",
    "derived",
    "fit",
    "flicker",
    "load_study",
    "mismatch",
    "noiseexp",
    "pulse",
    "pwl",
    "rank_mismatch",
    "read_run",
    "run",
    "stuck",
    "trim",
]

# A name is imported on first use, so that the commands that need no simulation never load JAX.
_MODULES = {
    "cli.library": ("run",),
    "errors": ("ShemError",),
    "model.adc": ("ADC",),
    "notices": ("ShemWarning",),
    "model.events": ("Event",),
    "model.sources": ("pulse", "pwl"),
    "model.data.capture": ("Capture",),
    "model.data.dataset": ("Dataset",),
    "model.draws": ("Draw",),
    "model.noise.coloured": ("coloured", "flicker"),
    "model.parameters.devices": ("aging", "stuck", "trim"),
    "measures.measure": ("Measure", "Spec"),
    "model.graph.graph": ("Graph",),
    "model.graph.paradigm": ("Paradigm",),
    "model.graph.types": ("Attribute", "EdgeType", "Input", "NodeType"),
    "engines.spice.system": ("NetlistSystem",),
    "model.noise.white": ("noiseexp",),
    "model.parameters.named": ("derived", "mismatch"),
    "model.system": ("System",),
    "model.task": ("Task",),
    "model.parameters.trainables": ("AnalogTrainable", "DiscreteTrainable"),
    "paradigms.registry": ("load_study",),
    "runs.store.results": ("read_run",),
    "engines.solver": ("Solver",),
    "model.flaws": ("Flaws",),
    "montecarlo.experiment": ("MonteCarlo",),
    "montecarlo.sensitivity": ("rank_mismatch",),
    "engines.runtime": ("configure",),
    "train.settings": ("Gumbel", "Optimizer", "Search", "Training"),
    "train.trainer": ("fit",),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("shem")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"shem.{module}"), name)
    raise AttributeError(f"module 'shem' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
