"""Run a command as a Hydra application: one job or a sweep, with every failure reported and none hidden.

`hydra.main` drops the results of a sweep's jobs and prints tracebacks, so this module drives Hydra's own class.
"""

import contextlib
import re
import shlex
import signal
import sys
import traceback
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import yaml
from hydra import version
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from shem.cli import signals
from shem.cli.messages import say
from shem.cli.overrides import key_of, mend, quote
from shem.errors import ShemError, suggest
from shem.job.blame import describe
from shem.job.config import flattened
from shem.job.stopping import Interrupted, stop
from shem.store.folder import RunFolder


@dataclass(frozen=True)
class Job:
    values: dict[str, Any]
    folder: Path
    overrides: list[str]
    in_sweep: bool
    neighbours: int  # jobs that share this machine's cores; -1 for one on each


@dataclass(frozen=True)
class Outcome:
    name: str
    folder: Path
    error: str | None = None
    signal: int = 0


def parse_arguments(arguments: list[str]) -> Namespace:
    parsed = get_args_parser().parse_intermixed_args(arguments)
    parsed.overrides = [mend(override, parsed.multirun) for override in parsed.overrides]
    return parsed


def launch(work: Callable[[Job], None], config_name: str, arguments: Namespace) -> int:
    """The exit status."""
    version.setbase("1.3")
    GlobalHydra.instance().clear()
    search_path = create_config_search_path("pkg://shem.configs")
    for folder in filter(None, (arguments.config_dir, arguments.config_path)):
        if not Path(folder).is_dir():
            raise ShemError(f"The config folder {folder} does not exist.")
        search_path.prepend("command-line", f"file://{Path(folder).absolute()}", SearchPathQuery(provider="schema"))
    hydra, name = Hydra.create_main_hydra2("shem", search_path), arguments.config_name or config_name
    try:
        return _dispatch(hydra, name, arguments, partial(_run_job, work))
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise ShemError(_explain(error, hydra, name, arguments.overrides)) from None
    except (Interrupted, KeyboardInterrupt):
        return 128 + (stop.number or signal.SIGINT)


def _dispatch(hydra: Hydra, name: str, arguments: Namespace, task: Callable[[DictConfig], Outcome]) -> int:
    overrides = arguments.overrides
    if arguments.help:
        hydra.app_help(name, get_args_parser(), arguments)
    elif arguments.hydra_help:
        hydra.hydra_help(name, get_args_parser(), arguments)
    elif arguments.cfg:
        hydra.show_cfg(name, overrides, arguments.cfg, arguments.package, resolve=True)
    elif arguments.info:
        hydra.show_info(arguments.info, name, overrides)
    elif arguments.shell_completion:
        hydra.shell_completion(name, overrides)
    else:
        settings = hydra.compose_config(name, overrides, RunMode.MULTIRUN).hydra
        if arguments.multirun or settings.mode == RunMode.MULTIRUN:
            return _sweep(hydra, name, overrides, task, settings)
        outcome = hydra.run(name, task, [*overrides, "hydra.mode=RUN"]).return_value
        if "hydra.run.dir" not in map(key_of, overrides):
            with contextlib.suppress(OSError):  # Hydra made the folder, and a refused job left it empty
                outcome.folder.rmdir()
                outcome.folder.parent.rmdir()
        return 128 + outcome.signal if outcome.signal else int(outcome.error is not None)
    return 0


def _sweep(hydra: Hydra, name: str, overrides: list[str], task: Callable, settings: DictConfig) -> int:
    if "joblib" in settings.launcher._target_:
        stop.defer_outside_jobs()
        signals.pass_on_to_workers()
    folder = Path(settings.sweep.dir)
    # Hydra composes the config again, and would read another time into the folder's name.
    fixed = f"hydra.sweep.dir={quote(str(folder))}"
    try:
        batches = hydra.multirun(name, task, [*overrides, fixed, "hydra.mode=MULTIRUN"])
        outcomes = [result.return_value for batch in batches for result in batch]
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, OSError):
        raise
    except Exception as error:  # a launcher lost a job's whole process
        outcomes = [Outcome("the launcher", folder, " ".join(str(error).split())[:400], stop.number)]
    failed = [outcome for outcome in outcomes if outcome.error is not None]
    stopped = max(stop.number, *(outcome.signal for outcome in outcomes))
    if failed:
        lines = "".join(f"\n  {outcome.name} in {outcome.folder}: {outcome.error}" for outcome in failed)
        say("error", f"{len(failed)} of {len(outcomes)} jobs failed:{lines}")
    if stopped and name != "eval":
        kept = [word for word in sys.argv[1:] if key_of(word) not in ("resume", "hydra.sweep.dir")]
        command = shlex.join(["shem-train", *kept, "resume=auto", f"hydra.sweep.dir={folder.absolute()}"])
        say("stopped", f"Continue the sweep with:\n  {command}")
    if not failed and not stopped:
        print(f"All {len(outcomes)} jobs finished. Compare them with: {shlex.join(['shem-report', str(folder)])}")
    return 128 + stopped if stopped else int(bool(failed))


