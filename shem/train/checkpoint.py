"""A trainer's state as a tree of plain arrays, and back. Stored runs depend on this layout."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from shem.train.objectives.yields import Steering
from shem.train.state import Start, State


def history_of(start: Start) -> dict[str, Any]:
    designs = [design for _, design in start.history]
    return {
        "history_steps": np.array([step for step, _ in start.history], np.int64),
        "history": {name: np.stack([design[name] for design in designs]) for name in (designs[0] if designs else ())},
    }


def to_tree(state: State) -> dict[str, Any]:
    starts = {
        str(start.number): {
            "raw": start.raw,
            "moments": {str(position): moment for position, moment in enumerate(start.moments)},
            "best_raw": start.best_raw,
            "best_loss": start.best_loss,
            "unit": start.unit,
            "losses": np.array(start.losses, np.float64),
            "failed": np.array(start.failed, np.int64),
            "validation": np.array(start.validation, np.float64).reshape(-1, 2),
            **history_of(start),
            **({"yields": np.array(start.yields), "steering": asdict(start.steering)} if start.yields else {}),
        }
        for start in state.starts
    }
    return {
        "step": state.step,
        "seconds": np.array(state.seconds, np.float64),
        "diverged": state.diverged,
        "rounds": state.rounds,
        "searched": state.searched or {},
        "slope_fault": state.gradient_fault,
        "perturbation": state.perturbation,
        "starts": starts,
    }


def from_tree(tree: Mapping[str, Any]) -> State:
    starts = [
        Start(
            number=int(number),
            raw=dict(start["raw"]),
            moments=[np.asarray(start["moments"][str(position)]) for position in range(len(start["moments"]))],
            best_raw=dict(start["best_raw"]),
            best_loss=float(start["best_loss"]),
            unit=float(start["unit"]),
            losses=start["losses"].tolist(),
            failed=start["failed"].tolist(),
            validation=[(int(step), loss) for step, loss in start["validation"].tolist()],
            history=[
                (step, {name: np.asarray(values[row]) for name, values in start["history"].items()})
                for row, step in enumerate(start["history_steps"].tolist())
            ],
            yields=np.asarray(start.get("yields", [])).tolist(),
            steering=Steering(**start.get("steering", {})),
        )
        for number, start in sorted(tree["starts"].items(), key=lambda item: int(item[0]))
    ]
    searched = {name: np.asarray(value) for name, value in tree["searched"].items()} or None
    return State(
        starts=starts,
        seconds=tree["seconds"].tolist(),
        diverged=int(tree["diverged"]),
        rounds=int(tree["rounds"]),
        searched=searched,
        gradient_fault=str(tree.get("slope_fault", "")),
        perturbation=float(tree.get("perturbation", 0.0)),
    )
