"""The coupled oscillators' phases as a behavioural netlist."""

from collections.abc import Mapping

import numpy as np

from shem.circuit.export import spice
from shem.files.stored import Arrays
from shem.paradigms.obc.options import READOUT


def netlist(config: Mapping, design: Arrays, sources: Arrays, example: Arrays, fingerprints: Mapping) -> str:
    """Return the design as a netlist that starts at the example's phases."""
    phases = np.ravel(example["phases"])
    edges = design["edges"].astype(int).tolist()
    body = spice.parameters({f"k_{i}_{j}": k for (i, j), k in zip(edges, design["k"], strict=True)})
    body += spice.parameters({"lock": design["lock"].item()})
    body.append("* x is an oscillator's phase in units of pi, and y its readout. They are numbered row by row.")
    pulls = [[f"-{{lock}}*sin(2*pi*v(x_{i}))"] for i in range(len(phases))]
    for i, j in edges:
        for here, there in ((i, j), (j, i)):
            pulls[here].append(f"{{k_{i}_{j}}}*sin(pi*(v(x_{here})-v(x_{there})))")
    reference = "" if config["paradigm"]["corruption"] == "flip" else "-v(x_0)"
    for i, phase in enumerate(phases):
        body += spice.integrator(f"x_{i}", " - ".join(pulls[i]), initial=spice.number(phase))
        body.append(f"By_{i} y_{i} 0 V=abs(v(x_{i}){reference} - 2*floor((v(x_{i}){reference}+1)/2))")
    measures = {f"{kind}_{i}": f"{kind}_{i}" for kind in "xy" for i in range(len(phases))}
    return spice.deck("coupled oscillators", body, READOUT, measures, steps=500)
