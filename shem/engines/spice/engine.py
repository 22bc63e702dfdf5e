"""The engine for a `NetlistSystem`: JAX draws each chip's values, and a SPICE program simulates it."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property

import numpy as np

from shem import notices
from shem.engines import runtime
from shem.engines.base import Engine, Occasion, Outcome, Results, Rows
from shem.engines.solver import Solver
from shem.engines.spice import checks
from shem.engines.spice.backend import BACKEND
from shem.engines.spice.chips import ChipBatch, ChipSampler, across_hosts, blocks, repeated
from shem.engines.spice.decks import Decks
from shem.engines.spice.measuring.evaluation import Measured, measured
from shem.engines.spice.measuring.simulation import ChipSimulation
from shem.engines.spice.measuring.waveform import Surrogate
from shem.engines.spice.netlist.deck import NEXT_DRAW
from shem.engines.spice.netlist.probes import sources_for
from shem.engines.spice.pool import Job, Pool, Reading
from shem.engines.spice.simulator import Failure, Simulator
from shem.engines.spice.system import NetlistSystem
from shem.errors import ShemError
from shem.measures.measure import Measure
from shem.model.flaws import Flaws
from shem.model.parameters.named import Design
from shem.model.parameters.space import Space
from shem.model.task import LOSS, Task

SOURCE = "netlist"  # the name of its own random functions, as a source of mismatch
_COMPARED, _TIMED = 256, 8  # how many of the first chips are compared with each other, and timed


class _SpiceSolver(Solver):
    """A `Solver` that only carries the SPICE program's name into the stored run."""

    def __post_init__(self) -> None:
        pass  # its name is none of the integration methods


