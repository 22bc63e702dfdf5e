"""The one place that names the SPICE program in use."""

from shem.engines.spice.ngspice.backend import Ngspice
from shem.engines.spice.simulator import Backend

BACKEND: Backend = Ngspice()
