"""The two switchable stars as a netlist of capacitors and behavioural transconductors."""

from collections.abc import Mapping

import numpy as np

from shem.circuit.export import spice
from shem.files.stored import Arrays
from shem.paradigms.tln.options import PULSE_EDGE, PULSE_WIDTH, READOUT

_PHASE_ERROR = 0.005  # radians


def netlist(config: Mapping, design: Arrays, sources: Arrays, example: Arrays, fingerprints: Mapping) -> str:
    """Return the design as a netlist that answers the example challenge."""
    challenge, sections = np.ravel(example["challenge"]), len(design["L"])
    body = spice.parameters({name: design[name] for name in ("C", "L", "gc_t", "gc_s", "gl_t", "gl_s")})
    body += ["* The challenge: 1 connects a branch.", *spice.parameters({"bit": challenge})]
    body.append("* Nodes are STAR_BRANCH_SECTION. An inductor is a gyrated capacitor, so its current is a voltage.")
    for star in (1, 2):
        centre = f"centre{star}"
        drawn = " + ".join(f"{{bit_{branch}}}*v(i{star}_{branch}_0)" for branch in range(len(challenge)))
        body += spice.integrator(centre, f"-{{gc_s_0}}*({drawn})", "C_0")
        body.append(f"I{centre} 0 {centre} PULSE(0 1 0 {PULSE_EDGE} {PULSE_EDGE} {PULSE_WIDTH} {2 * READOUT})")
        for branch, i in np.ndindex(len(challenge), sections):
            line = f"{star}_{branch}"
            behind = f"v(v{line}_{i - 1})" if i else f"{{bit_{branch}}}*v({centre})"
            onward = f" - {{gc_s_{i + 1}}}*v(i{line}_{i + 1})" if i + 1 < sections else ""
            body += spice.integrator(f"i{line}_{i}", f"{{gl_t_{i}}}*{behind} - {{gl_s_{i}}}*v(v{line}_{i})", f"L_{i}")
            body += spice.integrator(f"v{line}_{i}", f"{{gc_t_{i}}}*v(i{line}_{i}){onward}", f"C_{i + 1}")
    steps = max(2000, _steps(design, int(challenge.sum())))
    return spice.deck("a switchable-star PUF", body, READOUT, {f"centre{n}": f"centre{n}" for n in (1, 2)}, steps=steps)


def _steps(design: Arrays, connected: int) -> int:
    """Return enough steps to keep the error of phase small.

    Lossless lines keep every such error, and the trapezoidal rule makes phase³ / (12 steps²) of it.
    """
    inward = design["gc_s"] * design["gl_t"] / design["C"][:-1] / design["L"]
    outward = design["gc_t"] * design["gl_s"] / design["C"][1:] / design["L"]
    phase = READOUT * np.sqrt(connected * inward[0] + 2 * (inward + outward).max())
    return int(np.sqrt(phase**3 / (12 * _PHASE_ERROR)))
