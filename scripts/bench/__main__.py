"""Run the benchmark, or the named parts of it. Nothing else should run on the machine meanwhile."""

import argparse
import os
import platform
import tempfile
from importlib.metadata import version

from scripts.bench import commands, corners, events, netlists, networks, scaling, speed, stiff

PARTS = {
    "speed": speed.against_stock,
    "stiff": stiff.against_others,
    "events": events.events,
    "netlist": netlists.throughput,
    "netlist-memory": netlists.memory,
    "corners": corners.corners,
    "networks": networks.against_stock,
    "arrays": networks.compilation,
    "data": networks.real_data,
    "levels": networks.levels,
    "examples": commands.examples,
    "graph": scaling.graph_compilation,
    "adjoint": scaling.adjoint_memory,
    "scaling": scaling.tenfold,
    "startup": commands.startup,
    "sweep": commands.sweep_memory,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    chosen = parser.parse_args().parts or list(PARTS)
    if not set(chosen) <= PARTS.keys():
        parser.error(f"the parts are {', '.join(PARTS)}")
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, JAX {version('jax')}, Diffrax {version('diffrax')}", flush=True
    )
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["SHEM_BENCH_SCRATCH"] = scratch
        for name in chosen:
            PARTS[name]()
