"""What to tell the user of a netlist: what cannot work, what may not be right, and why chips failed."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from shem import notices
from shem.engines.solver import Solver
from shem.engines.spice.decks import Decks
from shem.engines.spice.netlist.deck import Deck
from shem.engines.spice.netlist.reader import Netlist
from shem.engines.spice.normals import name_of
from shem.engines.spice.pool import Job, Pool
from shem.engines.spice.simulator import Failure, Fault
from shem.errors import ShemError
from shem.model.flaws import Flaws
from shem.model.task import Task
from shem.prefixes import si

UNEVEN_DRAWS = (
    "The netlist calls its random functions more often at one corner or design than at another, so a seed may not give "
    "the same chip at both. Each corner's yield is right, but the yield at all corners may be too low, and training "
    "noisier. Let every .lib section and .if branch make the same random calls."
)
_LARGE = 500_000  # bytes of a deck
_SWITCH = re.compile(r"mism|(^|_)(mm|mc|stat)(_|$)")


class Summary(NamedTuple):
    """A simulated chip: a fingerprint of all its results, and what the program printed for each deck."""

    fingerprint: bytes
    outputs: dict[Deck, str]


Summaries = list[Summary | Failure]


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
    if netlist.script.draws and flaws.mismatch != 1:
        notices.warn(
            f"{netlist.script.draws.where}: a script's random numbers stay as they are, whatever nonideality says."
        )


def announce_loading(program: str, decks: Sequence[Deck]) -> None:
    """Say so if the first chip will keep the user waiting for its models."""
    for deck in decks:
        if deck.size > _LARGE:
            notices.note(f"{program} is loading the models of {deck.netlist.path.name}, which may take a while.")


def differ(corners: Sequence[Summaries]) -> bool:
    """Return whether any two chips differ at any corner."""
    return any(len({_fingerprint(each) for each in chips}) > 1 for chips in corners)


def _fingerprint(chip: Summary | Failure) -> bytes | None:
    return None if isinstance(chip, Failure) else chip.fingerprint


def warn_of_idle_draws(corners: Sequence[Summaries], netlists: Sequence[Netlist]) -> None:
    if any(_fingerprint(each) for chips in corners for each in chips):
        netlist = next((each for each in netlists if each.randomness.draws), netlists[0])
        notices.warn(
            f"No two chips differ by the random functions of {netlist.path.name} and its models: they change nothing "
            f"that is measured, so the foundry's mismatch is not in these results. {_switch_advice(netlist)}"
        )


def warn_of_equal_chips(netlists: Sequence[Netlist]) -> None:
    if not any(each.randomness.sources or each.script.draws for each in netlists):
        notices.warn(
            f"No two chips differ, so each yield is 0 or 100%: {netlists[0].path.name} has no random functions, and no "
            "parameter has a mismatch. Include the foundry's mismatch models, or write R1: {mismatch: 0.01}."
        )


def warn_of_draws(
    benches: Mapping[str, Decks], first: Sequence[Summaries], moved: Callable[[list[str]], Sequence[Summaries]]
) -> None:
    """Warn where the draws may not be what the netlist's author meant.

    `first` begins with a chip at each corner, and `moved` gives those chips again with other values of some draws.
    """
    decks = list(dict.fromkeys(each.at(corner)[0] for each in benches.values() for corner in range(len(each.netlists))))
    repeated: dict[str, Deck] = {}
    for deck in decks:
        uses = Counter(draw.shared for draw in {(each.name.split("#")[0]): each for each in deck.draws}.values())
        repeated |= {name: deck for name, count in uses.items() if name and count > 1}
    if repeated:
        again = moved([name_of(draw) for deck in decks for draw in deck.draws if draw.shared in repeated])
        if differ([[before[0], *after] for before, after in zip(first, again, strict=True)]):
            name, deck = next(iter(repeated.items()))
            others = f", like {', '.join(list(repeated)[1:4])}," if len(repeated) > 1 else ""
            notices.warn(
                f"{deck.netlist.values.parameters[name][-1].card.where}: the random .param {name}{others} is used "
                "more than once. ngspice draws it anew at each use, and so does Shem, so the devices do not share "
                f"its value. If they should, write .param {name}_draw=… with the random function, and then .param "
                f"{name}={{{name}_draw}}."
            )
    drawing = {name: deck for name, each in benches.items() if (deck := each.at(0)[0]).draws}
    for (one, own), (other, theirs) in itertools.pairwise(drawing.items()):
        if {draw.name for draw in own.draws}.isdisjoint(draw.name for draw in theirs.draws):
            notices.warn(
                f"The benches {one} and {other} have no device of the same path, so each draws its own mismatch: one "
                f"has {own.draws[0].device}, and the other {theirs.draws[0].device}. For the same chip in both, give "
                "the design's instance the same name."
            )
    for deck in drawing.values():
        for loop in deck.netlist.script.loops():
            names = {each.name: each for each in loop}
            if "reset" in names and "alterparam" not in names:
                notices.warn(
                    f"{names['reset'].card.where}: in ngspice each turn of this loop would draw another chip, but Shem "
                    "keeps the chip. Let the script measure one chip, and set their number with test.samples."
                )


def _switch_advice(netlist: Netlist) -> str:
    """Return advice on turning on the foundry's mismatch."""
    values = netlist.values
    off = [name for name in values.parameters if _SWITCH.search(name) and values.formula(name) == "0.0"]
    off.sort(key=lambda name: not re.search("mism|mm", name))
    if not off:
        return "Turn on its mismatch switch or .lib section, or choose nonideality=none."
    return f"These switches are 0: {', '.join(off[:4])}. Turn one on with .param {off[0]}=1, after the models."


