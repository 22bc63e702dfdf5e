"""A trainer's state as a tree of plain arrays, and back. Stored runs depend on this layout.

A start's group holds the entries of its optimiser's state beside the loop's own.
"""

from dataclasses import asdict

import numpy as np

from shem.train.objectives.yield_direction import Steering
from shem.train.state import Start, State, Tree

_OWN = {"best_raw", "best_loss", "losses", "failed", "validation", "history", "history_steps", "yields", "steering"}


def _start_to_tree(start: Start) -> Tree:
    assert _OWN.isdisjoint(start.optimizer), f"An optimiser's state must not use the keys {sorted(_OWN)}."
    designs = [design for _, design in start.history]
    return start.optimizer | {
        "best_raw": start.best_raw,
        "best_loss": start.best_loss,
        "losses": np.array(start.losses, np.float64),
        "failed": np.array(start.failed, np.int64),
        "validation": np.array(start.validation, np.float64).reshape(-1, 2),
        "history_steps": np.array([step for step, _ in start.history], np.int64),
        "history": {name: np.stack([design[name] for design in designs]) for name in (designs[0] if designs else ())},
        **({"yields": np.array(start.yields), "steering": asdict(start.steering)} if start.yields else {}),
    }


def _start_from_tree(number: int, tree: Tree) -> Start:
    designs, steps = tree["history"].items(), enumerate(tree["history_steps"].tolist())
    return Start(
        number=number,
        optimizer={key: value for key, value in tree.items() if key not in _OWN},
        best_raw=tree["best_raw"],
        best_loss=float(tree["best_loss"]),
        losses=tree["losses"].tolist(),
        failed=tree["failed"].tolist(),
        validation=[(int(step), loss) for step, loss in tree["validation"].tolist()],
        history=[(step, {name: np.asarray(values[row]) for name, values in designs}) for row, step in steps],
        yields=np.asarray(tree.get("yields", [])).tolist(),
        steering=Steering(**tree.get("steering", {})),
    )


def to_tree(state: State) -> Tree:
    return {
        "step": state.step,
        "seconds": np.array(state.seconds, np.float64),
        "diverged": state.diverged,
        "rounds": state.rounds,
        "searched": state.searched or {},
        "slope_fault": state.gradient_fault,
        "perturbation": state.perturbation,
        "starts": {str(start.number): _start_to_tree(start) for start in state.starts},
    }


def from_tree(tree: Tree) -> State:
    return State(
        starts=[_start_from_tree(int(key), tree["starts"][key]) for key in sorted(tree["starts"], key=int)],
        seconds=tree["seconds"].tolist(),
        diverged=int(tree["diverged"]),
        rounds=int(tree["rounds"]),
        searched={name: np.asarray(value) for name, value in tree["searched"].items()} or None,
        gradient_fault=str(tree.get("slope_fault", "")),
        perturbation=float(tree.get("perturbation", 0.0)),
    )
