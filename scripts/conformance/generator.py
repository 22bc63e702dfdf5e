"""Compose a circuit from a seed: a source, a chain of stages, measures, a spec, and perhaps noise and corners."""

import numpy as np
from scipy.integrate import ODEintWarning

from scripts.conformance import blocks
from scripts.conformance.circuit import Circuit, Measure
from scripts.conformance.reference import Reference

VARIANTS = 10  # seeds in a row that have one structure, and differ in their numbers

_LINEAR_MEASURES = ("final", "at", "average")
_MEASURES = (*_LINEAR_MEASURES, "rms", "highest", "crossing", "settling")


def _choose(form, options, turn=None):
    """Return one of the `options` at random, or the one whose `turn` it is, so that few structures use them all."""
    return options[form.integers(len(options)) if turn is None else turn % len(options)]


def _chain(draft, structure):
    """Add a source and its stages, and return the last output. Every third structure is noisy, and so linear."""
    form, turn, noisy = draft.form, structure // 3, structure % 3 == 2
    if noisy:
        stages = [_choose(form, blocks.NOISY_STAGES, turn), *[_choose(form, blocks.LINEAR_STAGES)] * form.integers(2)]
    else:
        stages = [_choose(form, blocks.STAGES, structure - turn)]
        for options in (blocks.DYNAMIC_STAGES, blocks.STAGES)[: 1 + (form.random() < 0.3)]:
            stages.insert(form.integers(len(stages) + 1), _choose(form, options))
    x = draft.signal("x", draft.add(_choose(form, blocks.TIMED_SOURCES if noisy else blocks.SOURCES)))
    for place, stage in enumerate(stages):
        draft.is_next_noisy = noisy and place == 0
        x = draft.signal("x", draft.add(stage, x))
    return x


def _compose(structure, values):
    """Return a circuit that has yet to get its levels and its limit."""
    form, noisy = np.random.default_rng(structure), structure % 3 == 2
    circuit = Circuit(
        span=float(f"{10 ** form.uniform(-10, 3):.3g}"),
        mismatch=0.0 if noisy else float(f"{10 ** form.uniform(-3, -1):.2g}"),
        corners={"typical": 1.0, "slow": round(form.uniform(1.1, 1.6), 2)} if form.random() < 0.4 else {},
    )
    draft = blocks.Draft(circuit, form, values)
    circuit.numbers["V"] = float(f"{10 ** values.uniform(-6, 3):.4g}")
    branch = _choose(form, blocks.NOISY_BRANCHES, structure // 6) if noisy and structure // 3 % 2 else None
    if branch is blocks.noise_peak:  # it takes many levels of refinement, and beside a stiff node those take minutes
        draft.shortest_tau = 0.02 * circuit.span
    output = _chain(draft, structure)
    measures = {"branch": draft.add(branch)} if branch else {}
    moment = draft.time("moment", 0.1, 0.9)
    for kind in form.choice(_LINEAR_MEASURES if noisy else _MEASURES, 2 if noisy else 3, replace=False).tolist():
        arguments = {"final": (), "at": (moment,), "crossing": ("level", "1"), "settling": ("goal", "band")}
        measures[f"its_{kind}"] = Measure(kind, output, arguments.get(kind, (moment, "T")))
    circuit.measures = measures | circuit.measures
    return circuit, output


def _complete(circuit, output, values):
    """Set the measures' levels and the limit from the right answers. Return whether the circuit does anything."""
    waveform, size = Reference(circuit).waveform(output), circuit.numbers["V"]
    swing, first = np.ptp(waveform), next(iter(circuit.measures))
    if not 1e-3 * size < swing < 1e3 * size:
        return False
    levels = {
        "level": waveform.min() + values.uniform(0.1, 0.97) * swing,
        "goal": waveform[-1] + 1e-4 * swing,
        "band": swing * 10 ** values.uniform(-2.5, -1),
    }
    used = {argument for measure in circuit.measures.values() for argument in measure.arguments}
    circuit.numbers |= {name: float(value) for name, value in levels.items() if name in used}
    if circuit.noisy:
        nominal = Reference(circuit)
        circuit.limit = float(nominal.distribution(first).ppf(values.uniform(0.6, 0.95)))
        return all(nominal.distribution(name).std() > 1e-6 * size for name in circuit.measures if name != "branch")
    # The limit is what a chip one deviation out measures, or clear of all chips where mismatch hardly moves that.
    nominal, outer = (Reference(circuit, np.exp(z * circuit.mismatch)).expected(first) for z in (0, 1))
    hardly_moves = abs(outer.values[0] - nominal.values[0]) < 1e-4 * outer.scale
    circuit.limit = float(outer.values[0] + hardly_moves * 0.01 * outer.scale)
    return bool(np.isfinite(circuit.limit) and outer.scale > 0)


def generate(seed):
    """Return a circuit. Its numbers are drawn again until its output moves and the reference can solve it."""
    for attempt in range(100):
        values = np.random.default_rng([seed, attempt, 1])
        circuit, output = _compose(seed // VARIANTS, values)
        try:
            if _complete(circuit, output, values):
                return circuit
        except (ODEintWarning, OverflowError):
            pass
    raise RuntimeError(f"The circuit of seed {seed} ({', '.join(circuit.blocks)}) never does anything.")
