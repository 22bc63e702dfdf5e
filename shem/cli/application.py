"""Run a command as a Hydra application: one job or a sweep, with every failure reported and none hidden.

`hydra.main` drops the results of a sweep's jobs and prints tracebacks, so this module drives Hydra's own class.
"""

import contextlib
import re
import signal
from argparse import ArgumentParser, Namespace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml
from hydra import version
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from shem.cli.jobs import Work, run_single_job
from shem.cli.messages import add_version_option
from shem.cli.overrides import is_path, key_of, mend
from shem.cli.sweep import sweep
from shem.errors import ShemError, suggest
from shem.runs.stopping import Interrupted, stop
from shem.runs.typed_settings import flattened

_EXTRAS = {"hydra/launcher": ("joblib", "submitit"), "hydra/sweeper": ("optuna",)}


def _parser() -> ArgumentParser:
    parser = ArgumentParser(parents=[get_args_parser()], add_help=False, conflict_handler="resolve")
    add_version_option(parser)
    return parser


def parse_arguments(words: list[str], *, takes_run: bool = False) -> Namespace:
    """Return Hydra's options and overrides. With `takes_run`, one word is a run's `path`, wherever it stands."""
    parser = _parser()
    words = [  # --info needs no value, and would take a path or an override for one
        "--info=all" if word in ("--info", "-i") and ("=" in after or is_path(after)) else word
        for word, after in pairwise([*words, ""])
    ]
    parsed = parser.parse_intermixed_args(words)
    if takes_run:
        paths = [word for word in parsed.overrides if "=" not in word or is_path(word)] or parsed.overrides
        if not paths:
            raise ShemError(f"Name a run folder, as in {parser.prog} RUN.")
        parsed.path = paths[0]
        parsed.overrides.remove(parsed.path)
    parsed.overrides = [mend(override, parsed.multirun) for override in parsed.overrides]
    return parsed


def launch(work: Work, config_name: str, arguments: Namespace) -> int:
    """Do the `work` once or for each job of a sweep, or show what the options ask for. Return the exit status."""
    version.setbase("1.3")
    GlobalHydra.instance().clear()
    search_path = create_config_search_path("pkg://shem.configs")
    for folder in filter(None, (arguments.config_dir, arguments.config_path)):
        if not Path(folder).is_dir():
            raise ShemError(f"The config folder {folder} does not exist.")
        search_path.prepend("command-line", f"file://{Path(folder).absolute()}", SearchPathQuery(provider="schema"))
    if optuna := ConfigStore.instance().repo["hydra"]["sweeper"].get("optuna.yaml"):
        optuna.node.max_failure_rate = 1.0  # the plugin's own default ends a search at its first failed job
    hydra, name = Hydra.create_main_hydra2("shem", search_path), arguments.config_name or config_name
    try:
        return _dispatch(hydra, name, arguments, work)
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise ShemError(_explain(error, hydra, name, arguments.overrides)) from None
    except (Interrupted, KeyboardInterrupt):
        return 128 + (stop.number or signal.SIGINT)


def _dispatch(hydra: Hydra, name: str, arguments: Namespace, work: Work) -> int:
    overrides = arguments.overrides
    if arguments.help:
        hydra.app_help(name, _parser(), arguments)
    elif arguments.hydra_help:
        hydra.hydra_help(name, _parser(), arguments)
    elif arguments.cfg:
        hydra.show_cfg(name, overrides, arguments.cfg, arguments.package, resolve=True)
    elif arguments.info:
        hydra.show_info(arguments.info, name, overrides)
    elif arguments.shell_completion:
        hydra.shell_completion(name, overrides)
    else:
        settings = hydra.compose_config(name, overrides, RunMode.MULTIRUN).hydra
        if arguments.multirun or settings.mode == RunMode.MULTIRUN:
            return sweep(hydra, name, overrides, work, settings)
        outcome = hydra.run(name, partial(run_single_job, work), [*overrides, "hydra.mode=RUN"]).return_value
        if "hydra.run.dir" not in map(key_of, overrides):
            with contextlib.suppress(OSError):  # Hydra made the folder, and a refused job left it empty
                outcome.folder.rmdir()
                outcome.folder.parent.rmdir()
        return 128 + outcome.signal if outcome.signal else int(outcome.error is not None)
    return 0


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
        if extra in _EXTRAS.get(missing[1], ()):
            return f"{missing[1]}={missing[2]} needs an extra: in Shem's folder, pip install '.[{extra}]'."
        options = hydra.config_loader.get_group_options(missing[1])
        return f"{missing[1]} must be one of {', '.join(options)}, but it is '{missing[2]}'."
    if "missing EQUAL" in message:
        return f"Arguments have the form KEY=VALUE. {message}"
    return message if error.__cause__ is None else f"{message}: {str(error.__cause__).partition(chr(10))[0]}"