def _run_job(work: Callable[[Job], None], config: DictConfig) -> Outcome:
    """Never raises, so that the rest of a sweep goes on."""
    hydra: Any = HydraConfig.get()
    folder, overrides, in_sweep = (
        Path(hydra.runtime.output_dir),
        list(hydra.overrides.task),
        hydra.mode == RunMode.MULTIRUN,
    )
    name = f"job {hydra.job.num} ({' '.join(overrides)})" if in_sweep else ""
    values: Any = {}
    stop.defer_outside_jobs()
    signals.listen()
    try:
        with stop.deferred(False):
            if stop.number:
                raise Interrupted
            if in_sweep:
                print(f"Starting {name}", flush=True)
            values = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
            work(Job(values, folder, overrides, in_sweep, (hydra.launcher.get("n_jobs") or 1) if in_sweep else 1))
    except Interrupted:
        return Outcome(name, folder, signal=stop.number or signal.SIGTERM)
    except Exception as error:
        message = str(error).partition("\n")[0] if isinstance(error, OmegaConfBaseException) else describe(error)
        if message is None:
            traceback.print_exc()
            message = f"{type(error).__name__}: {error}"
        say("error", message)
        if in_sweep:
            _record_refusal(folder, values, message)
        return Outcome(name, folder, message)
    return Outcome(name, folder)


def _record_refusal(folder: Path, values: dict[str, Any], message: str) -> None:
    """Leave a trace of a job that failed before it began, so that a report of the sweep shows it."""
    with contextlib.suppress(ShemError), RunFolder(folder) as writer:
        paradigm = str(dict(flattened(values)).get("paradigm.name"))
        writer.save("failed", paradigm, {"config": yaml.safe_dump(values, sort_keys=False), "error": message})


def _explain(error: Exception, hydra: Hydra, name: str, overrides: list[str]) -> str:
    """Hydra's message without its search path and links, and with a near miss for an unknown key or option."""
    message = re.split(r"\n+(?:Config search path|See https)", str(error))[0].strip()
    groups = [group for group in hydra.list_all_config_groups() if not group.startswith("hydra")]
    if unknown := re.match(r"Could not override '(.+?)'", message):
        chosen = [override for override in overrides if key_of(override) in groups and "," not in override]
        keys: Any = {}
        with contextlib.suppress(HydraException):
            keys = OmegaConf.to_container(hydra.compose_config(name, chosen, RunMode.RUN))
        known = [key for key, _ in flattened(keys) if key.startswith("hydra") == unknown[1].startswith("hydra")]
        same_end = [key for key in known if key.endswith(f".{unknown[1]}")]
        where = f" with paradigm={keys['paradigm'].get('name')}" if keys and unknown[1].startswith("paradigm.") else ""
        return f"'{unknown[1]}' is no config key{where}. {suggest(unknown[1], same_end or [*known, *groups])}"
    if missing := re.search(r"Could not find '(.+)/(.*?)'", message):
        extra = missing[2].partition("_")[0]
        if missing[1] == "hydra/launcher" and extra in ("joblib", "submitit"):
            return f"hydra/launcher={missing[2]} needs an extra: in Shem's folder, pip install '.[{extra}]'."
        options = hydra.config_loader.get_group_options(missing[1])
        return f"{missing[1]} must be one of {', '.join(options)}, but it is '{missing[2]}'."
    if "missing EQUAL" in message:
        return f"Arguments have the form KEY=VALUE. {message}"
    return message if error.__cause__ is None else f"{message}: {str(error.__cause__).partition(chr(10))[0]}"
