"""Small-signal measures of hard loops, and their gradients, against values that come from the loops' roots."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import shem
from shem import Measure
from shem.train.trainer import Trainer

STATES = 6


def pair(omega, q):
    return list(np.roots([1, omega / q, omega**2]))


class Loop(NamedTuple):
    """gain · Π(s - zero) / Π(s - pole), in rad/s. Conjugate roots are neighbours. `at` is a frequency of interest."""

    gain: float
    zeros: list
    poles: list
    at: float

    def scaled(self, k, w):
        """k H(s / w)"""
        gain = k * self.gain * w ** (len(self.poles) - len(self.zeros))
        return Loop(gain, [w * z for z in self.zeros], [w * p for p in self.poles], self.at)

    def matrices(self):
        """A cascade of sections: (A, b, c, d), with any spare states apart."""
        a, b, c, d, first, zeros = -np.eye(STATES), np.zeros(STATES), np.zeros(STATES), self.gain, 0, list(self.zeros)
        for start in range(0, len(self.poles), 2):
            poles = self.poles[start : start + 2]
            own, zeros, n = zeros[: len(poles)], zeros[len(poles) :], len(poles)
            top, bottom = np.pad(np.atleast_1d(np.poly(own)).real, (n - len(own), 0)), np.poly(poles).real
            a[first] = c
            a[first, first : first + n], b[first] = -bottom[1:], d
            if n == 2:
                a[first + 1, first : first + 2] = 1, 0
            c, d = c * top[0], d * top[0]
            c[first : first + n], first = (top - top[0] * bottom)[1:], first + n
        return a, b, c, d

    def level(self, omega):
        s = 1j * np.asarray(omega)[..., None]
        return math.log(abs(self.gain)) + np.log(abs(s - self.zeros)).sum(-1) - np.log(abs(s - self.poles)).sum(-1)

    def phase(self, omega):
        """Without the sign at 0 Hz. No factor 1 - s / root crosses the negative axis."""

        def of(roots):
            return sum(np.angle(1 - 1j * omega / root) if root else np.pi / 2 + 0 * omega for root in roots)

        return of(self.zeros) - of(self.poles)

    @property
    def sign(self):
        return np.sign(self.gain * np.prod([-root for root in self.zeros + self.poles if root]).real)

    @property
    def grid(self):
        offsets = np.geomspace(1e-2, 1e4, 200)
        near = [abs(r.imag + side * r.real * offsets) for r in self.zeros + self.poles if r.imag for side in (1, -1)]
        return np.unique(np.concatenate([np.geomspace(1e-9, 1e14, 5000), *near]))

    def roots(self, function, falling=False):
        grid = self.grid
        signs = np.sign(function(grid))
        changes = np.flatnonzero(np.diff(signs) < 0 if falling else signs[:-1] * signs[1:] < 0)
        return [brentq(function, grid[i], grid[i + 1], xtol=1e-30, rtol=1e-14) for i in changes]

    def gain_margin(self):
        closed = np.roots(np.polyadd(np.poly(self.poles), self.sign * self.gain * np.poly(self.zeros)))
        lines = (-1, 1, -3) if (stable := closed.real.max() < 0) else (-1,)
        levels = [self.level(at) for line in lines for at in self.roots(lambda x, n=line: self.phase(x) - n * np.pi)]
        if len(self.zeros) == len(self.poles) and self.sign * self.gain < 0:
            levels.append(math.log(abs(self.gain)))
        return (1 if stable else -1) * min([300, *(abs(level) * 20 / math.log(10) for level in levels)])

    def band(self):
        """For a loop whose `at` lies near a peak with a band of its own."""
        grid = self.grid[abs(np.log(self.grid / self.at)) < 0.5]
        top = np.argmax(self.level(grid))
        low, width = grid[top - 1], grid[top + 1] - grid[top - 1]
        peak = minimize_scalar(lambda x: -self.level(low + x * width), bounds=(0, 1), options={"xatol": 1e-9})
        edges = np.array(self.roots(lambda x: self.level(x) + peak.fun + math.log(2) / 2))
        return edges[edges > low + peak.x * width].min() - edges[edges < low + peak.x * width].max(initial=0)

    def measures(self, with_band):
        order = self.zeros.count(0) - self.poles.count(0)
        unity = min(self.roots(lambda x: self.level(x) - 1e-13, falling=True), key=self.phase, default=math.nan)
        corners = [] if order else self.roots(lambda x: self.level(x) - self.level(1e-12) + math.log(2) / 2)
        return {
            "gain": math.exp(self.level(self.at)),
            "unwrapped": math.degrees(self.phase(self.at)) + (self.sign < 0) * (-180 if order > 0 else 180),
            "unity": unity / (2 * math.pi),
            "phase_margin": 180 + math.degrees(self.phase(unity)),
            "gain_margin": self.gain_margin(),
            "corner": min(corners, default=math.nan) / (2 * math.pi),
        } | ({"band": self.band() / (2 * math.pi)} if with_band else {})


LOOPS = {
    "three poles": Loop(1e3 * 1e1 * 1e4 * 5e4, [], [-1e1, -1e4, -5e4], 1e5),
    "unstable, inverting": Loop(-1e5 * 1e1 * 1e4 * 5e4, [], [-1e1, -1e4, -5e4], 1e5),
    "six equal poles": Loop(300e18, [], [-1e3] * 6, 3e4),
    "one pole": Loop(1e6, [], [-3.0], 10),
    "too little gain": Loop(0.5e6, [], [-1e3, -1e3], 10),
    "nine decades": Loop(1e6 * 1e-1 * 2e5 * 1e8, [], [-1e-1, -2e5, -1e8], 1e7),
    "conditionally stable": Loop(4e3 * 1e5 * 3e5, [-1e3, -1e3], [-10.0, -10.0, -10.0, -1e5, -3e5], 100),
    "conditionally unstable": Loop(2e2 * 1e5 * 3e5, [-1e3, -1e3], [-10.0, -10.0, -10.0, -1e5, -3e5], 100),
    "three integrators": Loop(4e3 * 1e5, [-1e3, -1e3], [0, 0, 0, -1e5], 100),
    "phase-locked loop": Loop(1e4 * 4e4, [-2.5e3], [0, 0, -4e4], 100),
    "resonance past unity": Loop(1e3 * 1e10, [], [*pair(1e5, 2000), -10.0], 1.0001e5),
    "narrow doublet": Loop(2e3 * 1e5, pair(1.002e4, 3000), [*pair(1e4, 3000), -10.0, -1e5], 1.001e4),
    "right-half-plane zero": Loop(-0.25, [4e4], [-10.0], 1e6),
    "band-pass": Loop(5 * 1e4 / 40, [0], pair(1e4, 40), 1.03e4),
    "wide band-pass": Loop(-30e6, [0], [-1e2, -1e6], 1e4),
    "high-pass": Loop(2e6, [0, 0], [*pair(1e3, 0.8), -1e6], 30),
    "notch": Loop(3e6, pair(1e3, 1e5), [*pair(1e3, 500), -1e6], 1.5e3),
    "all-pass": Loop(1e3, [-root for root in pair(2e3, 30)], [*pair(2e3, 30), -10.0], 3e3),
}
BANDS = ("band-pass", "wide band-pass")


def out(t, x, p, u):
    return (p["c"] * x).sum() + p["d"] * p["k"] * p["u"]


def experiment_of(loops):
    """Each loop is a corner of one linear system. The trainables scale its gain and its frequencies."""
    corners = {
        name: dict(zip("Abcd", loop.matrices(), strict=True)) | {"f": loop.at / (2 * math.pi)}
        for name, loop in loops.items()
    }
    parameters = {name: np.array(value) for name, value in next(iter(corners.values())).items()}
    parameters |= {"u": np.array(0.0)} | {name: shem.AnalogTrainable(1.0, (0.5, 2)) for name in "kw"}

    def drift(t, x, p, u):
        return p["w"] * ((p["A"] * x).sum(1) + p["b"] * p["k"] * p["u"])

    measures = {
        "gain": Measure.gain(out, "u", lambda p, u: p["f"]),
        "unwrapped": Measure.unwrapped_phase(out, "u", lambda p, u: p["f"]),
        "unity": Measure.unity_gain_frequency(out, "u"),
        "phase_margin": Measure.phase_margin(out, "u"),
        "gain_margin": Measure.gain_margin(out, "u"),
        "corner": Measure.bandwidth(out, "u"),
        "band": Measure.bandwidth(out, "u", lambda p, u: p["f"]),
    }
    task = shem.Task(measures=measures, specs=dict.fromkeys(measures, shem.Spec(min=1)), corners=corners)
    return shem.MonteCarlo(
        shem.System(parameters, drift, jnp.zeros(STATES), 1e-5), task, shem.Solver("euler", 1), "forward"
    )


def random_loops(count):
    generator, loops = np.random.default_rng(0), {}

    def roots(pairs):
        sizes = 10 ** generator.uniform(1, 6, (pairs, 2))
        rings = generator.random(pairs) < 0.5
        qualities = 10 ** generator.uniform(0, 3, pairs)
        return [
            r
            for size, q, ring in zip(sizes, qualities, rings, strict=True)
            for r in (pair(size[0], q) if ring else -size)
        ]

    for number in range(count):
        shape = Loop(1.0, roots(generator.integers(3)), roots(3), 10 ** generator.uniform(1, 6))
        gain = generator.choice([-1, 1]) * 10 ** generator.uniform(0.1, 4) / math.exp(shape.level(0))
        loops[f"random {number}"] = shape._replace(gain=gain)
    return loops


def wrong(found, loops, rel):
    right = {(name, key): value for name, loop in loops.items() for key, value in loop.measures(name in BANDS).items()}
    ours = {(name, key): found[key][list(loops).index(name), 0] for name, key in right}
    floors = {"unwrapped": 100 * rel, "phase_margin": 100 * rel, "gain_margin": 10 * rel}
    return {
        each: (ours[each], value)
        for each, value in right.items()
        if ours[each] != pytest.approx(value, rel=rel, abs=floors.get(each[1], 0), nan_ok=True)
    }


def test_measures_and_gradients_of_hard_loops():
    loops = LOOPS | {"growing": Loop(1e6, [], [100.0, -1e3], 10)} | random_loops(40)
    trainer = Trainer(experiment_of(loops), shem.Training(batch_size=1), shem.Optimizer())
    sheet, pull_back = trainer.objective.autodiff.linearised(trainer.space.raw, 0, np.arange(1))
    reach = abs(float(trainer.space.trainables["k"].reach(1.0)))

    def gradient_of(name, key):
        weights = (np.array(list(loops)) == name).astype(float)[:, None]
        return [each.item() / reach for each in map(pull_back({key: weights}).get, "kw")]

    found = wrong(sheet.measures, loops, 1e-6)
    assert {each: pair for each, pair in found.items() if each[0] != "growing"} == {}
    for name, loop in LOOPS.items():
        changes = [
            [loop.scaled(*(1 + side * 1e-7 * axis)).measures(name in BANDS) for side in (1, -1)] for axis in np.eye(2)
        ]
        for key, value in changes[0][0].items():
            if math.isfinite(value):
                right = [(up[key] - down[key]) / 2e-7 for up, down in changes]
                assert gradient_of(name, key) == pytest.approx(right, rel=1e-3, abs=1e-4 * abs(value)), (name, key)

    # What is missing still says which way it lies: towards more gain, or a pole that grows more slowly.
    assert np.isnan([values[list(loops).index("growing")] for values in sheet.measures.values()]).all()
    assert gradient_of("growing", "gain") == pytest.approx([0, -1e-3], rel=1e-2, abs=1e-9)
    assert gradient_of("too little gain", "unity") == pytest.approx([1, 0], abs=1e-6)
    assert gradient_of("too little gain", "phase_margin") == pytest.approx([90, 0], abs=1e-6)


def on_netlist(circuit, folder, loop):
    """The loop as capacitors and controlled sources."""
    a, b, c, d = loop.matrices()
    lines = ["* a loop", "Vin in 0 0", "Rout out 0 1", f"Gd 0 out in 0 {float(d)!r}"]
    for row in range(len(loop.poles)):
        lines += [f"C{row} x{row} 0 1", f"Gb{row} 0 x{row} in 0 {b[row]:.17g}", f"Gc{row} 0 out x{row} 0 {c[row]:.17g}"]
        lines += [f"Ga{row}{column} 0 x{row} x{column} 0 {a[row, column]:.17g}" for column in np.flatnonzero(a[row])]
    (folder / "loop.cir").write_text("\n".join([*lines, ".end", ""]))
    return circuit(
        f"""
        netlist: loop.cir
        measures:
          gain: gain(v(out), Vin, {loop.at / (2 * math.pi)})
          unwrapped: unwrapped_phase(v(out), Vin, {loop.at / (2 * math.pi)})
          unity: unity_gain_frequency(v(out), Vin)
          phase_margin: phase_margin(v(out), Vin)
          gain_margin: gain_margin(v(out), Vin)
          corner: bandwidth(v(out), Vin)
          band: bandwidth(v(out), Vin, {loop.at / (2 * math.pi)})
        specs: {{gain: {{min: 0}}}}
    """,
        flaws=shem.Flaws(mismatch=None),
    )


@pytest.mark.ngspice
def test_hard_loops_as_netlists(circuit, tmp_path):
    found = {}
    for name, loop in (LOOPS | random_loops(10)).items():
        if 0 not in loop.poles:  # SPICE has no operating point for a pure integrator
            found |= wrong(on_netlist(circuit, tmp_path, loop).test(samples=1).sheet.measures, {name: loop}, 2e-4)
    assert found == {}


@pytest.mark.ngspice
@pytest.mark.parametrize("poles", [[100.0, -1e6], [*pair(1e7, -20), -10.0], [*pair(1e3, -2000)]], ids=str)
def test_a_netlist_whose_response_grows_is_unstable(circuit, tmp_path, poles):
    with pytest.warns(shem.ShemWarning, match="1 of 1 samples are unstable"):
        score = on_netlist(circuit, tmp_path, Loop(1e9, [1e9], poles, 10)).test(samples=1)
    assert np.isnan(list(score.sheet.measures.values())).all()


@pytest.mark.ngspice
def test_margins_of_three_equal_poles_with_and_without_a_bias_loop(circuit, tmp_path):
    """Through its output resistance, the loop at DC gives the response another sign at 0 Hz."""
    (tmp_path / "amplifier.cir").write_text(
        "* three poles\n.param gain=1000 L=1 C=1\nVin in 0 0\nCloop in minus {C}\nLloop out minus {L}\n"
        "E1 a 0 0 minus {gain}\nR1 a b 1k\nC1 b 0 1n\nE2 c 0 b 0 1\nR2 c d 1k\nC2 d 0 1n\n"
        "E3 e 0 d 0 1\nR3 e out 1k\nC3 out 0 1n\n.end\n"
    )
    cases = [
        (gain, *loop) for gain in (4, 1000) for loop in [(1e3, 1), (1e6, 1), *((10.0**n, 1e3) for n in range(8, 15))]
    ]
    corners = ", ".join(f"c{n}: {{gain: {gain}, L: {L}, C: {C}}}" for n, (gain, L, C) in enumerate(cases))
    text = f"""
        netlist: amplifier.cir
        measures:
          pm: phase_margin(v(out), Vin)
          gm: gain_margin(v(out), Vin)
          followed: unwrapped_phase(v(out), Vin, unity_gain_frequency(v(out), Vin))
        specs: {{pm: {{min: 60}}}}
        corners: {{{corners}}}
    """
    found = circuit(text, flaws=shem.Flaws(mismatch=None)).test(samples=1).sheet.measures
    gains = np.array(cases)[:, :1]
    right = 180 - 3 * np.degrees(np.arctan(np.sqrt(gains ** (2 / 3) - 1)))  # -72.8 for a gain of 1000
    np.testing.assert_allclose(found["pm"], right, atol=0.01)
    np.testing.assert_allclose(found["gm"], 20 * np.log10(8 / gains), atol=0.01)
    np.testing.assert_allclose((found["followed"] - right + 180) % 360, 180, atol=0.01)
