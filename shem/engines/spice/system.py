"""Hardware that is described by a SPICE netlist, and simulated by ngspice."""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from shem import notices
from shem.engines.spice.netlist.analyses import can_run
from shem.engines.spice.netlist.bench import Bench, Corner
from shem.engines.spice.netlist.probes import probe_of
from shem.errors import ShemError, check_range, suggest
from shem.files.text import read_bytes
from shem.model.parameters.named import Parameter, Parameters


class NetlistSystem:
    """Hardware that a SPICE netlist describes and ngspice simulates. It is used in place of a `System`.

    The task's functions are called with NumPy's numbers, and are not compiled. They read `x["v(out)"]`, `x["v(a,b)"]`
    and `x["i(vdd)"]` over time, the same in `y` at the end of the analysis, and each .meas result in `p`.

    Args:
        netlist: The path of the netlist. Its scripts are never run.
        parameters: Scalar parameters by name, in SI units. Each sets the netlist's top-level .param, resistor,
            capacitor, inductor or DC source of the same name, in any letter case. So does an input of the task.
        corners: For some of the task's corners, a `temp` in °C, and a `lib` that maps .lib sections to those that
            replace them.
        probes: All the voltages, currents and .meas results that the task reads; ngspice then keeps nothing else. By
            default it keeps every node's voltage, every voltage source's current and every .meas result.
        dialect: ngspice's compatibility mode, such as "hs", "ps" or "ltpsa".
        timeout: The seconds after which a chip counts as hung. By default 50 times the first chip's, and at least 5.
        helpers: Names of parameters and inputs that set nothing, even if the netlist has them.

    Attributes:
        bench: The netlist as it was read, at each corner.
        parameters: The parameters, as a `Parameters`.
        corners: Each corner's temperature and sections, by name.
        probes: The vectors that each listed voltage or current reads.
        meas: The names of the .meas lines that are run, in lower case.
        keeps_all: Whether `probes` was left out.
        timeout: As it was given.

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
        netlist: str | Path | Bench,
        parameters: Mapping[str, Parameter] | None = None,
        *,
        corners: Mapping[str, Mapping[str, Any]] | None = None,
        probes: Iterable[str] | None = None,
        dialect: str = "",
        timeout: float | None = None,
        helpers: Collection[str] = (),
    ) -> None:
        if timeout is not None:
            check_range("timeout", timeout, 0, above=True)
        if not isinstance(netlist, Bench):
            netlist = Bench(Path(netlist), read_bytes(Path(netlist)), dialect.lower())
        self.bench, self.timeout, self._helpers = netlist, timeout, helpers
        self.parameters = Parameters(parameters or {})
        self.corners = {name: _corner(name, keys) for name, keys in (corners or {}).items()}
        for corner in self.corners.values():
            self.bench.at(corner)
        own = self.bench.netlist
        runnable = [name for name, meas in own.meas.items() if can_run(meas, own.analyses)]
        wanted = runnable if probes is None else list(probes)
        self.keeps_all = probes is None
        self.probes = {name: probe_of(name, own) for name in wanted if "(" in name}
        self.meas = [name.lower() for name in wanted if "(" not in name]
        if unknown := [name for name in self.meas if name not in own.meas]:
            raise ShemError(f"{own.path.name} has no .meas line '{unknown[0]}'. {suggest(unknown[0], own.meas)}")
        notes, doubts = self.bench.remarks()
        for meas in (own.meas[name] for name in self.meas if not self.keeps_all):
            if meas.replaced is not None:
                doubts.append(
                    f"{meas.card.where} measures '{meas.name}' anew, so line {meas.replaced.line} is not used."
                )
        for note in notes:
            notices.note(note)
        for doubt in doubts:
            notices.warn(doubt)

    def set_by(self, names: Iterable[str]) -> dict[str, str]:
        """Return those of these parameters and inputs that set a value of the netlist.

        Args:
            names: Names of parameters and inputs.

        Returns:
            Each one that sets a value, under that value's name in the netlist, in lower case.
        """
        found: dict[str, str] = {}
        for name in names:
            own = name not in self._helpers and name.lower() in self.bench.netlist.values
            if own and found.setdefault(name.lower(), name) != name:
                raise ShemError(f"'{found[name.lower()]}' and '{name}' both set the netlist's {name}. Remove one.")
        return found


def _corner(name: str, keys: Mapping[str, Any]) -> Corner:
    if unknown := sorted(keys.keys() - {"temp", "lib"}):
        raise ShemError(
            f"A netlist's corner takes temp and lib, but '{name}' has '{unknown[0]}'. Put it in the task's corner."
        )
    return Corner(**keys)
