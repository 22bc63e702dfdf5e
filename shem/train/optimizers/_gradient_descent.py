"""What the optimisers of Optax share. Optax sees all raw numbers as one vector, in the order of their names."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax

from shem.model.parameters.space import Raw
from shem.train.objectives.base import Evaluation, Objective
from shem.train.optimizers._backtracking import Accepted, backtrack
from shem.train.optimizers._base import AskTell, Differentiate, GradientRequest
from shem.train.settings import Optimizer
from shem.train.state import Tree

_UNIT_UPDATE = 0.3
_compiled: dict[Optimizer, Callable] = {}


def _flat(raw: Raw) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(raw[name].ravel() for name in sorted(raw))]).astype(jnp.result_type(float))


def _numbered(moments: optax.OptState) -> dict[str, np.ndarray]:
    return {str(position): leaf for position, leaf in enumerate(jax.tree.leaves(moments))}


class GradientDescent(AskTell):
    """A step along the gradient by an Optax `rule`.

    The state has the rule's "moments", and a "unit": the size of the first loss that was not 0, or with
    `optimizer.relative` of the recent losses. A rule that is `scale_free` gets the gradient in that unit, which keeps
    Adam's ε small beside a loss in, say, volts squared. With `optimizer.backtrack`, it has the design that was last
    "accepted" too.
    """

    follows_gradient = scale_free = True

    def __init__(self, settings: Optimizer, objective: Objective) -> None:
        super().__init__(settings, objective)
        self._shapes, self._structure = jax.tree.flatten(
            jax.eval_shape(self.rule().init, _flat(self.problem.space.raw))
        )
        self._update = _compiled.setdefault(
            replace(settings, learning_rate=1.0, backtrack=False), jax.jit(self.rule().update)
        )

    @abstractmethod
    def rule(self) -> optax.GradientTransformation:
        """Return the rule at rate 1. The rate is applied afterwards, so that changing it compiles nothing."""

    def state(self, raw: Raw, abandoned: Tree | None = None) -> Tree:
        moments = _numbered([np.zeros(leaf.shape, leaf.dtype) for leaf in self._shapes])
        return {"raw": raw, "moments": moments, "unit": abandoned["unit"] if abandoned else 0.0}

    def ask(self, state: Tree, step: int) -> GradientRequest:
        return GradientRequest(state["raw"])

    def line_search(self, state: Tree, step: int, design: Raw, differentiate: Differentiate) -> tuple[Tree, Evaluation]:
        if not self.settings.backtrack:
            return state, differentiate(design)
        if "accepted" in state:
            travelling = self.objective.is_constrained and step < self.problem.training.steps / 2
            previous = Accepted(**state["accepted"])
            accepted, result = backtrack(previous, design, differentiate, is_first=step == 1, travelling=travelling)
        else:
            result = differentiate(design)
            accepted = Accepted.first(result, self.objective.ceiling(result))
        return state | {"raw": accepted.raw, "accepted": accepted._asdict()}, result

    def tell(self, state: Tree, step: int, results: list[Evaluation]) -> Tree:
        settings, raw, gradient, loss = self.settings, state["raw"], results[0].gradient, abs(results[0].loss)
        unit = 1.0 if self.objective.normalises_gradient else float(state["unit"]) or loss
        factor = 1 / (unit or 1) if self.scale_free or settings.relative else 1.0
        if settings.clip is not None:
            norm = np.sqrt(sum(np.square(part).sum() for part in gradient.values()))
            factor *= settings.clip / norm if norm > settings.clip else 1
        # Adam squares the gradient, which must not overflow float32.
        scaled = _flat({name: np.clip(part * factor, -1e18, 1e18) for name, part in gradient.items()})
        leaves = [np.asarray(state["moments"][str(position)]) for position in range(len(self._shapes))]
        moments = jax.tree.unflatten(self._structure, leaves)
        change, moments = jax.device_get(self._update(scaled, moments, _flat(raw)))
        if settings.relative:  # only for later steps, since dividing a batch by its own loss would bias it
            unit += _UNIT_UPDATE * (loss - unit)
        direction = change.astype(np.float64) * (_flat(state["accepted"]["factors"]) if "accepted" in state else 1)
        moved = self.moved(raw, direction, settings.rate(step, self.problem.training.steps))
        return state | {"raw": moved, "moments": _numbered(moments), "unit": unit}
