"""A search over hard levels, which closes the gap between the soft values that train and the hard ones that are built.

Each probing sample is simulated twice on the same random numbers: as designed, and with a few choices moved at random.
The mean difference over the samples that made a move estimates its effect, so one batch weighs every move at once. The
most promising moves are then tried together on fresh draws, and kept only if they help there too.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from shem.engines.base import Rows
from shem.engines.ode.engine import OdeEngine
from shem.errors import ShemError
from shem.jaxpr.batching import vmap_last
from shem.model.draws import Draw
from shem.model.parameters.named import Design
from shem.model.parameters.trainables import DiscreteTrainable
from shem.montecarlo.statistics import tail_mean
from shem.train.problem import Problem

_MOVED_PER_SAMPLE = 4
_TRIED_SHARES = (1, 1 / 2, 1 / 4, 1 / 8)  # of the promising moves, from the best


class _Move(NamedTuple):
    """A change of one element to another level. Its `t_value` is its effect on the loss, in standard errors."""

    t_value: float
    name: str
    element: tuple[int, ...]
    level: float


def level_search(problem: Problem) -> "LevelSearch | None":
    """Return the search that the settings ask for, if there are levels to search. Refuse one that cannot work."""
    experiment, space, training = problem
    obstacles = {
        "corners": experiment.task.corners,
        "trims": experiment.system.parameters.trims,
        "a yield": training.objective == "yield" or experiment.task.loss is None,
        "a netlist": not isinstance(experiment.engine, OdeEngine),
    }
    if training.search.rounds and (what := next((what for what, present in obstacles.items() if present), None)):
        raise ShemError(
            f"The search over levels does not work with {what}. Set train.search.rounds=0: levels train without it."
        )
    discrete = {name: each for name, each in space.trainables.items() if isinstance(each, DiscreteTrainable)}
    choices = {name: each for name, each in discrete.items() if not space.frozen[name].all()}
    return LevelSearch(problem, choices) if choices and training.steps and training.search.rounds else None


class LevelSearch:
    def __init__(self, problem: Problem, choices: dict[str, DiscreteTrainable]) -> None:
        experiment, space, training = problem
        self._experiment, self._tail, self._choices = experiment, training.tail, choices
        self._free = {name: ~space.frozen[name] for name in self._choices}
        count = sum(int(free.sum()) for free in self._free.values())
        self._chance = min(0.5, _MOVED_PER_SAMPLE / max(count, 1))
        self._index = np.arange(training.enough(training.search.samples))
        self._plan = experiment.equations.plan  # a probe that fails under it is left out
        self._chunk = experiment.equations.programs.chunk_for(self._plan, "train", len(self._index))
        self._kernel = self._chunk.kernel(self._probe, "the search over levels")

    def _moves(self, name: str) -> np.ndarray:
        """Return strides of 1, 2, 4, … levels, up and down."""
        strides = 2 ** np.arange(int(math.log2(len(self._choices[name].levels) - 1)) + 1)
        return np.concatenate([strides, -strides])

    def _made(self, name: str, draw: Draw, legal: Array) -> Array:
        """Return whether a sample makes each move [moves, *shape]: at most one for each choice, and a legal one."""
        rank = jnp.cumsum(legal, axis=0) - 1
        chosen = jnp.floor(draw.fork(name).uniform(legal.shape[1:]) / self._chance * legal.sum(0))
        return legal & (rank == chosen[None])

    def _probe(self, shared: tuple, index: Array, weight: Array) -> tuple[tuple, dict]:
        """Sum 1, the change of the loss and its square: over the samples that made each move, and over all."""
        design, targets, legal, threshold, conditions = shared

        def probed(draw: Draw) -> dict[str, Array]:
            moved = dict(design)
            for name in self._choices:
                made = self._made(name, draw, legal[name])
                moved[name] = jnp.where(made.any(0), (made * targets[name]).sum(0), design[name])
            return moved

        def cost(design_of: Callable[[Draw], dict[str, Array]]) -> Array:
            simulated = self._chunk.run(design_of, conditions, Rows(index))
            losses = self._chunk.results(self._chunk.task.loss, simulated).loss
            return jnp.maximum(losses, threshold)  # CVaR counts only what passes its quantile

        def moves_of(index: Array) -> dict[str, Array]:
            draw = Draw(conditions.key, index, "train").fork("design")
            return {name: self._made(name, draw, legal[name]) for name in self._choices}

        change = cost(probed) - cost(lambda _: design)
        weight = jnp.where(jnp.isfinite(change), weight, 0)
        change = jnp.where(weight > 0, change, 0)
        moments = jnp.stack([weight, change, change**2], axis=-1)
        made = vmap_last(moves_of, index)
        return (), {name: (each.astype(float) @ moments, moments.sum(0)) for name, each in made.items()}

    def improve(self, design: Design, number: int) -> Design:
        """Return a design that is no worse on the fresh draws of the round with this number."""
        confirming, tail = self._index[: max(16, len(self._index) // 2)], self._tail

        def losses_of(design: Design) -> np.ndarray:
            return np.nan_to_num(self._experiment.losses(design, confirming, "validation", number + 1), nan=np.inf)

        losses = losses_of(design)
        ranked = self._ranked(design, np.quantile(losses, 1 - tail) if tail < 1 else -np.inf, number)
        candidates = [design]
        for count in sorted({math.ceil(len(ranked) * share) for share in _TRIED_SHARES} - {0}):
            candidates.append({name: value.copy() for name, value in design.items()})
            for move in ranked[:count]:
                candidates[-1][move.name][move.element] = move.level
        scores = [tail_mean(each, tail) for each in (losses, *map(losses_of, candidates[1:]))]
        return candidates[int(np.argmin(scores))]

    def _ranked(self, design: Design, threshold: float, number: int) -> list[_Move]:
        """Return each choice's best move where that seems to help, the surest first."""
        targets, legal = {}, {}
        for name, choice in self._choices.items():
            positions = np.add.outer(self._moves(name), choice.position(design[name]))
            legal[name] = (positions >= 0) & (positions < len(choice.levels)) & self._free[name]
            targets[name] = choice.levels[positions.clip(0, len(choice.levels) - 1)]
        programs, index = self._experiment.equations.programs, self._index
        occasion = self._experiment.occasion("train", number, number * len(index), "search")
        conditions = programs.conditions(occasion)._replace(controls=programs.controls(self._plan))
        shared = (design, targets, legal, float(threshold), conditions)
        ranked = []
        for name, (moments, overall) in self._kernel(shared, index)[1].items():
            count, total, squares = np.moveaxis(moments, -1, 0)
            with np.errstate(all="ignore"):
                # Against the samples that left this choice alone, so that the other moves' effects cancel.
                effect = total / count - (overall[1] - total.sum(0)) / (overall[0] - count.sum(0))
                score = np.nan_to_num(effect / (np.sqrt(squares + overall[2] / overall[0]) / count), nan=0.0)
            best = score.argmin(0)
            for element in np.ndindex(best.shape):
                move = (best[element], *element)
                if score[move] < -1:
                    ranked.append(_Move(score[move], name, element, targets[name][move]))
        return sorted(ranked)
