"""Shem optimises analog computing hardware. The names in `__all__` are the public API; see docs/python.md."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from shem.cli.library import run
    from shem.errors import ShemError
    from shem.model.adc import ADC
    from shem.model.capture import Capture
    from shem.model.coloured import coloured, flicker
    from shem.model.dataset import Dataset
    from shem.model.devices import aging, stuck, trim
    from shem.model.draws import Draw
    from shem.model.events import Event
    from shem.model.graph.graph import Graph
    from shem.model.graph.paradigm import Paradigm
    from shem.model.graph.types import Attribute, EdgeType, Input, NodeType
    from shem.model.measures import Measure, Spec
    from shem.model.netlist import NetlistSystem
    from shem.model.noise import noiseexp
    from shem.model.parameters import derived, mismatch
    from shem.model.sources import pulse, pwl
    from shem.model.system import System
    from shem.model.task import Task
    from shem.model.trainables import AnalogTrainable, DiscreteTrainable
    from shem.montecarlo.experiment import MonteCarlo
    from shem.montecarlo.flaws import Flaws
    from shem.montecarlo.robustness import rank_mismatch
    from shem.montecarlo.runtime import configure
    from shem.notices import ShemWarning
    from shem.paradigms.registry import load_study
    from shem.simulate.solver import Solver
    from shem.store.results import read_run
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
    "model.capture": ("Capture",),
    "model.dataset": ("Dataset",),
    "model.draws": ("Draw",),
    "model.coloured": ("coloured", "flicker"),
    "model.devices": ("aging", "stuck", "trim"),
    "model.measures": ("Measure", "Spec"),
    "model.graph.graph": ("Graph",),
    "model.graph.paradigm": ("Paradigm",),
    "model.graph.types": ("Attribute", "EdgeType", "Input", "NodeType"),
    "model.netlist": ("NetlistSystem",),
    "model.noise": ("noiseexp",),
    "model.parameters": ("derived", "mismatch"),
    "model.system": ("System",),
    "model.task": ("Task",),
    "model.trainables": ("AnalogTrainable", "DiscreteTrainable"),
    "paradigms.registry": ("load_study",),
    "store.results": ("read_run",),
    "simulate.solver": ("Solver",),
    "montecarlo.flaws": ("Flaws",),
    "montecarlo.experiment": ("MonteCarlo",),
    "montecarlo.robustness": ("rank_mismatch",),
    "montecarlo.runtime": ("configure",),
    "train.settings": ("Gumbel", "Optimizer", "Search", "Training"),
    "train.trainer": ("fit",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"shem.{module}"), name)
    raise AttributeError(f"module 'shem' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
