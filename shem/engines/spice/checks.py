"""What to tell the user of a netlist: what cannot work, what may not be right, and why chips failed."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from shem import notices
from shem.engines.solver import Solver
from shem.engines.spice.netlist.reader import Netlist
from shem.engines.spice.pool import Job, Pool
from shem.engines.spice.simulator import Backend, Failure, Fault
from shem.errors import ShemError
from shem.model.flaws import Flaws
from shem.model.task import Task
from shem.prefixes import si

UNEVEN_DRAWS = (
    "The netlist calls its random functions more often at one corner or design than at another, so a seed may not give "
    "the same chip at both. Each corner's yield is right, but the yield at all corners may be too low, and training "
    "noisier. Let every .lib section and .if branch make the same random calls."
)
_SEEDS = range(1, 15)  # those after the second only if the first two give the same chip
_SWITCH = re.compile(r"mism|(^|_)(mm|mc|stat)(_|$)")


class Summary(NamedTuple):
    """A simulated chip: a fingerprint of all its results, and what the program printed."""

    fingerprint: bytes
    output: str


def check_settings(program: str, task: Task, solver: Solver) -> None:
    """Refuse the settings that apply only to equations."""
    if not solver.automatic:
        raise ShemError(f"solver={solver.name} is for equations, and {program} solves a netlist. Leave out `solver`.")
    for key in ("steps", "rtol", "atol", "max_steps"):
        if getattr(solver, key) != getattr(Solver(), key):
            raise ShemError(f"solver.{key} does not reach {program}. Use the netlist's .tran line and .options reltol.")
    for key in ("surrogate", "train_readout", "penalty", "trials"):
        if getattr(task, key) is not None:
            raise ShemError(f"A netlist's task cannot have a {key}. Put it into the loss, or into a measure.")


def warn_of_sources(program: str, netlist: Netlist, flaws: Flaws) -> None:
    """Warn of random sources that do not follow Shem's seed or its non-idealities."""
    sources = netlist.randomness.sources
    if "trnoise" in sources and flaws.noise:
        scale = "" if flaws.noise == 1 else ", and nonideality.noise.scale does not reach it"
        notices.warn(
            f"{sources['trnoise'].where}: {program} draws trnoise without a seed, so this run cannot be repeated "
            f"exactly{scale}. trrandom follows Shem's seed, and nonideality=mismatch turns trnoise off."
        )
    if "trrandom" in sources and (flaws.mismatch, flaws.noise) != (1, 1):
        notices.warn(f"{sources['trrandom'].where}: trrandom stays as it is, whatever nonideality says.")


def examine(
    simulate: Callable[[list[Job]], list[Summary | Failure]], jobs: list[Job], pool: Pool, random: bool, varies: bool
) -> None:
    """Pass on the program's warnings about a few chips, and warn if no two of them differ.

    `jobs` has a chip for each corner. `random` is whether the netlist's random functions are on, and `varies` whether
    chips need not differ by them.
    """

    def at_seeds(jobs: list[Job], seeds: Sequence[int]) -> list[list[Summary | Failure]]:
        found = simulate([job._replace(seed=seed) for job in jobs for seed in seeds])
        return [found[first : first + len(seeds)] for first in range(0, len(found), len(seeds))]

    netlist, seeds = jobs[0].deck.netlist, _SEEDS[:2] if random else _SEEDS[:1]
    found = at_seeds(jobs, seeds)
    outputs = [each.output for chips in found for each in chips if not isinstance(each, Failure)]
    _relay_warnings(pool.backend, netlist, [*pool.load_outputs.values(), *outputs])
    if random and not any(map(_differ, found)):
        found = [chips + more for chips, more in zip(found, at_seeds(jobs, _SEEDS[2:]), strict=True)]
        if not any(map(_differ, found)) and outputs:
            notices.warn(
                f"No two chips differ by the random functions of {netlist.path.name} and its models: they change "
                f"nothing that is measured, so the foundry's mismatch is not in these results. "
                + _switch_advice(netlist)
            )
    elif not random and not varies and not netlist.randomness.sources:
        notices.warn(
            f"No two chips differ, so each yield is 0 or 100%: {netlist.path.name} has no random functions, and no "
            "parameter has a mismatch. Include the foundry's mismatch models, or write R1: {mismatch: 0.01}."
        )


def _differ(chips: list[Summary | Failure]) -> bool:
    return len({None if isinstance(each, Failure) else each.fingerprint for each in chips}) > 1


def _switch_advice(netlist: Netlist) -> str:
    """Return advice on turning on the foundry's mismatch."""
    values = netlist.values
    off = [name for name in values.parameters if _SWITCH.search(name) and values.formula(name) == "0.0"]
    off.sort(key=lambda name: not re.search("mism|mm", name))
    if not off:
        return "Turn on its mismatch switch or .lib section, or choose nonideality=none."
    return f"These switches are 0: {', '.join(off[:4])}. Turn one on with .param {off[0]}=1, after the models."


def _relay_warnings(backend: Backend, netlist: Netlist, outputs: list[str]) -> None:
    warnings = backend.warnings("\n".join(outputs))
    if doubtful := [line for line, in_doubt in warnings.items() if in_doubt]:
        notices.warn(f"{backend.name} warns of {netlist.path.name}, so check it: {'; '.join(doubtful[:5])}")
    elif warnings:
        notices.note(f"{backend.name} says of {netlist.path.name}: {'; '.join(list(warnings)[:5])}")


def explain_timeout(pool: Pool) -> str:
    return (
        f"{pool.backend.name} had not finished a chip after {pool.limit():.3g} s, and was stopped. If it needs longer, "
        "write `timeout: SECONDS` in the circuit file; otherwise shorten the analysis, or narrow the bounds."
    )


def explain_failure(
    pool: Pool, failures: Mapping[int, tuple[Job, Failure]], status: np.ndarray | None, names: list[str]
) -> str:
    """Return the commonest failure in `status` and its remedy, with its example from `failures`.

    `names` are those of a job's values.
    """
    program = pool.backend.name
    failed = list(failures) if status is None else status[status != 0].tolist()
    if not failed:
        return f"{program} succeeded, but the loss was not finite, or used a measure that is missing."
    fault = max(set(failed), key=failed.count)
    if fault == Fault.HUNG:
        return explain_timeout(pool)
    advice = {
        Fault.REFUSED: f"{program} could not build the circuit with these values. Narrow the bounds.",
        Fault.UNCONVERGED: f"{program} did not converge. Narrow the bounds, or help it with .nodeset or .options.",
        Fault.CRASHED: f"{program} crashed twice on the same chip. Narrow the bounds, or try a later version.",
    }[Fault(fault)]
    if fault not in failures:  # it was on another host
        return advice
    job, failure = failures[fault]
    values = ", ".join(f"{name}={si(value)}" for name, value in zip(names[:12], job.values, strict=False))
    words = pool.backend.explain(job.deck, failure.output, failure.analysis.card if failure.analysis else None)
    words = words.replace("\n  ", " ", 1).replace("\n  ", " | ")  # a warning is stored as one line
    return f"{advice} One such chip{f' had {values}' if values else ''}: {words}"