def relay_warnings(pool: Pool, corners: Sequence[Summaries]) -> None:
    """Pass on what the program has warned of, on loading the decks and on these chips."""
    by_netlist: dict[str, dict[str, bool]] = {}
    for printed in [
        pool.load_outputs,
        *(each.outputs for chips in corners for each in chips if isinstance(each, Summary)),
    ]:
        for deck, output in printed.items():
            by_netlist.setdefault(deck.netlist.path.name, {}).update(pool.backend.warnings(deck, output))
    for name, warnings in by_netlist.items():
        if doubtful := [line for line, in_doubt in warnings.items() if in_doubt]:
            notices.warn(f"{pool.backend.name} warns of {name}, so check it: {'; '.join(doubtful[:5])}")
        elif warnings:
            notices.note(f"{pool.backend.name} says of {name}: {'; '.join(list(warnings)[:5])}")


def explain_timeout(pool: Pool, trains: bool) -> str:
    bounds = ", or narrow the bounds" if trains else ""
    return (
        f"{pool.backend.name} had not finished a chip after {pool.limit():.3g} s, and was stopped. If it needs longer, "
        f"write `timeout: SECONDS` in the circuit file; otherwise shorten the analysis{bounds}."
    )


def explain_failure(
    pool: Pool,
    failures: Mapping[int, tuple[Job, Failure]],
    status: np.ndarray | None,
    setters: Mapping[str, str],
    trains: bool,
) -> str:
    """Return the commonest failure in `status` and its remedy, with its example from `failures`.

    `setters` has the user's name for each value that is set. Only a circuit that `trains` has bounds to narrow.
    """
    program = pool.backend.name
    failed = list(failures) if status is None else status[status != 0].tolist()
    if not failed:
        return f"{program} succeeded, but the loss was not finite, or used a measure that is missing."
    fault = max(set(failed), key=failed.count)
    if fault == Fault.HUNG:
        return explain_timeout(pool, trains)
    problem, remedy = {
        Fault.REFUSED: ("could not build the circuit with these values", "keep each value within its device's range"),
        Fault.UNCONVERGED: ("did not converge", "help it with .nodeset or .options"),
        Fault.CRASHED: ("crashed twice on the same chip", "try a later version"),
    }[Fault(fault)]
    job, failure = failures.get(fault, (None, None))  # it may have been on another host
    advice = f"{program} {problem}. {f'Narrow the bounds, or {remedy}' if trains else remedy.capitalize()}."
    if job is None or failure is None:
        return advice
    if fault == Fault.UNCONVERGED and not pool.backend.is_numerical(failure.output):
        advice = f"{program} could not run an analysis."
    named = ((setters[name], value) for name, value in zip(job.deck.names, job.values, strict=False) if name in setters)
    values = ", ".join(f"{name}={si(value)}" for name, value in itertools.islice(named, 12))
    words = pool.backend.explain(job.deck, failure.output, failure.analysis.card if failure.analysis else None)
    words = words.replace("\n  ", " ", 1).replace("\n  ", " | ")  # a warning is stored as one line
    return f"{advice} One such chip{f' had {values}' if values else ''}: {words}"
