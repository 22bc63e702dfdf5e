"""The choice of solver and gradient method, and which combinations work. Does not load JAX."""

from dataclasses import dataclass, replace

from shem.errors import ShemError, check_choice, check_range

FIXED_STEP = ("euler", "heun", "rk4")
TIME_STEPPING = (*FIXED_STEP, "tsit5", "stiff")
GRADIENTS = ("backprop", "checkpoint", "adjoint", "forward")
MAX_STEPS = 10_000_000

# The continuous adjoint runs the state backwards in time, which is unstable wherever it decays. Restarting from this
# many stored states bounds the damage, in memory that does not depend on the number of steps.
ANCHORS = 32
# The states that reverse mode keeps of an adaptive solve. It recomputes the steps between them.
CHECKPOINTS = {"backprop": 128, "checkpoint": 16}

_GRADIENTS_OF = {"stiff": ("backprop", "checkpoint", "forward"), "laplace": ("backprop", "checkpoint", "forward")}


@dataclass(frozen=True)
class Solver:
    """How to integrate. "auto" chooses by a pilot simulation.

    `steps` is the number of steps of a fixed-step solver; for an adaptive one, the number of intervals on which noise
    is drawn. None sets it by the fastest rate. `atol` is relative to each state's own typical size.
    """

    name: str = "auto"
    steps: int | None = None
    rtol: float = 1e-5
    atol: float = 1e-7
    max_steps: int = 20_000

    def __post_init__(self) -> None:
        check_choice("solver", self.name, ("auto", *TIME_STEPPING, "laplace"))
        if self.steps is not None:
            check_range("solver.steps", self.steps, 1, MAX_STEPS)
        check_range("solver.rtol", self.rtol, 0, 1, above=True)
        check_range("solver.atol", self.atol, 0, 1, above=True)
        check_range("solver.max_steps", self.max_steps, 1, MAX_STEPS)

    @property
    def adaptive(self) -> bool:
        return self.name in ("auto", "tsit5", "stiff")

    def tightened(self) -> "Solver":
        return replace(self, rtol=self.rtol / 10, atol=self.atol / 10, max_steps=min(2 * self.max_steps, MAX_STEPS))

    def check(self, gradient: str, *, noisy: bool, offers_laplace: bool, precision: str) -> None:
        """Refuse what cannot work, and name what would."""
        check_choice("gradient", gradient, ("auto", *GRADIENTS))
        stepping = ", ".join(TIME_STEPPING)
        if self.name == "laplace" and not offers_laplace:
            raise ShemError(f"solver=laplace needs a linear model that offers it. This one works with {stepping}.")
        if self.name == "laplace" and noisy:
            raise ShemError(
                f"solver=laplace cannot simulate noise. Turn noise off, or choose a solver from {stepping}."
            )
        allowed = _GRADIENTS_OF.get(self.name, GRADIENTS)
        if gradient not in ("auto", *allowed):
            raise ShemError(
                f"gradient={gradient} does not work with solver={self.name}. Choose a gradient from "
                f"{', '.join(allowed)}, or a solver from {', '.join(FIXED_STEP)}, tsit5."
            )
        if self.name not in FIXED_STEP and precision == "float32" and self.rtol < 1e-6:
            raise ShemError(f"solver.rtol={self.rtol:g} is below what float32 resolves. Set precision=float64.")
