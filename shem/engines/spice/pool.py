"""Share chips out among long-lived workers, one at work on each core."""

import itertools
import math
import threading
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from pathlib import Path
from typing import NamedTuple, TypeVar

from shem.engines.resources import free_memory
from shem.engines.spice.netlist.deck import Deck
from shem.engines.spice.scratch import ScratchFolder
from shem.engines.spice.simulator import Backend, Failure, Fault, Simulator
from shem.errors import ShemError

_FIRST_LIMIT = 120.0  # seconds, until a chip has shown how long one takes
_LEAST_LIMIT, _LIMIT_OVER_USUAL, _LIMIT_OVER_LOADING = 5.0, 50, 5
_LEAST_LOADING_LIMIT, _LOADING_SECONDS_A_BYTE = 20.0, 3e-5
_LARGE = 100_000  # bytes of a deck whose subcircuits may take long to expand
_SPARE_MEMORY = 2**29  # with fewer bytes free, idle workers end before a new one starts

Reading = TypeVar("Reading")
Order = TypeVar("Order")


class Job(NamedTuple):
    """A chip in one bench: the values of the deck's variables, and the seed of what the simulator draws itself."""

    deck: Deck
    values: Sequence[float]
    seed: int
    noisy: bool = True
    refinement: int = 0


class Lease:
    """The `workers` that one core holds while it simulates one chip, in one bench or in several."""

    def __init__(self, begin: Callable[[Job, dict[Deck, Simulator]], Simulator]) -> None:
        self._begin = begin
        self.workers: dict[Deck, Simulator] = {}

    def begin(self, job: Job) -> Simulator:
        """Return a worker that has begun the job's chip."""
        return self._begin(job, self.workers)


