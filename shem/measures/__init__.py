"""The measures of a waveform or a small-signal response, and the specs that limit them. Does not load JAX.

Each kind of measure is one class, written once for both engines. Importing its module here registers it.
"""

from shem.measures import margins, noise, oscillation, small_signal, spectrum, timing, transient  # noqa: F401
