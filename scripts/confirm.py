"""Train the gf180mcu amplifier under the defaults, and check its yield on fresh chips with plain ngspice alone.

The circuit file is examples/gf180/ota.yaml, or one with the same measures. Shem only trains and exports here.
"""

import argparse
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import yaml
from scipy.stats import binomtest

import shem
from scripts.bench.measure import table
from scripts.bench.netlists import run_ngspice

CHIP = """setseed {seed}
reset
tran 0.5n 100n
meas tran late find v(out) at=45n
let first = v(out)[0]
let supply = i(vdd)[length(time) - 1]
print first supply
destroy all
"""


def without_scripts(netlist):
    return re.sub(r"(?ims)^\s*\.control.*?^\s*\.endc", "", netlist)


def at_corner(netlist, corner):
    for old, new in corner.get("lib", {}).items():
        netlist = re.sub(rf"(?im)^(\.lib .*) {old}$", rf"\1 {new}", netlist)
    return re.sub(r"(?im)^\.end$", f".temp {corner['temp']}\n.end", netlist) if "temp" in corner else netlist


def passing(path, seeds):
    """Return whether each chip meets the amplifier's four specs."""
    commands = f"set numdgt=12\nsource {path.name}\n" + "".join(CHIP.format(seed=seed) for seed in seeds)
    output = run_ngspice(path.with_suffix(".script"), commands)
    first, late, supply = (
        np.array(re.findall(rf"(?m)^{name}\s*=\s*(\S+)", output), float) for name in ("first", "late", "supply")
    )
    assert len(first) == len(late) == len(supply) == len(seeds), "a chip failed in plain ngspice"
    size = {name: float(value) for name, value in re.findall(r"\b([wl][ipt])=([\d.e+-]+)\s", path.read_text())}
    area = 2 * sum(size[f"w{each}"] * size[f"l{each}"] for each in "ipt")
    return (abs(first - 1.4) <= 4e-3) & (abs(late - 1.9) <= 5e-3) & (-3.3 * supply <= 200e-6) & (area <= 120e-12)


def share(passed):
    low, high = binomtest(int(passed.sum()), len(passed)).proportion_ci()
    return f"{passed.mean():.1%} ({low:.1%} to {high:.1%})"


def stored_share(run, group):
    low, high = run.get(f"{group}/yield_interval")
    return f"{run.get(f'{group}/yield'):.1%} ({low:.1%} to {high:.1%})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("circuit", type=Path)
    parser.add_argument("--out", type=Path, required=True, help="the run's folder, which must be new")
    parser.add_argument("--chips", type=int, default=1000)
    arguments, overrides = parser.parse_known_args()
    folder, commands = arguments.out, Path(sys.executable).parent

    began = time.perf_counter()
    train = [
        commands / "shem-train",
        "paradigm=circuit",
        f"paradigm.file={arguments.circuit}",
        f"hydra.run.dir={folder}",
    ]
    subprocess.run([*train, *overrides], check=True)
    seconds = time.perf_counter() - began
    export = subprocess.run([commands / "shem-export", folder, "--format", "spice"], check=True, capture_output=True)

    corners = yaml.safe_load(arguments.circuit.read_text()).get("corners") or {"": {}}
    paths = [folder / f"plain_{number}.cir" for number in range(len(corners))]
    for path, corner in zip(paths, corners.values(), strict=True):
        path.write_text(at_corner(without_scripts(export.stdout.decode()), corner))
    with ThreadPoolExecutor(2) as threads:
        passed = np.array(list(threads.map(lambda path: passing(path, range(1, arguments.chips + 1)), paths)))

    run = shem.read_run(folder)
    groups = {name: f"/corners/{name}" for name in corners if name} | {"all": ""}
    rows = [
        [name, *(stored_share(run, f"test/{stage}{group}") for stage in ("initial", "final")), share(chips)]
        for (name, group), chips in zip(groups.items(), [*passed[: len(groups) - 1], passed.all(0)], strict=True)
    ]
    title = f"{arguments.circuit.name}: shem-train took {seconds:.0f} s. Yields, with 95% intervals."
    table(title, ["corner", "start", "final", f"plain ngspice, {arguments.chips} fresh chips"], rows)


if __name__ == "__main__":
    main()