class SpiceEngine(Engine):
    """Simulates a netlist's chips on a pool of workers. Rows that are the same chip are simulated once."""

    tolerated = 0.5

    def __init__(
        self, system: NetlistSystem, task: Task, solver: Solver, gradient: str, flaws: Flaws, chunk: int | None
    ) -> None:
        checks.check_settings(BACKEND.name, task, solver)
        self.gradient(gradient)
        self.system, self.task, self.parameters = system, task, system.parameters
        self.pool = Pool(BACKEND, runtime.workers(), system.timeout)
        self._sampler = ChipSampler(system.parameters, task, flaws.mismatch is not None)
        self._functions = {**task.measures, **({} if task.loss is None else {LOSS: task.loss})}
        stimuli = {each.stimulus for each in task.measures.values() if isinstance(each, Measure) and each.stimulus}
        self._driven = {name: sources_for(name, system.bench.netlist) for name in stimuli}
        self._probes = dict(system.probes)
        self._failures: dict[int, tuple[Job, Failure]] = {}  # the first of each Fault
        self._examined = self._warned_of_draws = False
        self._netlists = [system.bench.netlist, *map(system.bench.at, system.corners.values())]
        self._unrepeatable = bool(flaws.noise) and "trnoise" in system.bench.netlist.randomness.sources
        checks.warn_of_sources(BACKEND.name, system.bench.netlist, flaws)

    @cached_property
    def _nominal(self) -> ChipBatch:
        """The nominal chip of the starting design, which shows the names and shapes of the inputs."""
        design, count = Space(self.parameters.trainables).initial, np.zeros(1, np.int32)
        rows = Rows(count, count if self.task.corners else None)
        return self._sampler.nominal(design, rows)

    @cached_property
    def _settable(self) -> dict[str, str]:
        """The parameters and inputs that set a value of the netlist, by that value's name."""
        return self.system.set_by(self._nominal.named)

    @cached_property
    def _decks(self) -> Decks:
        for name in self._settable.values():
            if self._nominal.named[name].ndim != 1:
                raise ShemError(f"'{name}' sets a value of the netlist, so it must be one number.")
        return Decks(self.system, list(self.task.corners), list(self._settable))

    def sources(self, names: Iterable[str] | None = None) -> Mapping[str, str]:
        names = None if names is None else list(names)
        draws = any(netlist.randomness.draws for netlist in self._netlists) and (names is None or SOURCE in names)
        return {**self.parameters.sources(names), **({SOURCE: SOURCE} if draws else {})}

    def solver_for(self, design: Design | None) -> Solver:
        return _SpiceSolver(BACKEND.name)

    def gradient(self, asked: str) -> str:
        if asked not in ("auto", "perturbation"):
            raise ShemError(
                f"gradient={asked} needs derivatives, which {BACKEND.name} does not give. Choose gradient=perturbation."
            )
        return "perturbation"

    def remedy(self, status: np.ndarray | None) -> str:
        return checks.explain_failure(self.pool, self._failures, status, list(self._settable.values()))

    @property
    def versions(self) -> Mapping[str, str]:
        return {BACKEND.name: self.pool.version}

    @property
    def refines(self) -> bool:
        """True unless the netlist has transient noise, which no seed repeats."""
        return not self._unrepeatable

    def close(self) -> None:
        self.pool.close()

    def _jobs(self, batch: ChipBatch, flaws: Flaws) -> list[Job]:
        spread = (flaws.mismatch or 0.0) if flaws.sources is None or SOURCE in flaws.sources else 0.0
        at_corners = {corner: self._decks.at(corner, spread) for corner in np.unique(batch.corners).tolist()}
        values = np.array([batch.named[name] for name in self._settable.values()], float).T.reshape(
            len(batch.seeds), -1
        )
        jobs = []
        for row, (corner, seed) in enumerate(zip(batch.corners.tolist(), batch.seeds.tolist(), strict=True)):
            deck, corner_values = at_corners[corner]
            randomness = deck.netlist.randomness
            noisy = bool(flaws.noise) and "trnoise" in randomness.sources
            random = (spread and randomness.draws) or noisy or "trrandom" in randomness.sources
            jobs.append(Job(deck, values[row].tolist() + corner_values, seed if random else 1, batch.row(row), noisy))
        return jobs

    def _chip(self, worker: Simulator, job: Job) -> ChipSimulation:
        return ChipSimulation(worker, self._probes, job.noisy)  # type: ignore[arg-type]

    def _simulate_jobs(
        self, read: Callable[[ChipSimulation, Job], Reading], jobs: list[Job]
    ) -> list[Reading | Failure]:
        """Return what `read` makes of each chip, or its Failure."""

        def on_worker(worker: Simulator, job: Job) -> tuple[Reading, float | None]:
            return read(self._chip(worker, job), job), worker.results.get(NEXT_DRAW)

        found, next_draws = list[Reading | Failure](), dict[int, float]()
        for job, result in zip(jobs, self.pool.map(on_worker, jobs), strict=True):
            if isinstance(result, Failure):
                found.append(result)
                self._failures.setdefault(result.fault, (job, result))
                continue
            reading, next_draw = result
            found.append(reading)
            uneven = next_draw is not None and next_draws.setdefault(job.seed, next_draw) != next_draw
            if uneven and not self._warned_of_draws:
                notices.warn(checks.UNEVEN_DRAWS)
                self._warned_of_draws = True
        return found

    def _measure(self, chip: ChipSimulation, job: Job) -> Measured:
        p, u = job.context
        return measured(chip, self._functions, p, u, self._driven)

    def _distinct(self, batch: ChipBatch, flaws: Flaws) -> tuple[list[tuple], dict[tuple, Job]]:
        """Return a key for each row, which is equal for equal chips, and a job for each key."""
        jobs = self._jobs(batch, flaws)
        keys = [(job.deck, job.seed, *job.values, batch.fingerprint(row)) for row, job in enumerate(jobs)]
        return keys, dict(zip(keys, jobs, strict=True))

    def _examine(self, design: Design, occasion: Occasion) -> None:
        """Try a few chips before many are simulated: whether any finishes, and whether any two differ."""
        first = list(self._distinct(self._sampler.first(design, occasion, _COMPARED), occasion.flaws)[1].values())
        if not self.pool.any_finishes(lambda worker, job: self._measure(self._chip(worker, job), job), first[:_TIMED]):
            path = self.system.bench.netlist.path
            raise ShemError(f"The first chips of {path} failed. {checks.explain_timeout(self.pool)}")
        corners = np.arange(len(self._decks.netlists), dtype=np.int32)
        batch = self._sampler.nominal(design, Rows(np.zeros_like(corners), corners if self.task.corners else None))
        jobs = self._jobs(batch, occasion.flaws)

        def summary(chip: ChipSimulation, job: Job) -> checks.Summary:
            found = self._measure(chip, job).values + [chip.results.get(each.name, 0) for each in job.deck.meas]
            found += [values.sum() for plot in chip.plots.values() for values in plot.vectors.values()]
            return checks.Summary(np.array(found, float).tobytes(), chip.worker.output)

        varies = len(first) > 1 or bool(self.sources()) or not self.task.specs or not occasion.flaws.mismatch
        random = bool(occasion.flaws.mismatch) and SOURCE in self.sources(occasion.flaws.sources)
        checks.examine(lambda jobs: self._simulate_jobs(summary, jobs), jobs, self.pool, random, varies)
        self._examined = True

    def _table(self, designs: Design, occasion: Occasion, rows: Rows) -> np.ndarray:
        """Return a line for each row: its status, the functions' values, their surrogates, and their cautions."""
        keys, unique = self._distinct(self._sampler.sample(designs, occasion, rows), occasion.flaws)
        count = len(self._functions)
        jobs = [job._replace(refinement=occasion.refinement) for job in unique.values()]
        lines = {}
        for key, found in zip(unique, self._simulate_jobs(self._measure, jobs), strict=True):
            if isinstance(found, Failure):
                lines[key] = [found.fault, *[math.nan] * (2 * count), *[0] * count]
            else:
                present = [math.nan if isinstance(each, Surrogate) else each for each in found.values]
                lines[key] = [0, *present, *found.values, *found.cautions]
        return np.array([lines[key] for key in keys], float)

    def _results(self, design_of: Callable[[Rows], Design], occasion: Occasion, rows: Rows) -> Results:
        if not self._examined:
            self._examine({name: values[0] for name, values in design_of(rows).items()}, occasion)

        def table(rows: Rows) -> np.ndarray:
            return np.concatenate([self._table(design_of(part), occasion, part) for part in blocks(rows)])

        columns = across_hosts(table, rows, 1 + 3 * len(self._functions)).T
        status = columns[0]
        values, surrogates, flags = (dict(zip(self._functions, part, strict=True)) for part in np.split(columns[1:], 3))
        cautions = {name: flags[name].astype(np.int32) for name in self.task.measures}
        nothing = np.where(status == 0, 0.0, np.nan)
        loss, surrogate = values.pop(LOSS, nothing), surrogates.get(LOSS, nothing)
        surrogates = {name: surrogates[name] for name in self.task.specs} | {LOSS: surrogate}
        return Results(loss, status.astype(np.int32), values, surrogates, cautions)

    def run(self, design: Design, occasion: Occasion, rows: Rows) -> Results:
        return self._results(lambda part: repeated(design, len(part.sample)), occasion, rows)

    def run_each(self, designs: Design, occasion: Occasion, rows: Rows) -> Results:
        return self._results(lambda part: {k: np.asarray(v)[part.design] for k, v in designs.items()}, occasion, rows)

    def observed(
        self, read: Callable[[ChipSimulation], Reading], design: Design, occasion: Occasion, rows: Rows
    ) -> tuple[list[Reading | None], ChipBatch]:
        """Return what `read` makes of each chip, or None where it failed, and the chips' values."""
        batch = self._sampler.sample(repeated(design, len(rows.sample)), occasion, rows)
        found = self._simulate_jobs(lambda chip, _: read(chip), self._jobs(batch, occasion.flaws))
        return [None if isinstance(each, Failure) else each for each in found], batch

    def simulate(self, design: Design, occasion: Occasion, rows: Rows, times: np.ndarray | None) -> Outcome:
        """Return each probe in `y`, at the end of the analysis or at the `times`."""

        def read(chip: ChipSimulation) -> dict[str, np.ndarray]:
            names = [*self.system.probes, *(chip.ends if self.system.keeps_all else ())]
            if times is None:
                return {name: chip.ends[name] for name in names}
            return {name: np.vectorize(chip.waveform(name).at)(times) for name in names}

        found, batch = self.observed(read, design, occasion, rows)
        names = next(filter(None, found), self.system.probes)
        lost = np.full(() if times is None else times.shape, np.nan)
        y = {name: np.array([lost if each is None else each[name] for each in found]) for name in names}
        return Outcome(y, batch.p, batch.u, np.array([each is not None for each in found]))
