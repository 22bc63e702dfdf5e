"""The engine for a `NetlistSystem`: Shem draws each chip's values, and a SPICE program simulates it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import PyTree

from shem import notices
from shem.engines import runtime
from shem.engines.base import Engine, Occasion, Outcome, Results, Rows
from shem.engines.solver import Solver
from shem.engines.spice import checks
from shem.engines.spice.backend import BACKEND
from shem.engines.spice.chips import ChipBatch, ChipSampler, across_hosts, blocks, repeated
from shem.engines.spice.decks import Decks
from shem.engines.spice.measuring.chip import Chip
from shem.engines.spice.measuring.evaluation import Measured, measured
from shem.engines.spice.measuring.simulation import ChipSimulation, Demand, Unforeseen
from shem.engines.spice.measuring.waveform import Surrogate
from shem.engines.spice.netlist.deck import NEXT_DRAW
from shem.engines.spice.netlist.elaboration import OwnDraw
from shem.engines.spice.netlist.probes import sources_for
from shem.engines.spice.ngspice.worker import Worker
from shem.engines.spice.normals import SOURCE, name_of
from shem.engines.spice.pool import Job, Lease, Pool, Reading
from shem.engines.spice.simulator import Failure
from shem.engines.spice.system import NetlistSystem
from shem.errors import ShemError, suggest
from shem.measures.measure import Measure
from shem.model.flaws import Flaws
from shem.model.parameters.named import Design
from shem.model.parameters.space import Space
from shem.model.task import LOSS, Task

_COMPARED, _TIMED = 256, 8  # how many of the first chips are compared with each other, and timed
_TRIED = 14  # chips that must all be alike before their random functions count as idle


class _SpiceSolver(Solver):
    """A `Solver` that only carries the SPICE program's name into the stored run."""

    def __post_init__(self) -> None:
        pass  # its name is none of the integration methods


