"""A training step of a stiff circuit, against Diffrax's Kvaerno5 and CasADi's CVODES.

The circuit is examples/peak_detector.yaml. For more states, its hold node feeds an RC ladder, whose end is measured.
"""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np

from scripts.bench.measure import isolated, table
from scripts.bench.race import Race
from scripts.bench.speed import milliseconds, ratio

EXAMPLE = Path(__file__).parents[2] / "examples/peak_detector.yaml"
RELEASE = "e32f8fc"
BATCHES = {2: 128, 20: 128, 200: 16}
KVAERNO_CHIPS = {2: 64, 20: 64, 200: 1}  # on which it is timed; 8 of the largest take it minutes
ROUNDS = {2: 5, 20: 1, 200: 1}
SPAN, BREAKPOINTS, LEVELS = 5e-6, np.array([0, 100e-9, 150e-9, 350e-9, 400e-9, 5e-6]), np.array([0, 0, 2, 2, 0, 0])
HALF_RANGE = np.log(1e3) / 2  # of log R, which is the unit of the gradient


def rates(xp, source, x, resistance, saturation):
    """For any library `xp`, as the drifts of the first node, the hold node and the ladder."""
    diode = saturation * (xp.exp(xp.fmin((x[0] - x[1]) / 25.85e-3, 40)) - 1)
    sections = x.shape[0] - 2
    if not sections:
        return [((source - x[0]) / 100 - diode) / 50e-15, (diode - x[1] / resistance) / 10e-12]
    currents = (x[1:-1] - x[2:]) / (20e3 / sections)
    charging = [(currents[:-1] - currents[1:]) / (2e-12 / sections), currents[-1] / (2e-12 / sections)]
    return [((source - x[0]) / 100 - diode) / 50e-15, (diode - x[1] / resistance - currents[0]) / 10e-12, *charging]


def _trainer(states, **tolerances):
    import jax.numpy as jnp

    import shem
    from shem.train.trainer import Trainer

    shem.configure("float64")
    study = shem.load_study("circuit", file=str(EXAMPLE))
    system, task = study.system, study.task
    if states > 2:

        def drift(t, x, p, u):
            source = shem.pulse(t, 0, 2, 100e-9, 50e-9, 50e-9, 200e-9)
            return jnp.hstack(rates(jnp, source, x, p["R"], p["Is"]))

        system = shem.System(dict(system.parameters.mismatches), drift, np.zeros(states), SPAN)
        task = shem.Task(lambda y, p, u: (y[-1] - 0.5) ** 2)
    experiment = shem.MonteCarlo(system, task, shem.Solver("stiff", **tolerances))
    return Trainer(experiment, shem.Training(10_000, BATCHES[states], check_gradient=False), shem.Optimizer("adam", 0))


def reference(states):
    """The first batch's chips, and at a far tighter tolerance the loss and gradient of all and of Kvaerno5's share."""
    import jax

    from shem.engines.base import Rows

    trainer = _trainer(states, rtol=1e-9, atol=1e-11)
    experiment, batch = trainer.experiment, trainer.objective(trainer.space.raw, 0)
    programs = experiment.equations.programs
    conditions = programs.conditions(experiment.occasion("train"))
    p = jax.vmap(lambda n: programs.chip(experiment.initial, conditions, Rows(n), "train")[0])(
        np.arange(BATCHES[states])
    )
    count = KVAERNO_CHIPS[states]
    share = trainer.objective.autodiff(trainer.space.raw, 0, np.arange(count), np.full(count, 1 / count))
    exact = [batch.value, batch.gradient["R"][0]], [share.losses.mean(), share.gradient["R"][0]]
    return np.array([p["R"], p["Is"]]), *map(np.array, exact)


def error(found, exact):
    return float(abs(np.asarray(found) / exact - 1).max())


def _with_error(trainer, exact):
    batch = trainer.objective(trainer.space.raw, 0)
    return trainer.advance, error([batch.value, batch.gradient["R"][0]], exact)


def ours(states, exact):
    return _with_error(_trainer(states), exact)


