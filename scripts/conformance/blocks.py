"""The parts of circuits. Each adds itself to a draft, and returns its output, of about the size V."""

import math

from scripts.conformance.circuit import Above, Balance, Event, Measure, Pulse, State


class Draft:
    """A circuit in the making. The generator `form` decides its structure, and `values` its numbers."""

    def __init__(self, circuit, form, values):
        self.circuit, self.form, self.values = circuit, form, values
        self.is_next_noisy = False
        self.shortest_tau = 0.0

    def name(self, stem):
        return f"{stem}{len(self.circuit.blocks)}"

    def add(self, block, *inputs):
        self.circuit.blocks.append(block.__name__)
        return block(self, *inputs)

    def number(self, stem, low, high, unit=1.0):
        """Add a number that is drawn evenly in its logarithm, from `low` to `high` times the `unit`."""
        value = unit * math.exp(self.values.uniform(math.log(low), math.log(high)))
        self.circuit.numbers[name := self.name(stem)] = float(f"{value:.8g}")
        return name

    def time(self, stem, low, high, of=None):
        """Add a time, as a share of the run or else `of` another time."""
        return self.number(stem, low, high, self.circuit.numbers[of] if of else self.circuit.span)

    def tau(self, low, high, of=None):
        """Add a time constant, and return it as mismatch and the corner move it."""
        name, numbers = self.time("tau", low, high, of), self.circuit.numbers
        numbers[name] = max(numbers[name], self.shortest_tau)
        return f"{name} * k * m"

    def period(self, fewest, most):
        """Add the period of something that repeats so often in the run."""
        name = self.time("period", 1 / most, 1 / fewest)
        self.circuit.periods.append(self.circuit.numbers[name])
        return name

    def signal(self, stem, definition):
        self.circuit.signals[name := self.name(stem)] = definition
        return name

    def state(self, stem, drift, size="V", initial="0", noise=None):
        self.circuit.states[name := self.name(stem)] = State(drift, size, initial, noise)
        return name

    def node(self, rate, noise=None):
        """Add a node, as a voltage or a charge, perhaps on a bias. `{v}` in its `rate` is its own signal."""
        capacitance = self.number("C", 1e-15, 1e-6) if self.form.random() < 0.5 else "1"
        bias = self.number("bias", 1, 1e4, self.circuit.numbers["V"]) if self.form.random() < 0.4 else "0"
        v = self.signal("v", f"{self.name('q')} / {capacitance} - {bias}")
        noise = f"{capacitance} * {noise}" if noise else None
        self.state("q", f"{capacitance} * ({rate.format(v=v)})", f"{capacitance} * V", f"{capacitance} * {bias}", noise)
        return v

    def deviation(self):
        return self.number("sigma", 1e-4, 0.1, self.circuit.numbers["V"])

    def thermal(self, tau):
        """Return the noise that gives a node of this time constant a drawn deviation, if this block is a noisy one."""
        return f"{self.deviation()} * sqrt(2 / ({tau}))" if self.is_next_noisy else None

    def clock(self, shortest=1e-3):
        """Add a hard-edged clock, and return it with the name of its pulses' width."""
        period = self.period(1.2, 20)
        width = self.time("width", shortest, 0.7, period)
        return self.signal("clock", Pulse(self.time("delay", 0.05, 0.3, period), "0", width, period)), width


def step(draft):
    edge = Pulse(draft.time("delay", 0.01, 0.5), draft.time("edge", 1e-6, 0.1), "10 * T")
    return f"V * m * {draft.signal('edge_', edge)}"


def pulse_train(draft):
    return f"V * m * {draft.clock()[0]}"


def sine(draft):
    return f"V * m * sin(2 * pi * t / {draft.period(1, 60)} + {draft.number('phase', 0.1, 6)})"


