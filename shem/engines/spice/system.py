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
    """Stands where a `System` does. A parameter or input sets the netlist's .param or element of the same name.

    The task's functions are called with NumPy's numbers, and are not compiled. They read `x["v(out)"]`, `x["v(a,b)"]`
    and `x["i(vdd)"]` over time, the same in `y` at the end of the analysis, and each .meas result in `p`.

    - `corners` gives some of the task's corners a `temp` in °C, and a `lib` that replaces .lib sections by others.
    - `probes` lists all that the task reads of these; ngspice then keeps nothing else. By default it keeps every node's
      voltage, every voltage source's current and every .meas result.
    - `dialect` is ngspice's compatibility mode, and `timeout` the seconds after which a chip counts as hung.

        system = shem.NetlistSystem("amp.cir", {"w": shem.AnalogTrainable(4e-6, (1e-6, 9e-5), "log")})
        peak = shem.Measure.highest(lambda t, x, p, u: x["v(out)"])
        task = shem.Task(measures={"peak": peak}, specs={"peak": shem.Spec(max=1.95)})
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
        helpers: Collection[str] = (),  # names that set nothing, even if the netlist has them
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
        for name in set(self.meas) - own.meas.keys():
            raise ShemError(f"{own.path.name} has no .meas line '{name}'. {suggest(name, own.meas)}")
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
        """Which of these parameters and inputs set something, by its name in the netlist."""
        found: dict[str, str] = {}
        for name in names:
            own = name not in self._helpers and name.lower() in self.bench.netlist.values
            if own and found.setdefault(name.lower(), name) != name:
                raise ShemError(f"'{found[name.lower()]}' and '{name}' both set the netlist's {name}. Remove one.")
        return found


def _corner(name: str, keys: Mapping[str, Any]) -> Corner:
    for key in keys.keys() - {"temp", "lib"}:
        raise ShemError(
            f"A netlist's corner takes temp and lib, but '{name}' has '{key}'. Put it in the task's corner."
        )
    return Corner(**keys)
