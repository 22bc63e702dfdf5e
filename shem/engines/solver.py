"""The choice of solver and gradient method, and which combinations work. Does not load JAX."""

from dataclasses import dataclass, field, replace

from shem.engines.ode.diffrax.methods import DEFAULT, DIFFRAX_METHODS, DiffraxMethod, check_method
from shem.engines.ode.methods.explicit import TABLEAUS
from shem.engines.ode.methods.tableau import Tableau
from shem.errors import ShemError, check_choice, check_range

GRADIENTS = ("backprop", "checkpoint", "adjoint", "forward", "perturbation")
MAX_STEPS = 10_000_000

# The continuous adjoint runs the state backwards in time, which is unstable wherever it decays. Restarting from this
# many stored states bounds the damage, in memory that does not depend on the number of steps.
ANCHORS = 32
# The states that reverse mode keeps in the adaptive loop. It computes the steps between them again.
CHECKPOINTS = {"backprop": 128, "checkpoint": 16, "adjoint": ANCHORS}


@dataclass(frozen=True)
class Method:
    """What a solver is and needs. The rest of Shem asks this, and does not compare names."""

    name: str
    stages: int = 0  # 0 for a method without time steps
    error_order: int = 0  # 0 for fixed steps
    steps_per_time_constant: int = 4  # of its grid
    implicit: bool = False  # whether it solves linear systems, and so takes balances
    calculus: str = "stratonovich"  # to which it converges on a Wiener path of straight lines
    gradients: tuple[str, ...] = GRADIENTS
    of_diffrax: bool = False

    @property
    def adaptive(self) -> bool:
        return self.error_order > 0


def _steps_per_time_constant(order: int) -> int:
    return {1: 64, 2: 8}.get(order, 4)


def _explicit(name: str, tableau: Tableau) -> Method:
    return Method(
        name,
        stages=len(tableau.weights),
        error_order=0 if tableau.embedded is None else tableau.order,
        steps_per_time_constant=_steps_per_time_constant(tableau.order),
        calculus="stratonovich" if tableau.rows else "ito",
    )


_WITHOUT_ADJOINT = tuple(name for name in GRADIENTS if name != "adjoint")
METHODS = {
    method.name: method
    for method in (
        *(_explicit(name, tableau) for name, tableau in sorted(TABLEAUS.items(), key=lambda item: item[1].order)),
        Method("stiff", 6, error_order=4, implicit=True, gradients=_WITHOUT_ADJOINT),
        Method("laplace", gradients=_WITHOUT_ADJOINT),
    )
}


def _of_diffrax(name: str, method: DiffraxMethod) -> Method:
    return Method(
        name,
        method.stages,
        error_order=method.order if method.adaptive else 0,
        steps_per_time_constant=4 if method.adaptive else _steps_per_time_constant(method.order),
        implicit=method.implicit,
        calculus=method.calculus,
        gradients=_WITHOUT_ADJOINT,
        of_diffrax=True,
    )


def _names(**wanted: object) -> str:
    fitting = [each for each in METHODS.values() if all(getattr(each, key) == value for key, value in wanted.items())]
    return ", ".join(method.name for method in fitting if method.stages)


