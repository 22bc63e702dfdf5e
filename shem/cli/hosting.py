"""Set up this process for one job of a command."""

import os
import warnings

import jax

from shem.cli import signals
from shem.cli.display import Terminal
from shem.cli.jobs import Job
from shem.engines import runtime
from shem.files.cache import cache_dir
from shem.files.stored import StoredInputs
from shem.runs.config import Config
from shem.runs.job.session import Session


def _start_runtime(config: Config, job: Job) -> None:
    """Workers of a launcher run many jobs, so each job sets all of the process's state."""
    devices, cache = config.devices, cache_dir() / "compiled" if config.cache else None
    if devices is None and job.neighbours != 1:
        neighbours = job.neighbours if job.neighbours > 0 else max(1, runtime.cores() + 1 + job.neighbours)
        devices = max(1, runtime.cores() // neighbours)
    # A damaged or read-only cache only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    # Diffrax's checks call back into Python, which keeps a program out of the cache. As NaN they are failed samples.
    os.environ.setdefault("EQX_ON_ERROR", "nan")
    # To note each operation's line of Python takes a fifth of the time to compile, and only a profiler reads it.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    runtime.configure(config.precision, devices, cache)
    if config.distributed.wanted:
        runtime.join_hosts(config.distributed.coordinator, config.distributed.processes, config.distributed.process_id)
        signals.listen()  # JAX has taken SIGTERM for itself


def open_session(config: Config, job: Job, sources: StoredInputs, text: str) -> Session:
    _start_runtime(config, job)
    session = Session(config, sources, text, Terminal(live=job.neighbours == 1))
    for kind, level in (("mismatch", "rstd"), ("noise", "amplitude")):
        keys = {f"nonideality.{kind}.{level}", f"nonideality.{kind}.scale"}
        if getattr(config.flaws, kind) is None and any(each.partition("=")[0] in keys for each in job.overrides):
            session.warn(f"The {kind} is off, so its strength has no effect. Set nonideality={kind} or mismatch_noise.")
    return session
