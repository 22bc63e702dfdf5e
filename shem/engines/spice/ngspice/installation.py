"""Try the installed ngspice on a voltage divider, so that its own faults are never blamed on a user's netlist."""

import re
import threading
from functools import cache

from shem.engines.spice.ngspice.process import NoAnswer, Process, find_ngspice
from shem.engines.spice.scratch import ScratchFolder
from shem.errors import ShemError

_DIVIDER = "* divider\nV1 in 0 1\nR1 in out 1k\nR2 out 0 1k\n.end\n"
_SECONDS = 30.0


def checked_version() -> str:
    """Return the version of the ngspice on the PATH, such as "46", once it has shown that it works."""
    return _checked_version(find_ngspice())


@cache
def _checked_version(program: str) -> str:
    try:
        output = _try_divider()
        problem = None if re.search(r"v\(out\) = 5\.0+e-01", output) else "gives no right answer"
    except NoAnswer as silence:
        output, problem = silence.output, "hangs" if silence.hung else "crashes"
    except OSError as error:
        raise ShemError(f"ngspice could not be started: {error}. Check the program, and TMPDIR.") from None
    if problem:
        last_words = "".join(f"\n  {line}" for line in output.strip().splitlines()[-5:]) or " nothing"
        raise ShemError(
            f"{program} {problem} even on a voltage divider, so the fault lies with this ngspice and not with your "
            f"netlist. Install another build, and put it first on the PATH. It says:{last_words}"
        )
    version = re.search(r"ngspice-(\S+)", output)
    return version[1] if version else "unknown"


def _try_divider() -> str:
    folder = ScratchFolder()
    try:
        (folder.path / "divider.cir").write_text(_DIVIDER)
        process = Process(folder.path, threading.Event())
        try:
            return process.ask(["version -s", "source divider.cir", "op", "print v(out)"], lambda: _SECONDS)[0]
        finally:
            process.close()
    finally:
        folder.close()
