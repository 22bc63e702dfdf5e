"""One training job: the loop with its checkpoints, from a fresh start or from a stored run."""

import contextlib
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from shem.engines.base import UNSTABLE
from shem.engines.runtime import on_any_host
from shem.errors import ShemError
from shem.model.parameters.named import same_design
from shem.montecarlo.failures import remedy
from shem.montecarlo.statistics import count_runaway
from shem.runs.job.outcome import Trained, no_better_design
from shem.runs.job.session import Session
from shem.runs.stopping import Interrupted, stop
from shem.runs.store.folder import WriteError
from shem.runs.store.results import Run
from shem.runs.user_errors import describe
from shem.train import checkpoint
from shem.train.state import Start
from shem.train.trainer import Choice, Trainer
from shem.train.validation import MISSED


def run_training(
    session: Session, folder: Path, design: Mapping[str, np.ndarray], stored: Run | None, ranked: bool = False
) -> None:
    """A job of a search is `ranked`: it stores its design's objective on validation draws."""
    config = session.config
    training = dataclasses.replace(config.train, freeze=[*config.train.freeze, *session.study.frozen])
    if training.objective == "auto" and not session.study.task.specs:  # test.spec alone asks for no yield
        training = dataclasses.replace(training, objective="mean")
    trainer = Trainer(
        session.experiment, training, config.optimizer, session.unlabelled(design, config.design or folder)
    )
    if stored is not None:
        trainer.state = checkpoint.from_tree(stored.tree["checkpoint"])

    def save(status: str, **more: Any) -> None:
        start = trainer.state.starts[0]
        designs = {"initial": trainer.space.initial, "final": trainer.state.searched or trainer.space.decode(start.raw)}
        session.save(status, designs, _progress(trainer, start) | more)

    with session.writing(folder, resuming=config.resume is not None):
        try:
            save("running")
            trainer.warn_of_gradient_fault()
            _loop(session, trainer, save)
            _finish(session, trainer, trainer.chosen(), ranked)
        except Interrupted:
            save("interrupted")
            session.observer.stopped(folder, trainer.state.step)
            raise
        except WriteError:
            raise
        except Exception as error:
            with contextlib.suppress(ShemError):
                save("failed", error=describe(error, config.paradigm.get("file")) or repr(error))
            raise


def _loop(session: Session, trainer: Trainer, save: Any) -> None:
    state, steps, every = trainer.state, trainer.training.steps, trainer.training.checkpoint_every
    done = state.step + (0 if trainer.stepping else state.rounds)
    with session.observer.progress(done, steps + trainer.rounds) as show, stop.deferred():
        while not (stopped := on_any_host(bool(stop.number))) and not trainer.finished:
            trainer.advance()
            if state.step % every == 0 or not trainer.stepping or stop.wants_checkpoint:
                stop.wants_checkpoint = False
                save("running")
            loss = _latest(trainer)
            starts = f" (best of {len(state.starts)} starts)" if len(state.starts) > 1 else ""
            show(state.step + state.rounds, "searching hard levels" if state.rounds else loss + starts)
    if stopped or stop.number:
        raise Interrupted


def _latest(trainer: Trainer) -> str:
    starts, parts = trainer.state.starts, []
    if trainer.experiment.task.loss is not None or not starts[0].yields:
        parts.append(f"loss {min(start.losses[-1] for start in starts):.4g}")
    if starts[0].yields:
        parts.append(f"yield {max(start.yields[-1] for start in starts):.1%}")
    return ", ".join(parts)


def _finish(session: Session, trainer: Trainer, choice: Choice, ranked: bool) -> None:
    start, state, training = choice.start, trainer.state, trainer.training
    _warn_of_failures(session, trainer, start)
    if state.step and training.validates:
        if same_design(trainer.space.initial, choice.design):
            session.warn(no_better_design(trainer, start))
        else:
            session.note(f"the best design on validation draws is the one after {choice.step} of {state.step} steps")
    tree = _progress(trainer, start)
    tree["train"]["chosen_step"] = choice.step
    if ranked:
        tree["train"]["objective"] = trainer.objective.validate(choice.design)
    trained = Trained(training, trainer.gradient, state.gradient_fault, start.losses, trainer.optimizer)
    session.finish({"initial": trainer.space.initial, "final": choice.design}, tree, trained)


def _warn_of_failures(session: Session, trainer: Trainer, start: Start) -> None:
    if sum(start.failed):
        session.warn(f"{sum(start.failed)} training samples failed, and were left out. {remedy(session.experiment)}")
    if start.losses and not start.yields and (runaway := count_runaway(start.losses, usual=start.losses[0])):
        session.warn(
            f"In {runaway} training steps the loss was over a million times the usual one. Diverging samples may have "
            f"steered the design, which optimizer.clip limits. {UNSTABLE}"
        )
    if trainer.state.diverged:
        session.warn(
            f"{trainer.state.diverged} starts were given up, as they were not finite. {remedy(session.experiment)}"
        )


def _progress(trainer: Trainer, start: Start) -> dict[str, Any]:
    saved = checkpoint.to_tree(trainer.state)
    own = saved["starts"][str(start.number)]
    train = {
        "loss": own["losses"],
        "step_seconds": saved["seconds"],
        "start": start.number,
        **{key: own[key] for key in ("failed", "history", "history_steps")},
    }
    if start.validation:
        steps, losses = own["validation"].T
        missed = (losses >= MISSED) & bool(start.yields)
        train |= {"validation_steps": steps.astype(int), "validation_loss": np.where(missed, np.nan, losses)}
    if start.yields:
        train["yield"] = own["yields"]
    return {"train": train, "checkpoint": saved}