def unpack_release(repository=EXAMPLE.parents[1]):
    """Return a folder with the first release's source, or None where Git or that commit is not at hand."""
    try:
        archive = subprocess.run(["git", "archive", RELEASE, "shem"], cwd=repository, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        print(f"\nThe commit {RELEASE} is not in this copy, so its row is left out. `git fetch --unshallow` gets it.")
        return None
    folder = Path(os.environ["SHEM_BENCH_SCRATCH"]) / RELEASE
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def released(folder, exact):
    """The whole training step of Shem's first release, which ran Kvaerno5 on both cores."""
    for name in [name for name in sys.modules if name.partition(".")[0] == "shem"]:
        del sys.modules[name]
    sys.path.insert(0, str(folder))
    os.environ["EQX_ON_ERROR"] = "nan"  # as its command did
    import shem
    from shem.train.trainer import Trainer

    assert Path(shem.__file__).is_relative_to(folder)
    shem.configure("float64")
    study = shem.load_study("circuit", file=str(EXAMPLE))
    experiment = shem.MonteCarlo(study.system, study.task, shem.Solver("stiff"))
    return _with_error(Trainer(experiment, shem.Training(10_000, BATCHES[2]), shem.Optimizer("adam", 0)), exact)


def kvaerno(states, chips, exact):
    """Forward mode, stepping onto the breakpoints, with a root finder that accepts a tiny correction.

    Its time is that for half the batch, as if a second core took the other half at no cost. Two at once deadlock in
    LAPACK.
    """
    import jax

    os.environ["EQX_ON_ERROR"] = "nan"  # its checks would call back into Python
    jax.config.update("jax_enable_x64", True)
    import diffrax
    import jax.numpy as jnp
    import optimistix

    class Chord(diffrax.VeryChord):
        def terminate(self, fn, y, args, options, state, tags):
            done, result = super().terminate(fn, y, args, options, state, tags)
            settled = state.diffsize < self.kappa
            return done | settled, optimistix.RESULTS.where(settled, optimistix.RESULTS.successful, result)

    def loss(resistance, saturation):
        def field(time, x, _):
            return SPAN * jnp.hstack(
                rates(jnp, jnp.interp(time * SPAN, BREAKPOINTS, LEVELS), x, resistance, saturation)
            )

        steps = diffrax.PIDController(1e-5, 1e-7, dtmax=1 / 16, norm=optimistix.max_norm)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Kvaerno5(root_finder=Chord(1e-5, 1e-7)),
            0.0,
            1.0,
            1e-3,
            jnp.zeros(states),
            stepsize_controller=diffrax.ClipStepSizeController(steps, jnp.asarray(BREAKPOINTS[1:] / SPAN)),
            adjoint=diffrax.ForwardMode(),
            max_steps=20_000,
            throw=False,
        )
        return (solution.ys[0, -1] - 0.5) ** 2

    both = jax.jit(jax.vmap(lambda r, s: jax.jvp(lambda r: loss(r, s), (r,), (r * HALF_RANGE,))))
    return lambda: jax.device_get(both(*chips)), error(np.mean(jax.device_get(both(*chips)), 1), exact)


def cvodes(states, chips, exact, wanted):
    """On both cores, restarted at each breakpoint, at the loosest tolerance that is as accurate as Shem."""
    import casadi

    def build(tolerance):
        x, time, p = casadi.SX.sym("x", states), casadi.SX.sym("t"), casadi.SX.sym("p", 5)
        field = p[4] * casadi.vertcat(*rates(casadi, p[2] + (p[3] - p[2]) * time, x, casadi.exp(p[0]), p[1]))
        options = {"reltol": tolerance, "abstol": tolerance / 100, "fsens_err_con": True, "max_num_steps": 100_000}
        segment = casadi.integrator("segment", "cvodes", {"x": x, "t": time, "p": p, "ode": field}, 0, 1, options)
        chip, state = casadi.MX.sym("chip", 2), casadi.MX.zeros(states)
        for first, last, duration in zip(LEVELS, LEVELS[1:], np.diff(BREAKPOINTS), strict=False):
            state = segment(x0=state, p=casadi.vertcat(chip, first, last, duration))["xf"]
        # The forward function gives the value too, so that each chip is integrated once with its sensitivity.
        loss = (state[-1] - 0.5) ** 2
        both = casadi.Function(
            "both", [chip], [casadi.vertcat(loss, casadi.jtimes(loss, chip, casadi.DM([HALF_RANGE, 0])))]
        )
        mapped = both.map(chips.shape[1], "thread", 2)
        return lambda: np.array(mapped(np.array([np.log(chips[0]), chips[1]]))).mean(1)

    for tolerance in 10.0 ** -np.arange(4, 10, 0.5):
        step = build(tolerance)
        if (found := error(step(), exact)) <= wanted:
            break
    return step, found


def _race(states):
    """The seconds of each runner in each round, and its error."""
    chips, exact, exact_share = isolated(reference, states)
    with Race() as race:
        errors = {"Shem": race.add("Shem", ours, states, exact)}
        if states == 2 and (folder := unpack_release()):
            errors["Kvaerno5 as released"] = race.add("Kvaerno5 as released", released, folder, exact)
        share = chips[:, : KVAERNO_CHIPS[states]]
        errors["Kvaerno5 alone"] = race.add("Kvaerno5 alone", kvaerno, states, share, exact_share)
        errors["CVODES"] = race.add("CVODES", cvodes, states, chips, exact, errors["Shem"])
        times = race.run(ROUNDS[states])
    times["Kvaerno5 alone"] *= BATCHES[states] / 2 / KVAERNO_CHIPS[states]
    return times, errors


def against_others():
    rows = []
    for states, batch in BATCHES.items():
        times, errors = _race(states)
        for name, own in times.items():
            against = "" if name == "Shem" else ratio(own, times["Shem"])
            rows.append([states, batch, name, milliseconds(own), against, f"{errors[name]:.0e}"])
    header = ["states", "batch", "solver", "step (ms)", "against Shem", "error"]
    table("A stiff training step. Each error is the larger relative one of the loss and its gradient.", header, rows)
