"""The options of the engine itself."""

import math

import attrs

from rsqp._base.options import option


@attrs.frozen
class Settings:
    max_iterations: int = option(3000, "Limit on iterations.", at_least=0)
    max_evaluations: float = option(
        math.inf, "Limit on calls of the objective, finite differences included.", at_least=1
    )
    max_time: float = option(math.inf, "Limit in seconds, checked before each call.", above=0)
    optimality_tolerance: float = option(
        1e-6, "Largest KKT residual at a solution, relative to max(1, ‖g‖∞).", above=0
    )
    feasibility_tolerance: float = option(1e-8, "Largest violation at a solution.", above=0)
    acceptable_optimality: float = option(
        5e-5, "KKT residual that counts as solved once steps gain nothing more.", at_least=0
    )
    acceptable_feasibility: float = option(
        5e-7, "Violation that counts as feasible once steps gain nothing more.", at_least=0
    )
    second_derivatives: bool = option(
        True, "Let strategies use the Hessian, if the problem has one."
    )
    use_residuals: bool = option(
        True, "Treat a problem that has residuals as a fit. False sees only their sum of squares."
    )
    max_step: float = option(
        1000.0,
        "Longest step, in multiples of 1 + ‖x‖∞. inf also ends the caution near NaNs and poles.",
        above=0,
    )
    max_violation_growth: float = option(
        100.0, "Most that a step may multiply max(1, the largest scaled violation) by.", above=1
    )
    restart: bool = option(
        True, "False turns off the recovery `restart`, and any restart from a lower point."
    )
    allow_roughness: bool = option(True, "False turns off the recovery `nonsmooth`.")
    escape_saddles: bool = option(
        True, "False turns off the recoveries `degeneracy` and `negative-curvature`."
    )
    verify: bool = option(True, "False tests for convergence by Zᵀg, which needs no multipliers.")

    def __attrs_post_init__(self) -> None:
        # Whatever meets a tolerance is acceptable too.
        optimality = max(self.acceptable_optimality, self.optimality_tolerance)
        feasibility = max(self.acceptable_feasibility, self.feasibility_tolerance)
        object.__setattr__(self, "acceptable_optimality", optimality)
        object.__setattr__(self, "acceptable_feasibility", feasibility)
