"""Compare a finished run with the reference, and class it.

Without noise, a few telling chips are compared at each corner. A measure is wrong if it is 1% out, and a verdict if the
chip is not within a hair of the limit. With noise, each measure's mean and spread and the yield are wrong where they
differ from the exact distribution's by more than chance allows. A warning excuses only the numbers that it is about.

The peak of a noisy signal is always a little low, by less than these chips can prove. A doubt about it is true if the
mean is low by more than a doubt allows, and each of its ranges covers the exact value.
"""

import math
import re

import numpy as np
from scipy import stats

from scripts.conformance.reference import Reference

CLASSES = ("right", "falsely warned", "peak in doubt", "wrong and warned", "silently wrong", "refused", "no reference")

_TOLERANCE = 0.01  # of a measure's scale
_HAIR_OF_SPREAD, _HAIR_OF_SCALE = 0.05, 1e-6
_STANDARD_ERRORS, _CHANCE = 4.5, 1e-5
_IN_DOUBT = 1.5  # standard errors
# This warning tells of the circuit, and casts no doubt on a number. What it says is compared with the reference too.
_OF_THE_CIRCUIT = re.compile(r"The measure '\w+' is missing on")
_OF_NAMED_NUMBERS = "In doubt:"
_YIELD = ""  # its name among the stored doubts


def _telling_chips(factors, measures, limit):
    """Return the chips with the least and most mismatch, that nearest the limit, and the least like its neighbours."""
    order = np.argsort(factors)
    first = next(iter(measures.values()))
    clear = abs(first - limit) - 2 * _HAIR_OF_SPREAD * np.std(np.nan_to_num(first, nan=limit))
    oddness = np.zeros(len(order) - 2)
    for values in measures.values():
        scaled = np.nan_to_num(values[order] / (np.nan_to_num(abs(values)).max() or 1), nan=10)
        share = np.diff(factors[order])[:-1] / (factors[order][2:] - factors[order][:-2])
        oddness = np.maximum(oddness, abs(scaled[1:-1] - scaled[:-2] - share * (scaled[2:] - scaled[:-2])))
    nearest = np.where(clear > 0, clear, np.inf).argmin()
    return sorted({order[0], order[-1], nearest, order[1 + oddness.argmax()]})


def _errors_of_chips(circuit, k, measures, factors):
    for chip in _telling_chips(factors, measures, circuit.limit):
        reference = Reference(circuit, factors[chip], k)
        for place, (name, values) in enumerate(measures.items()):
            found, (right, scale) = values[chip], reference.expected(name)
            finite = [each for each in right if not math.isnan(each)]
            error = f"{name} of chip {chip} (m = {factors[chip]:.9g}) is {found:.7g}, not {right[0]:.7g}"
            if math.isnan(found):
                if len(finite) == len(right):
                    yield name, error
            elif not finite or not min(finite) - _TOLERANCE * scale <= found <= max(finite) + _TOLERANCE * scale:
                yield name, error
            elif place == 0 and len(finite) == len(right):
                hair = max(_HAIR_OF_SPREAD * np.nanstd(values), _HAIR_OF_SCALE * scale)
                if min(finite) > circuit.limit + hair if found <= circuit.limit else max(finite) < circuit.limit - hair:
                    yield _YIELD, f"{error}, which changes its verdict"


def _errors_of_statistics(circuit, k, measures):
    reference = Reference(circuit, k=k)
    for place, (name, values) in enumerate(measures.items()):
        law, count = reference.distribution(name), len(values)
        if missing := np.isnan(values).sum():
            yield name, f"{name} is missing on {missing} chips"
            continue
        mean, variance, kurtosis = map(float, law.stats(moments="mvk"))
        # The mean of a little noise on a large signal need only be as good as that signal.
        slack = 0 if circuit.measures[name].law else _TOLERANCE * reference.expected(name).scale
        if abs(values.mean() - mean) > _STANDARD_ERRORS * math.sqrt(variance / count) + slack:
            yield name, f"the mean of {name} is {values.mean():.7g}, not {mean:.7g} (deviation {variance**0.5:.4g})"
        ratio = values.var(ddof=1) / variance if variance else math.inf
        is_seen = max(values.std(), math.sqrt(variance)) > 1e-4 * slack
        if is_seen and abs(math.log(ratio or 1e-300)) > _STANDARD_ERRORS * math.sqrt((2 + kurtosis) / count):
            yield name, f"the deviation of {name} is {values.std():.4g}, not {math.sqrt(variance):.4g}"
        passed, share = int((values <= circuit.limit).sum()), float(law.cdf(circuit.limit))
        if place == 0 and stats.binomtest(passed, count, np.clip(share, 1e-9, 1 - 1e-9)).pvalue < _CHANCE:
            yield _YIELD, f"the yield is {passed / count:.1%}, not {share:.1%}"


def _errors_of(circuit, run):
    """Return what is wrong in a run: the name of each number, and its error in words."""
    errors = []
    for corner, k in (circuit.corners or {"": 1.0}).items():
        metrics = run.get(f"test/final/corners/{corner}/metrics" if corner else "test/final/metrics")
        measures = {name: metrics[name]["samples"] for name in circuit.measures}
        if circuit.noisy:
            found = _errors_of_statistics(circuit, k, measures)
        elif np.isnan(factors := metrics["factor"]["samples"]).any():
            found = [(_YIELD, f"{np.isnan(factors).sum()} chips failed")]
        else:
            found = _errors_of_chips(circuit, k, measures, factors)
        errors += [(name, f"{error} at the corner {corner}" if corner else error) for name, error in found]
    return errors


def _is_peak_rightly_doubted(circuit, run):
    name, measure = next(iter(circuit.measures.items()))
    doubts = run.get("test/final/doubts", {}).values()
    if not (doubts and circuit.noisy and measure.kind == "highest"):
        return False
    laws = {corner: Reference(circuit, k=k).distribution(name) for corner, k in (circuit.corners or {"": 1}).items()}
    first, values = next(iter(laws.values())), run.get(f"test/final/metrics/{name}/samples")
    # The corners share their noise, so the yield at all of them is about the least of theirs.
    exact = {("yield", _YIELD, ""): min(law.cdf(circuit.limit) for law in laws.values())}
    for corner, law in laws.items():
        exact |= {("mean", name, corner): law.mean(), ("deviation", name, corner): law.std()}
    return first.mean() - values.mean() > _IN_DOUBT * first.std() / math.sqrt(len(values)) and all(
        each["low"] <= exact.get((each["quantity"], each["name"], each["corner"]), math.nan) <= each["high"]
        for each in doubts
    )


def finding_of(circuit, run):
    """Return the class of a finished run, its errors, and its warnings that numbers may be wrong."""
    errors = _errors_of(circuit, run)
    doubts = [line for line in run.get("warnings", "").splitlines() if not _OF_THE_CIRCUIT.match(line)]
    named = {doubt["name"] for doubt in run.get("test/final/doubts", {}).values()}
    if not errors and len(doubts) == 1 and _is_peak_rightly_doubted(circuit, run):
        kind = "peak in doubt"
    elif not errors:
        kind = "falsely warned" if doubts else "right"
    elif any(_OF_NAMED_NUMBERS not in line for line in doubts) or all(name in named for name, _ in errors):
        kind = "wrong and warned"
    else:
        kind = "silently wrong"
    return {"class": kind, "errors": [error for _, error in errors], "doubts": doubts}