def burst(draft):
    centre, width = draft.time("centre", 0.2, 0.7), draft.time("width", 1e-4, 0.03)
    numbers = draft.circuit.numbers
    draft.circuit.landmarks += [numbers[centre] + each * numbers[width] for each in (-6, 0, 6)]
    return f"V * m * exp(-((t - {centre}) / {width})**2)"


def _with_frequency(draft, signal, period):
    if draft.form.random() < 0.5:
        draft.circuit.measures["f"] = Measure("frequency", signal, law=f"1 / ({period} * k * m)")
    return signal


def phase_oscillator(draft):
    period = draft.period(10, 150)
    return _with_frequency(draft, f"V * sin({draft.state('phi', f'2 * pi / ({period} * k * m)', '1')})", period)


def relaxation_oscillator(draft):
    period, way = draft.period(10, 25), draft.state("way", "0", "1", initial="1")
    ramp = draft.state("ramp", f"4 * V * {way} / ({period} * k * m)")
    draft.circuit.events[draft.name("top")] = Event({way: "-1"}, when=f"{ramp} - V")
    draft.circuit.events[draft.name("bottom")] = Event({way: "1"}, when=f"-V - {ramp}")
    return _with_frequency(draft, ramp, period)


def low_pass(draft, x):
    tau = draft.tau(1e-7, 0.3)
    return draft.node(f"({x} - {{v}}) / ({tau})", draft.thermal(tau))


def resonator(draft, x):
    omega, quality = f"2 * pi / ({draft.period(2, 100)} * k * m)", draft.number("Q", 0.5, 300)
    v, flux = draft.node(f"{omega} * {draft.name('flux')}"), draft.name("flux")
    noise = draft.thermal(f"{quality} / ({omega})")
    draft.state("flux", f"{omega} * ({x} - {v} - {flux} / {quality})", noise=noise)
    return v


def track_and_hold(draft, x):
    clock, width = draft.clock()
    tau = draft.tau(1e-4, 1, width)
    noise = draft.thermal(tau)
    return draft.node(f"{clock} * ({x} - {{v}}) / ({tau})", noise and f"{clock} * {noise}")


def switched_capacitor(draft, x):
    period, held = draft.period(3, 30), draft.state("held", "0")
    moved = {held: f"{held} + {draft.number('share', 0.05, 1)} * m * ({x} - {held})"}
    draft.circuit.events[draft.name("tick")] = Event(moved, start=draft.time("from", 0.1, 1, period), every=period)
    return held


def divider(draft, x):
    top, ratio, node = draft.number("R", 1, 1e9), draft.number("ratio", 0.1, 10), draft.name("tap")
    currents = f"({x} - {node}) / {top} - {node} / ({top} * {ratio} * k)"
    return draft.signal("tap", Balance(currents, f"{x} / (1 + 1 / ({ratio} * k))"))


def diode_clamp(draft, x):
    thermal = draft.number("Vt", 0.01, 0.1, draft.circuit.numbers["V"])
    leak, resistance, node = draft.number("leak", 1e-9, 1e-2), draft.number("R", 10, 1e7), draft.name("anode")
    currents = f"({x} - {node} - {leak} * {thermal} * (exp({node} / {thermal}) - 1)) / {resistance}"
    solution = f"{x} + {thermal} * ({leak} - wrightomega(log({leak}) + {leak} + {x} / {thermal}))"
    return draft.signal("anode", Balance(currents, solution))


def peak_detector(draft, x):
    thermal = draft.number("Vt", 0.02, 0.1, draft.circuit.numbers["V"])
    charging, droop = draft.time("charging", 1e-6, 1e-2), draft.time("droop", 0.05, 10)
    diode = f"{thermal} * log(1 + exp(min(({x} - {{v}}) / {thermal} - 4, 300)))"
    return draft.node(f"{diode} / {charging} - {{v}} / ({droop} * k * m)")


