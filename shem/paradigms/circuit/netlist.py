"""The SPICE export of a run of the user's own circuit."""

from collections.abc import Mapping

from shem.circuit.bench.description import NetlistCircuit
from shem.circuit.bench.models import changed_models
from shem.circuit.export import behavioural
from shem.circuit.export.sized import sized_netlists
from shem.errors import ShemError
from shem.files.stored import Arrays, ExportInputs
from shem.paradigms.circuit.options import Options


def netlist(
    config: Mapping, design: Arrays, sources: Arrays, example: Arrays, fingerprints: Mapping | None = None
) -> str | dict[str, str]:
    """Return a run's design as a netlist, or one for each bench, from the run's `sources` and `fingerprints`."""
    options = Options(**{key: value for key, value in config["paradigm"].items() if key != "name"})
    if options.is_python:
        raise ShemError(
            "A circuit written in Python has no netlist, since its equations are code. Write it as a .yaml circuit "
            "file, or export the design with --format json or csv."
        )
    inputs = ExportInputs(sources, fingerprints or {})
    circuit = options.load(inputs)
    if not isinstance(circuit, NetlistCircuit):
        return behavioural.netlist(circuit, design)
    return sized_netlists(circuit, design, changed_models(circuit.benches.values(), circuit.osdi, inputs))