class Pool:
    """Simulators that work side by side, which are called workers.

    They start when they are needed, also after `close`. Each keeps to one deck, so that it reads the models once.
    `timeout` is the most seconds that a chip may take; by default, 50 times the first one's, and at least 5.
    """

    def __init__(self, backend: Backend, cores: int, timeout: float | None = None) -> None:
        self.backend, self.version = backend, backend.version()
        self.cores, self._timeout = cores, timeout
        self._usual_seconds: float | None = None  # the first chip's seconds
        self._first_limit = _FIRST_LIMIT
        self._lock, self._cancelled = threading.Lock(), threading.Event()
        self._scratch: ScratchFolder | None = None
        self._folders: dict[Deck, Path] = {}
        self._idle: dict[Deck, list[Simulator]] = {}
        self._numbers = itertools.count()
        self._loadable: set[Deck] = set()
        self._loading_seconds = 0.0  # the longest, which each chip may need again to build its circuit
        self.loads = self.simulations = 0  # how often the models have been read, and a chip simulated in a bench
        self.load_outputs: dict[Deck, str] = {}  # what the program printed on reading them

    def limit(self) -> float:
        """Return the seconds after which a chip counts as hung."""
        if self._timeout is not None:
            return self._timeout
        usual, building = self._usual_seconds, _LIMIT_OVER_LOADING * self._loading_seconds
        return building + (self._first_limit if usual is None else max(_LEAST_LIMIT, _LIMIT_OVER_USUAL * usual))

    def any_finishes(self, read: Callable[["Lease", Order], object], orders: Sequence[Order]) -> bool:
        """Return whether any of these chips finishes, and learn how long one takes.

        Each is first given little time, so that one that hangs holds nothing up.
        """
        rounds = [(_LEAST_LIMIT, orders[first : first + self.cores]) for first in range(0, len(orders), self.cores)]
        rounds = rounds if len(rounds) > 1 or self._timeout is not None else []
        if self._timeout is None:
            rounds.append((_FIRST_LIMIT, orders[: self.cores]))
        try:
            for self._first_limit, some in rounds:
                if any(not isinstance(each, Failure) or each.fault != Fault.HUNG for each in self.share(read, some)):
                    return True
            return False
        finally:
            self._first_limit = _FIRST_LIMIT

    def close(self) -> None:
        for worker in itertools.chain(*self._idle.values()):
            worker.close()
        if self._scratch is not None:
            self._scratch.close()
        self._scratch, self._folders, self._idle = None, {}, {}

    def map(self, read: Callable[[Simulator, Job], Reading], jobs: Sequence[Job]) -> list[Reading | Failure]:
        """Return for each job what `read` makes of a worker that has begun its chip, or else the Failure."""
        return self.share(lambda lease, job: read(lease.begin(job), job), jobs, lambda job: job.deck)

    def share(
        self,
        read: Callable[["Lease", Order], Reading],
        orders: Sequence[Order],
        group: Callable[[Order], Hashable] = lambda order: None,
    ) -> list[Reading | Failure]:
        """Return what `read` makes of each order with the workers that it leases, or else the Failure.

        Each core meets few of the orders' groups, and so few decks.
        """
        if self._scratch is not None and not self._scratch.path.exists():  # as after a cleaning of /tmp
            self.close()
        results: dict[int, Reading | Failure] = {}
        queues = _share_out(list(map(group, orders)), min(self.cores, len(orders)))
        self._cancelled.clear()

        def work(own: deque[int]) -> None:
            while (number := _next_job(own, queues)) is not None and not self._cancelled.is_set():
                results[number] = self._attempt(read, orders[number])

        with ThreadPoolExecutor(max(len(queues), 1)) as threads:
            try:
                done = wait([threads.submit(work, queue) for queue in queues], return_when=FIRST_EXCEPTION).done
            finally:  # on Ctrl-C too
                self._cancelled.set()
        for future in done:
            future.result()
        return [results[number] for number in range(len(orders))]

    def _attempt(
        self, read: Callable[["Lease", Order], Reading], order: Order, again: bool = True
    ) -> Reading | Failure:
        lease, spoilt = Lease(self._begin), None
        try:
            result = read(lease, order)
            spent = sum(worker.spent for worker in lease.workers.values())
            self._usual_seconds = spent if self._usual_seconds is None else self._usual_seconds
            spoilt = [worker for worker in lease.workers.values() if worker.is_bloated()]
            return result
        except Failure as failure:
            deck = failure.deck or next(reversed(lease.workers), None)
            spoilt = [worker for worker in lease.workers.values() if worker.deck is deck]
            if failure.fault != Fault.CRASHED or not again:
                output = failure.output[:4096] + failure.output[4096:][-4096:]
                return Failure(failure.fault, output, failure.analysis, deck)
        except OSError as error:
            raise ShemError(
                f"{self.backend.name}'s temporary folder failed: {error}. Make room, or set TMPDIR."
            ) from None
        finally:
            with self._lock:
                self.simulations += len(lease.workers)
            for deck, worker in lease.workers.items():
                if spoilt is None or worker in spoilt:
                    worker.close()
                else:
                    self._idle[deck].append(worker)
        # A crash may have come from outside, or from an earlier chip, so the chip is given a new worker once.
        return self._attempt(read, order, again=False)

    def _begin(self, job: Job, workers: dict[Deck, Simulator]) -> Simulator:
        """Begin a job's chip on its deck's worker among the `workers`, which it adds if there is none."""
        if not all(map(math.isfinite, job.values)):
            raise Failure(Fault.REFUSED, "Error: a value of the circuit file is not finite", deck=job.deck)
        if job.deck not in workers:
            idle = self._take_idle(job.deck)
            workers[job.deck] = idle or self._start(job.deck)
            if idle is None:
                self._load(workers[job.deck], job)
        worker = workers[job.deck]
        worker.begin(job.values, job.seed, lambda: self.limit() * 4**job.refinement, noisy=job.noisy)
        if job.refinement:
            worker.refine(job.refinement)
        return worker

    def _take_idle(self, deck: Deck) -> Simulator | None:
        with self._lock:
            idle = self._idle.setdefault(deck, [])
            return idle.pop() if idle else None

    def _start(self, deck: Deck) -> Simulator:
        with self._lock:
            if free_memory() < _SPARE_MEMORY:
                for others in self._idle.values():
                    while others:
                        others.pop().close()
            try:
                self._scratch = self._scratch or ScratchFolder()
                folder = self._folders.get(deck) or self._write_files(deck, self._scratch.path)
                return self.backend.start(deck, folder, next(self._numbers), self._cancelled)
            except OSError as error:
                raise ShemError(f"{self.backend.name} could not be started: {error}. Check it, and TMPDIR.") from None

    def _write_files(self, deck: Deck, parent: Path) -> Path:
        folder = parent / str(next(self._numbers))
        folder.mkdir()
        for name, data in deck.files.items():
            (folder / name).write_bytes(data)
        return self._folders.setdefault(deck, folder)

    def _load(self, worker: Simulator, job: Job) -> None:
        """Load the worker's deck. If it has never loaded, it is at fault itself, unless a value is not finite."""
        deck = worker.deck
        limit = max(_FIRST_LIMIT * (deck.size > _LARGE), _LEAST_LOADING_LIMIT) + _LOADING_SECONDS_A_BYTE * deck.size
        self.loads += 1
        try:
            worker.load(job.values, job.seed, max(limit, self._timeout or 0))
        except Failure as failure:
            if deck in self._loadable or self._cancelled.is_set() or self.backend.is_bad_value(failure.output):
                raise
            ending = {Fault.HUNG: f"\nIt had not read it after {limit:.0f} s.", Fault.CRASHED: "\nThen it crashed."}
            said, advice = self.backend.explain(deck, failure.output), self.backend.advise(deck, failure.output)
            raise ShemError(f"{said}{ending.get(failure.fault, '')}\n{advice}".rstrip()) from None
        self._loading_seconds = max(self._loading_seconds, worker.spent)
        self._loadable.add(deck)
        self.load_outputs.setdefault(deck, worker.output)


def _share_out(groups: Sequence[Hashable], count: int) -> list[deque[int]]:
    """Return `count` equal queues of job numbers, sorted by the jobs' groups."""
    positions = {group: position for position, group in enumerate(dict.fromkeys(groups))}
    order = sorted(range(len(groups)), key=lambda number: positions[groups[number]])
    return [deque(order[len(order) * core // count : len(order) * (core + 1) // count]) for core in range(count)]


def _next_job(own: deque[int], queues: list[deque[int]]) -> int | None:
    """Take a job from a core's own queue, or else from its nearest neighbour's, whose decks are likely its own."""
    try:
        return own.popleft()
    except IndexError:
        position = next(number for number, queue in enumerate(queues) if queue is own)
    for number in sorted(range(len(queues)), key=lambda number: abs(number - position)):
        try:
            return queues[number].pop() if number < position else queues[number].popleft()
        except IndexError:
            continue
    return None