def slewing_amplifier(draft, x):
    linear = draft.number("linear", 1e-4, 0.5, draft.circuit.numbers["V"])
    return draft.node(f"V / ({draft.time('slew', 1e-4, 0.2)} * k * m) * tanh(({x} - {{v}}) / {linear})")


def comparator(draft, x):
    decision = draft.signal("high", Above(f"{x} - {draft.number('threshold', 0.02, 0.9, draft.circuit.numbers['V'])}"))
    return draft.node(f"(V * {decision} - {{v}}) / ({draft.tau(1e-6, 0.1)})")


def integrate_and_fire(draft, x):
    period, membrane = draft.period(2, 15), draft.name("membrane")
    draft.state("membrane", f"(2 * V + V * tanh({x} / V) - {membrane} / 2) / (2 * {period} * k * m)")
    draft.circuit.events[draft.name("spike")] = Event({membrane: "0"}, when=f"{membrane} - V")
    return membrane


def latch(draft, x):
    clock, width = draft.clock(shortest=0.02)
    tau, seed = draft.tau(1e-4, 0.1, width), draft.number("seed", 1e-5, 0.03)
    reset, regenerate = f"{seed} * V * (1.5 + tanh({x} / V)) - {{v}}", "V * tanh(4 * {v} / V) - {v}"
    return draft.node(f"((1 - {clock}) * ({reset}) + {clock} * ({regenerate})) / ({tau})")


def crowbar(draft, x):
    """A current that flows only while its input passes through a narrow range."""
    middle = draft.number("middle", 0.05, 0.7, draft.circuit.numbers["V"])
    width = draft.number("range", 1e-2, 0.3, draft.circuit.numbers[middle])
    for stem, side in (("below", -1), ("at", 0), ("above", 1)):
        draft.signal(stem, Above(f"{x} - {middle} - {side} * {width}", hidden=True))
    return f"V * max(1 - (({x} - {middle}) / {width})**2, 0)**2"


def noisy_timer(draft):
    """The first passage of a ramp with noise has the inverse Gaussian distribution."""
    wait, jitter = f"{draft.time('wait', 1e-3, 0.25)} * k", draft.number("jitter", 1e-3, 0.15)
    ramp = draft.state("timer", f"V / ({wait})", noise=f"V * {jitter} / sqrt({wait})")
    return Measure("crossing", ramp, ("V", "1"), law=f"invgauss({jitter}**2, scale={wait} / {jitter}**2)")


def noise_peak(draft):
    tau, sigma = f"{draft.time('tau', 3e-3, 0.3)} * k", draft.deviation()
    v = draft.node(f"-{{v}} / ({tau})", f"{sigma} * sqrt(2 / ({tau}))")
    return Measure("highest", v, law=f"peak_of_filtered_noise(T / ({tau}), {sigma})")


def noisy_gain(draft):
    """Noise in proportion to the state, read as Itô's, gives a lognormal distribution."""
    decay, spread, name = draft.number("decay", 0.1, 5), draft.number("spread", 0.01, 0.5), draft.name("gained")
    draft.state("gained", f"-{decay} * k * {name} / T", initial="V", noise=f"{spread} * {name} / sqrt(T)")
    return Measure("final", name, law=f"lognorm({spread}, scale=V * exp(-{decay} * k - {spread}**2 / 2))")


TIMED_SOURCES = (step, pulse_train, sine, burst)
SOURCES = (*TIMED_SOURCES, phase_oscillator, relaxation_oscillator)
NOISY_STAGES = (low_pass, resonator, track_and_hold)
LINEAR_STAGES = (*NOISY_STAGES, switched_capacitor, divider)
DYNAMIC_STAGES = (
    *NOISY_STAGES,
    switched_capacitor,
    peak_detector,
    slewing_amplifier,
    comparator,
    integrate_and_fire,
    latch,
)
STAGES = (*DYNAMIC_STAGES, divider, diode_clamp, crowbar)
NOISY_BRANCHES = (noisy_timer, noise_peak, noisy_gain)