@dataclass(frozen=True, init=False)
class Solver:
    """The method of integration, and its accuracy. docs/training.md compares the methods.

    Args:
        name: "euler", "heun" or "rk4" for fixed steps; "tsit5" or "stiff" for adaptive ones; "laplace" for a linear
            model that offers it; "diffrax" for a solver of that library; or "auto", which chooses by pilot simulations.
        steps: The number of fixed steps in a run. For an adaptive method, the number of intervals on which noise is
            drawn. None sets it by the system's fastest rate.
        rtol: The error allowed in an adaptive step, relative to each state's value, or to its movement if that is less.
        atol: What is allowed besides, as where a state passes 0, relative to how far that state has moved.
        max_steps: The number of adaptive steps after which a sample fails.
        method: For "diffrax", the name of its solver, such as "Dopri8" or "ShARK". None is "Tsit5".

    Example:
        Ten steps of Euler's method on dx/dt = -x give 0.9**10, where the exact answer is 0.3679.

        >>> import shem
        >>> decay = shem.System({}, lambda t, x, p, u: -x, 1.0, readout=1.0)
        >>> experiment = shem.MonteCarlo(decay, shem.Task(lambda y, p, u: y), shem.Solver("euler", steps=10))
        >>> print(experiment.simulate({}, 1).y.round(4))
        [0.3487]
    """

    name: str = "auto"
    steps: int | None = None
    rtol: float = 1e-5
    atol: float = 1e-7
    max_steps: int = 200_000
    _diffrax_method: str | None = field(default=None, repr=False)  # since the property `method` describes any solver

    def __init__(
        self,
        name: str = name,
        steps: int | None = steps,
        rtol: float = rtol,
        atol: float = atol,
        max_steps: int = max_steps,
        method: str | None = None,
        *,
        _diffrax_method: str | None = None,  # as `dataclasses.replace` hands it on
    ) -> None:
        if method is not None and name != "diffrax":
            raise ShemError(f"solver.method={method} names one of Diffrax's solvers, so it needs solver=diffrax.")
        chosen = (method or _diffrax_method or DEFAULT) if name == "diffrax" else None
        vars(self).update(name=name, steps=steps, rtol=rtol, atol=atol, max_steps=max_steps, _diffrax_method=chosen)
        self.__post_init__()

    def __post_init__(self) -> None:
        check_choice("solver", self.name, ("auto", *METHODS, "diffrax"))
        if self._diffrax_method is not None:
            check_method(self._diffrax_method)
        if self.steps is not None:
            check_range("solver.steps", self.steps, 1, MAX_STEPS)
        check_range("solver.rtol", self.rtol, 0, 1, above=True)
        check_range("solver.atol", self.atol, 0, 1, above=True)
        check_range("solver.max_steps", self.max_steps, 1, MAX_STEPS)

    @property
    def automatic(self) -> bool:
        return self.name == "auto"

    @property
    def method(self) -> Method:
        """What the method is and needs. For "auto", it is the one that is tried first."""
        if self._diffrax_method is not None:
            return _of_diffrax(self._diffrax_method, DIFFRAX_METHODS[self._diffrax_method])
        return METHODS["tsit5" if self.automatic else self.name]

    @property
    def adaptive(self) -> bool:
        return self.method.adaptive

    @property
    def stepping(self) -> bool:
        """Whether it takes time steps at all."""
        return self.method.stages > 0

    def tightened(self) -> "Solver":
        return replace(self, rtol=self.rtol / 10, atol=self.atol / 10, max_steps=min(2 * self.max_steps, MAX_STEPS))

    def check(
        self, gradient: str, *, noisy: bool, offers_laplace: bool, precision: str, balanced: bool = False
    ) -> None:
        """Refuse what cannot work, and name what would."""
        check_choice("gradient", gradient, ("auto", *GRADIENTS))
        if not self.stepping and not offers_laplace:
            raise ShemError(f"solver={self.name} needs a linear model that offers it. This one works with {_names()}.")
        if not self.stepping and noisy:
            raise ShemError(
                f"solver={self.name} cannot simulate noise. Turn noise off, or choose a solver from {_names()}."
            )
        if gradient not in ("auto", *self.method.gradients):
            raise ShemError(
                f"gradient={gradient} does not work with solver={self.name}. Choose a gradient from "
                f"{', '.join(self.method.gradients)}, or a solver from {_names(gradients=GRADIENTS)}."
            )
        if balanced and not self.automatic and (self.method.of_diffrax or not self.method.implicit):
            raise ShemError(
                f"solver={self.name} cannot keep a balance. Choose a solver from auto, {_names(implicit=True)}."
            )
        if self.adaptive and precision == "float32" and self.rtol < 1e-6:
            raise ShemError(f"solver.rtol={self.rtol:g} is below what float32 resolves. Set precision=float64.")
