"""ngspice as a `Backend`."""

from shem.engines.spice.ngspice import installation, messages, worker


class Ngspice:
    name = "ngspice"
    version = staticmethod(installation.checked_version)
    start = staticmethod(worker.Worker)
    explain = staticmethod(messages.explained)
    advise = staticmethod(messages.advice)
    is_numerical = staticmethod(messages.is_numerical)
    warnings = staticmethod(messages.warnings_in)
    is_bad_value = staticmethod(messages.is_bad_value)
