"""Hardware that is described by a SPICE netlist, and simulated by ngspice."""

import copy
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from shem import notices
from shem.engines.spice.netlist.analyses import with_their_needs
from shem.engines.spice.netlist.bench import ONLY, Bench, Corner, check_corner
from shem.engines.spice.netlist.overrides import Vain, combined, dropped_tolerances, vain_values
from shem.engines.spice.netlist.probes import Probe, probe_of
from shem.errors import ShemError, check_range, suggest
from shem.files.text import read_bytes
from shem.model.parameters.named import Parameter, Parameters


class Reading(NamedTuple):
    """What a task is known to read of a bench: the vectors of each probe, and the results in lower case."""

    probes: dict[str, Probe]
    results: list[str]


class NetlistSystem:
    """Hardware that a SPICE netlist describes and ngspice simulates. It is used in place of a `System`.

    The task's functions are called with NumPy's numbers, and are not compiled. They read `x["v(out)"]`, `x["v(a,b)"]`
    and `x["i(vdd)"]` over time, the same in `y` at the end of the analysis, and in `p` each result of a .meas line or
    of the script.

    Args:
        netlist: The path of the netlist, or those of several test benches by name, which all see the same chips.
        parameters: Scalar parameters by name, in SI units. Each sets the netlist's top-level .param, resistor,
            capacitor, inductor or DC source of the same name, in any letter case, or a value such as "XM1.w" or
            "x1.m2.l". So does an input of the task.
        corners: For some of the task's corners, a `temp` in °C, a `lib` that maps .lib sections to those that replace
            them, and an `include` that does so for the ends of included paths.
        probes: All the voltages, currents, quantities such as "@m1[gm]" and results that the task reads, or with
            several benches those of each by its name; ngspice then keeps nothing else. By default it keeps every node's
            voltage, every voltage source's current and every result.
        dialect: ngspice's compatibility mode, such as "hs", "ps" or "ltpsa", or "none". By default that of .spiceinit.
        timeout: The seconds after which a chip counts as hung. By default 50 times the first chip's, and at least 5.
        helpers: Names of parameters and inputs that set nothing, even if the netlist has them.
        measured_in: With several benches, the bench of each measure that is not taken in the first. A result that
            several compute is read as `p["BENCH.NAME"]`.
        paths: Folders in which included files are sought too.
        osdi: Compiled models to load. They are code, so name only files that you trust.

    Attributes:
        benches: Each netlist as it was read, by the name of its bench.
        bench: The first of them.
        parameters: The parameters, as a `Parameters`.
        corners: Each corner's temperature, sections and files, by name.
        readings: For each bench, the probes and results that are listed.
        probes: The vectors that each listed voltage or current of the first bench reads.
        meas: The names of its results that are computed on every chip, in lower case.
        keeps_all: Whether `probes` was left out.
        seeded: Whether ngspice draws the random functions itself, as for a run that an earlier release has stored.
        timeout: As it was given, and likewise `measured_in` and `osdi`.

    Example:
        >>> from pathlib import Path
        >>> import shem
        >>> lines = ["RC", "V1 in 0 pulse(0 1 0 1n)", "R1 in out 1k", "C1 out 0 1n", ".tran 10n 5u"]
        >>> _ = Path("rc.cir").write_text("\\n".join([*lines, ".meas tran delay when v(out)=0.5"]))
        >>> system = shem.NetlistSystem("rc.cir", {"R1": shem.AnalogTrainable(1e3, (1e2, 1e4), "log")})
        >>> system.meas
        ['delay']
        >>> system.set_by(["R1", "gain"])
        {'r1': 'R1'}
    """

    def __init__(
        self,
        netlist: str | Path | Bench | Mapping[str, str | Path | Bench],
        parameters: Mapping[str, Parameter] | None = None,
        *,
        corners: Mapping[str, Mapping[str, Any]] | None = None,
        probes: Iterable[str] | Mapping[str, Iterable[str]] | None = None,
        dialect: str = "",
        timeout: float | None = None,
        helpers: Collection[str] = (),
        measured_in: Mapping[str, str] | None = None,
        paths: Sequence[str | Path] = (),
        osdi: Sequence[str | Path] = (),
    ) -> None:
        if timeout is not None:
            check_range("timeout", timeout, 0, above=True)
        folders = [Path(each).expanduser().absolute() for each in paths]
        given = netlist if isinstance(netlist, Mapping) else {ONLY: netlist}
        self.benches = {
            name: each
            if isinstance(each, Bench)
            else Bench(Path(each), read_bytes(Path(each)), dialect.lower(), folders)
            for name, each in given.items()
        }
        if not self.benches:
            raise ShemError("A NetlistSystem needs a netlist, but it is given no bench.")
        self.timeout, self._helpers, self.seeded = timeout, helpers, False
        self.osdi = [_compiled_model(Path(each)) for each in osdi]
        self.parameters = Parameters(parameters or {})
        self.corners = {name: _corner(name, keys) for name, keys in (corners or {}).items()}
        doubts = [doubt for corner in self.corners.values() for doubt in check_corner(self.benches.values(), corner)]
        self.measured_in, self.keeps_all = dict(measured_in or {}), probes is None
        listed = probes if isinstance(probes, Mapping) else {next(iter(self.benches)): probes or ()}
        for name in (*self.measured_in.values(), *listed):
            if name not in self.benches:
                raise ShemError(f"'{name}' is no bench. {suggest(name, self.benches)}")
        self.readings = {
            name: self._reading(bench, listed.get(name, ()), doubts) for name, bench in self.benches.items()
        }
        self.bench, (self.probes, self.meas) = next(iter(self.benches.values())), next(iter(self.readings.values()))
        if not any(isinstance(each, Bench) for each in given.values()):  # a circuit file has checked its own
            doubts += self._set_in_vain(parameters or {})
        remarks = [bench.remarks() for bench in self.benches.values()]
        for note in dict.fromkeys(note for notes, _ in remarks for note in notes):
            notices.note(note)
        for doubt in dict.fromkeys([*(doubt for _, own in remarks for doubt in own), *doubts]):
            notices.warn(doubt)

    def _reading(self, bench: Bench, listed: Iterable[str], doubts: list[str]) -> Reading:
        own = bench.netlist
        doubts += dropped_tolerances(own)
        wanted = own.runnable_meas() if self.keeps_all else list(listed)
        probes = {name: probe_of(name, own) for name in wanted if "(" in name or name.startswith("@")}
        results = [name.lower() for name in wanted if name not in probes]
        if unknown := [name for name in results if not own.has_result(name)]:
            raise ShemError(f"{own.path.name} has no .meas line '{unknown[0]}'. {suggest(unknown[0], own.results)}")
        for meas in with_their_needs(() if self.keeps_all else own.dot_results(results), own.meas):
            if meas.passed_over is not None:
                doubts.append(
                    f"{meas.passed_over.where} would measure '{meas.name}' anew, but uses a name that is not defined. "
                    f"So it keeps the value of line {meas.card.line}."
                )
            if meas.replaced is not None:
                doubts.append(
                    f"{meas.card.where} measures '{meas.name}' anew, so line {meas.replaced.line} is not used."
                )
        return Reading(probes, results)

    def _set_in_vain(self, parameters: Iterable[str]) -> list[str]:
        """Return a doubt for each parameter that no bench uses at any corner, or that something replaces in one."""
        sets, corners = self.set_by(parameters), [Corner(), *self.corners.values()]
        verdicts: dict[str, list[Vain | None]] = {}
        for netlist in dict.fromkeys(bench.at(corner) for bench in self.benches.values() for corner in corners):
            own = [name for name in sets if name in netlist.values]
            found = vain_values(netlist, own, netlist.analyses.keys())
            for name in own:
                verdicts.setdefault(name, []).append(found.get(name))
        return [
            f"'{sets[name]}' does not reach {'the circuit' if vain.wholly else 'every analysis'}, since {vain.reason}."
            for name, each in verdicts.items()
            if (vain := combined(each))
        ]

    def set_by(self, names: Iterable[str]) -> dict[str, str]:
        """Return those of these parameters and inputs that set a value of the netlist.

        Args:
            names: Names of parameters and inputs.

        Returns:
            Each one that sets a value, under that value's name in the netlist, in lower case.
        """
        found: dict[str, str] = {}
        for name in (name for name in names if name not in self._helpers):
            own = any(name.lower() in bench.netlist.values for bench in self.benches.values())
            if own and found.setdefault(name.lower(), name) != name:
                raise ShemError(f"'{found[name.lower()]}' and '{name}' both set the netlist's {name}. Remove one.")
        return found


def with_draws(system: NetlistSystem, *, seeded: bool) -> NetlistSystem:
    """Return the system with its random functions drawn by ngspice from a seed, or else by Shem for each instance."""
    other = copy.copy(system)
    other.seeded = seeded
    return other


def _compiled_model(path: Path) -> Path:
    path = path.expanduser().absolute()
    if not path.is_file():
        raise ShemError(f"The compiled model {path} does not exist. Name a .osdi file that OpenVAF has made.")
    return path


def _corner(name: str, keys: Mapping[str, Any]) -> Corner:
    if unknown := sorted(keys.keys() - {"temp", "lib", "include"}):
        raise ShemError(
            f"A netlist's corner takes temp, lib and include, but '{name}' has '{unknown[0]}'. Put it in the task's "
            "corner."
        )
    return Corner(**keys)
