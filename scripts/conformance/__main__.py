"""Run generated circuits through shem-train, and compare each with an independent reference.

Each circuit's file and run stay in the folder, and its finding is appended to findings.jsonl, so the check continues
where it stopped. It fails if any circuit is silently wrong or is not judged, or if 3% are falsely warned of. Further
arguments, such as test.samples=4096, go to shem-train.
"""

import argparse
import json
import sys
from collections import Counter
from pathlib import Path

from scripts.bench.measure import table
from scripts.conformance.judge import CLASSES
from scripts.conformance.runner import examine

_MOST_FALSELY_WARNED = 0.03


def _arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("outputs/conformance"))
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--only", type=int, nargs="+", metavar="SEED", help="run these, even if they have run")
    parser.add_argument("--again", action="store_true", help="run those again that were not right")
    return parser.parse_known_args()


def _read(log):
    """Return the latest finding of each seed. A line that a kill has cut short is left out."""
    lines = log.read_text(encoding="utf-8").splitlines() if log.exists() else []
    return {finding["seed"]: finding for finding in (json.loads(line) for line in lines if line.endswith("}"))}


def _summarise(findings):
    """Print the findings, and return whether they are good enough."""
    for finding in findings:
        if finding["class"] != "right":
            title = f"\n{finding['seed']}.yaml ({', '.join(finding['blocks'])}): {finding['class']}"
            print(title, *finding["errors"][:3], *finding["doubts"], sep="\n  ")
    counts, minutes = Counter(each["class"] for each in findings), sum(each["seconds"] for each in findings) / 60
    rows = [[name, counts[name]] for name in CLASSES]
    table(f"{len(findings)} circuits, in {minutes:.0f} CPU minutes", ["class", "circuits"], rows)
    faults = counts["silently wrong"] + counts["refused"] + counts["no reference"]
    return not faults and counts["falsely warned"] < _MOST_FALSELY_WARNED * len(findings)


def main():
    arguments, settings = _arguments()
    folder = arguments.out.absolute()
    folder.mkdir(parents=True, exist_ok=True)
    log = folder / "findings.jsonl"
    seeds = arguments.only or range(arguments.first, arguments.first + arguments.count)
    done = {seed for seed, finding in _read(log).items() if finding["class"] == "right" or not arguments.again}
    for finding in examine([seed for seed in seeds if arguments.only or seed not in done], folder, settings):
        with log.open("a", encoding="utf-8") as file:
            file.write(f"\n{json.dumps(finding)}")
        print(f"{finding['seed']}: {finding['class']} ({finding['seconds']} CPU s)", flush=True)
    findings = _read(log)
    sys.exit(0 if _summarise([findings[seed] for seed in seeds]) else 1)


if __name__ == "__main__":
    main()
