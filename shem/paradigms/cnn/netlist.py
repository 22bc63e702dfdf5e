"""The cellular nonlinear network as a behavioural netlist."""

from collections.abc import Mapping

import numpy as np

from shem.circuit.export import spice
from shem.files.stored import Arrays
from shem.paradigms.cnn.options import READOUT


def netlist(config: Mapping, design: Arrays, sources: Arrays, example: Arrays, fingerprints: Mapping) -> str:
    """Return the design as a netlist whose input is the example image."""
    image = np.asarray(example["image"])
    cells = {(i, j): f"{i}_{j}" for i, j in np.ndindex(image.shape)}
    body = spice.parameters({"A": design["A"].reshape(3, 3), "B": design["B"].reshape(3, 3), "z": design["z"].item()})
    body.append("* Cell ROW_COLUMN has the input u, the state x and the output y.")
    for (i, j), cell in cells.items():
        terms = [
            f"{{A_{m}_{n}}}*v(y_{other}) + {{B_{m}_{n}}}*v(u_{other})"
            for m, n in np.ndindex(3, 3)
            if (other := cells.get((1 + i - m, 1 + j - n)))
        ]
        body += [
            f"Vu_{cell} u_{cell} 0 {spice.number(image[i, j])}",
            *spice.integrator(f"x_{cell}", f"{{z}} - v(x_{cell}) + {' + '.join(terms)}"),
            f"By_{cell} y_{cell} 0 V=max(-1, min(1, v(x_{cell})))",
        ]
    measures = {f"y_{cell}": f"y_{cell}" for cell in cells.values()}
    return spice.deck("a cellular nonlinear network", body, READOUT, measures, steps=300)
