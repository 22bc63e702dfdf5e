"""Shem optimises analog computing hardware. The names in `__all__` are the public API; see docs/python.md."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from shem.cli.library import run as run
    from shem.engines.runtime import configure as configure
    from shem.engines.solver import Solver as Solver
    from shem.engines.spice.system import NetlistSystem as NetlistSystem
    from shem.errors import ShemError as ShemError
    from shem.measures.measure import Measure as Measure
    from shem.measures.measure import Spec as Spec
    from shem.model.adc import ADC as ADC
    from shem.model.data.capture import Capture as Capture
    from shem.model.data.dataset import Dataset as Dataset
    from shem.model.draws import Draw as Draw
    from shem.model.events import Event as Event
    from shem.model.flaws import Flaws as Flaws
    from shem.model.graph.graph import Graph as Graph
    from shem.model.graph.paradigm import Paradigm as Paradigm
    from shem.model.graph.types import Attribute as Attribute
    from shem.model.graph.types import EdgeType as EdgeType
    from shem.model.graph.types import Input as Input
    from shem.model.graph.types import NodeType as NodeType
    from shem.model.noise.coloured import coloured as coloured
    from shem.model.noise.coloured import flicker as flicker
    from shem.model.noise.white import noiseexp as noiseexp
    from shem.model.parameters.devices import aging as aging
    from shem.model.parameters.devices import stuck as stuck
    from shem.model.parameters.devices import trim as trim
    from shem.model.parameters.nodes import derived as derived
    from shem.model.parameters.nodes import mismatch as mismatch
    from shem.model.parameters.trainables import AnalogTrainable as AnalogTrainable
    from shem.model.parameters.trainables import DiscreteTrainable as DiscreteTrainable
    from shem.model.sources import pulse as pulse
    from shem.model.sources import pwl as pwl
    from shem.model.system import System as System
    from shem.model.task import Task as Task
    from shem.montecarlo.experiment import MonteCarlo as MonteCarlo
    from shem.montecarlo.sensitivity import rank_devices as rank_devices
    from shem.montecarlo.sensitivity import rank_mismatch as rank_mismatch
    from shem.notices import ShemWarning as ShemWarning
    from shem.paradigms.registry import load_study as load_study
    from shem.runs.store.results import read_run as read_run
    from shem.train.settings import Gumbel as Gumbel
    from shem.train.settings import Optimizer as Optimizer
    from shem.train.settings import Search as Search
    from shem.train.settings import Training as Training
    from shem.train.trainer import fit as fit

# A name is imported on first use, so that the commands that need no simulation never load JAX.
_MODULES = {
    "cli.library": ("run",),
    "engines.runtime": ("configure",),
    "engines.solver": ("Solver",),
    "engines.spice.system": ("NetlistSystem",),
    "errors": ("ShemError",),
    "measures.measure": ("Measure", "Spec"),
    "model.adc": ("ADC",),
    "model.data.capture": ("Capture",),
    "model.data.dataset": ("Dataset",),
    "model.draws": ("Draw",),
    "model.events": ("Event",),
    "model.flaws": ("Flaws",),
    "model.graph.graph": ("Graph",),
    "model.graph.paradigm": ("Paradigm",),
    "model.graph.types": ("Attribute", "EdgeType", "Input", "NodeType"),
    "model.noise.coloured": ("coloured", "flicker"),
    "model.noise.white": ("noiseexp",),
    "model.parameters.devices": ("aging", "stuck", "trim"),
    "model.parameters.nodes": ("derived", "mismatch"),
    "model.parameters.trainables": ("AnalogTrainable", "DiscreteTrainable"),
    "model.sources": ("pulse", "pwl"),
    "model.system": ("System",),
    "model.task": ("Task",),
    "montecarlo.experiment": ("MonteCarlo",),
    "montecarlo.sensitivity": ("rank_devices", "rank_mismatch"),
    "notices": ("ShemWarning",),
    "paradigms.registry": ("load_study",),
    "runs.store.results": ("read_run",),
    "train.settings": ("Gumbel", "Optimizer", "Search", "Training"),
    "train.trainer": ("fit",),
}
__all__ = sorted(name for names in _MODULES.values() for name in names)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("shem")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"shem.{module}"), name)
    raise AttributeError(f"module 'shem' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