class _Order(NamedTuple):
    """A chip to simulate: its job in each bench, its parameters and its input. Equal chips have an equal `key`."""

    jobs: dict[str, Job]
    p: dict[str, np.ndarray]
    u: PyTree
    key: tuple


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
        if unknown := [name for name in system.measured_in if name not in self._functions]:
            raise ShemError(
                f"measured_in names '{unknown[0]}', which is no measure. {suggest(unknown[0], task.measures)}"
            )
        self._own = {name: bench.netlist for name, bench in system.benches.items()}
        self._driven: dict[str, dict[str, tuple[str, ...]]] = {name: {} for name in self._own}
        for name, each in task.measures.items():
            if isinstance(each, Measure) and each.stimulus:
                bench = system.measured_in.get(name, next(iter(self._own)))
                self._driven[bench][each.stimulus] = sources_for(each.stimulus, self._own[bench])
        self._demands = {
            name: Demand(dict(probes), frozenset(filter(self._own[name].script.computes, results)))
            for name, (probes, results) in system.readings.items()
        }
        self._failures: dict[int, tuple[Job, Failure]] = {}  # the first of each Fault
        self._doubts: set[str] = set()
        self._examined = False
        corners = system.corners.values()
        self._netlists = [
            each for bench in system.benches.values() for each in (bench.netlist, *map(bench.at, corners))
        ]
        self._unrepeatable = bool(flaws.noise) and any("trnoise" in each.randomness.sources for each in self._netlists)
        for netlist in self._own.values():
            checks.warn_of_sources(BACKEND.name, netlist, flaws)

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
    def _decks(self) -> dict[str, Decks]:
        for name in self._settable.values():
            if self._nominal.named[name].ndim != 1:
                raise ShemError(f"'{name}' sets a value of the netlist, so it must be one number.")
        return {name: Decks(self.system, name, list(self.task.corners), self._settable) for name in self._own}

    @cached_property
    def own_draws(self) -> dict[str, OwnDraw]:
        """The netlist's random numbers in any bench and corner, by the names under which `Occasion.normals` gives them.

        Those that a switch of the models multiplies by 0 are not among them.
        """
        decks = (each.at(corner)[0] for each in self._decks.values() for corner in range(len(each.netlists)))
        return {name_of(draw): draw for deck in decks for draw in deck.draws}

    @property
    def simulations(self) -> int:
        """How many it has run on this host so far. One is one chip at one corner in one bench."""
        return self.pool.simulations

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
        return checks.explain_failure(
            self.pool, self._failures, status, self._settable, bool(self.parameters.trainables)
        )

    @property
    def versions(self) -> Mapping[str, str]:
        return {BACKEND.name: self.pool.version}

    @property
    def refines(self) -> bool:
        """True unless the netlist has transient noise, which no seed repeats."""
        return not self._unrepeatable

    def close(self) -> None:
        self.pool.close()

    def _orders(self, batch: ChipBatch, flaws: Flaws, refinement: int = 0) -> list[_Order]:
        orders = []
        for row, own in enumerate(zip(*(decks.jobs(batch, flaws) for decks in self._decks.values()), strict=True)):
            jobs = {name: job._replace(refinement=refinement) for name, job in zip(self._decks, own, strict=True)}
            key = (batch.fingerprint(row), *((job.deck, job.seed, *job.values) for job in own))
            orders.append(_Order(jobs, *batch.row(row), key))
        return orders

    def _on_workers(
        self, read: Callable[[Chip, _Order], Reading], demands: Mapping[str, Demand]
    ) -> Callable[[Lease, _Order], tuple[Reading, Chip]]:
        def attempt(lease: Lease, order: _Order) -> tuple[Reading, Chip]:
            def simulate(bench: str) -> ChipSimulation:
                job = order.jobs[bench]
                return ChipSimulation(cast(Worker, lease.begin(job)), demands[bench], job.noisy)

            while True:
                chip = Chip(self._own, self.system.measured_in, simulate)
                try:
                    return read(chip, order), chip
                except Unforeseen:  # each time, the demand has grown
                    continue

        return attempt

    def _simulate(
        self,
        read: Callable[[Chip, _Order], Reading],
        orders: Sequence[_Order],
        demands: Mapping[str, Demand] | None = None,
    ) -> list[Reading | Failure]:
        """Return what `read` makes of each chip, or its Failure. Orders that are the same chip are simulated once."""
        attempt, unique = self._on_workers(read, demands or self._demands), {order.key: order for order in orders}

        def with_remarks(lease: Lease, order: _Order) -> tuple[Reading, list[str], dict[tuple[str, int], float]]:
            reading, chip = attempt(lease, order)
            seeded = {
                name: each.results[NEXT_DRAW] for name, each in chip.simulated.items() if NEXT_DRAW in each.results
            }
            doubts = [doubt for each in chip.simulated.values() for doubt in each.doubts]
            return reading, doubts, {(name, order.jobs[name].seed): value for name, value in seeded.items()}

        found, next_draws = dict[tuple, Reading | Failure](), dict[tuple[str, int], float]()
        results = self.pool.share(
            with_remarks, list(unique.values()), lambda order: next(iter(order.jobs.values())).deck
        )
        for order, result in zip(unique.values(), results, strict=True):
            if isinstance(result, Failure):
                jobs = sorted(order.jobs.values(), key=lambda job, deck=result.deck: job.deck is not deck)  # type: ignore[misc]
                self._failures.setdefault(result.fault, (jobs[0], result))
                found[order.key] = result
                continue
            found[order.key], doubts, drawn = result
            if any(next_draws.setdefault(key, value) != value for key, value in drawn.items()):
                doubts.append(checks.UNEVEN_DRAWS)
            for doubt in (doubt for doubt in doubts if doubt not in self._doubts):
                self._doubts.add(doubt)
                notices.warn(doubt)
        return [found[order.key] for order in orders]

    def _measure(self, chip: Chip, order: _Order) -> Measured:
        return measured(chip, self._functions, order.p, order.u, self._driven)

    def _summary(self, chip: Chip, order: _Order) -> checks.Summary:
        found = list(self._measure(chip, order).values)
        for each in chip.simulated.values():
            found += [each.results.get(meas.name, 0) for meas in each.worker.deck.meas]
            found += [values.sum() for plot in each.plots.values() for values in plot.vectors.values()]
        outputs = {each.worker.deck: each.worker.output for each in chip.simulated.values()}
        return checks.Summary(np.array(found, float).tobytes(), outputs)

    def _examine(self, design: Design, occasion: Occasion) -> None:
        """Try a few chips before many are simulated: whether any finishes, and whether any two differ."""
        flaws = occasion.flaws
        orders = self._orders(self._sampler.first(design, occasion._replace(normals=None), _COMPARED), flaws)
        first = list({order.key: order for order in orders}.values())
        checks.announce_loading(BACKEND.name, [job.deck for job in first[0].jobs.values()])
        if not self.pool.any_finishes(self._on_workers(self._measure, self._demands), first[:_TIMED]):
            path = self.system.bench.netlist.path
            raise ShemError(f"The first chips of {path} failed. {checks.explain_timeout(self.pool, True)}")
        corners = np.arange(max(len(self.task.corners), 1), dtype=np.int32)
        batch = self._sampler.nominal(design, Rows(np.zeros_like(corners), corners if self.task.corners else None))

        def summaries(chips: Sequence[int], normals: Mapping[str, np.ndarray] | None = None) -> list[checks.Summaries]:
            """Return, for each corner, the summaries of some chips that differ only by the netlist's own draws."""
            numbers = [np.full(len(corners), chip) for chip in chips]
            batches = [
                replace(batch, seeds=each, keys=each.astype(np.uint64), normals=normals or {}) for each in numbers
            ]
            found = self._simulate(self._summary, [order for each in batches for order in self._orders(each, flaws)])
            return [found[corner :: len(corners)] for corner in corners]

        varies = len(first) > 1 or bool(self.sources()) or not self.task.specs or not flaws.mismatch
        random = bool(flaws.mismatch) and SOURCE in self.sources(flaws.sources)
        found = summaries([1, 2] if random else [1])
        checks.relay_warnings(self.pool, found)
        if random and not checks.differ(found) and not checks.differ(summaries(range(2, _TRIED))):
            checks.warn_of_idle_draws(found, list(self._own.values()))
        elif random:
            moved = lambda names: summaries([1], dict.fromkeys(names, np.full(len(corners), 0.5)))  # noqa: E731
            checks.warn_of_draws(self._decks, found, moved)
        elif not varies:
            checks.warn_of_equal_chips(list(self._own.values()))
        self._examined = True

    def _table(self, designs: Design, occasion: Occasion, rows: Rows) -> np.ndarray:
        """Return a line for each row: its status, the functions' values, their surrogates, and their cautions."""
        orders = self._orders(self._sampler.sample(designs, occasion, rows), occasion.flaws, occasion.refinement)
        count, lines = len(self._functions), []
        for found in self._simulate(self._measure, orders):
            if isinstance(found, Failure):
                lines.append([found.fault, *[math.nan] * (2 * count), *[0] * count])
            else:
                present = [math.nan if isinstance(each, Surrogate) else each for each in found.values]
                lines.append([0, *present, *found.values, *found.cautions])
        return np.array(lines, float)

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

    def _observe(
        self, read: Callable[[Chip], Reading], design: Design, occasion: Occasion, rows: Rows
    ) -> tuple[list[Reading | None], ChipBatch]:
        batch = self._sampler.sample(repeated(design, len(rows.sample)), occasion, rows)
        demands = {name: replace(demand) for name, demand in self._demands.items()}  # which no later test must meet
        found = self._simulate(lambda chip, _: read(chip), self._orders(batch, occasion.flaws), demands)
        return [None if isinstance(each, Failure) else each for each in found], batch

    def observed(
        self,
        read: Callable[[ChipSimulation], Reading],
        design: Design,
        occasion: Occasion,
        rows: Rows,
        bench: str | None = None,
    ) -> tuple[list[Reading | None], ChipBatch]:
        """Return what `read` makes of each chip in a bench, or None where it failed, and the chips' values."""
        name = next(iter(self._own)) if bench is None else bench

        def quietly(chip: Chip) -> Reading:
            reading = read(simulation := chip.in_bench(name))
            simulation.doubts.clear()  # they concern only what the measures read
            return reading

        return self._observe(quietly, design, occasion, rows)

    def simulate(self, design: Design, occasion: Occasion, rows: Rows, times: np.ndarray | None) -> Outcome:
        """Return each probe in `y`, at its analysis's end or at the `times`. Of several benches, as BENCH.NAME."""
        readings, several = self.system.readings, len(self._own) > 1

        def read(chip: Chip) -> dict[str, np.ndarray]:
            found = {}
            for bench, (probes, _) in readings.items():
                if several and times is not None and not {"tran", "dc"} & self._own[bench].analyses.keys():
                    continue
                each = chip.in_bench(bench)
                for name in [*probes, *(each.ends if self.system.keeps_all else ())]:
                    value = each.ends[name] if times is None else np.vectorize(each.waveform(name).at)(times)
                    found[f"{bench}.{name}" if several else name] = value
            return found

        found, batch = self._observe(read, design, occasion, rows)
        names = next(filter(None, found), () if several else self.system.probes)
        lost = np.full(() if times is None else times.shape, np.nan)
        y = {name: np.array([lost if each is None else each[name] for each in found]) for name in names}
        return Outcome(y, batch.p, batch.u, np.array([each is not None for each in found]))
