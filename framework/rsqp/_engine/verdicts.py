"""The ways in which a run can end, and their words."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from rsqp._engine.conflict import Conflict
from rsqp._model.scaled import ScaledPoint

SUCCESSES = {
    "converged": "The optimality and feasibility tolerances are met.",
    "acceptable": "The acceptable tolerances are met, and further steps gain nothing.",
    "within_noise": "The point is stationary within the measured noise, which is {noise:.1g} in f.",
    "nonsmooth": "The model has a kink or a sharp bend here. "
    "Gradients sampled around it show no way down.",
    "degenerate": "No feasible move nearby lowers f.",
}
# The status of each other termination that is not a status itself.
STATUSES = {
    **dict.fromkeys(SUCCESSES, "solved"),
    "callback": "stopped",
    "interrupted": "stopped",
    "no_progress": "stalled",
    "no_feasible_point": "stalled",
    "unconfirmed": "stalled",
}
CHECK = "Check the derivatives with rsqp.check_derivatives"


class Verdict(NamedTuple):
    termination: str
    message: str
    conflict: tuple[Conflict, ...] = ()

    @property
    def status(self) -> str:
        return STATUSES.get(self.termination, self.termination)


def solved(termination: str, point: ScaledPoint, remarks: Sequence[str]) -> Verdict:
    noise = point.sample.noise() if termination == "within_noise" else 0.0
    return Verdict(termination, " ".join([SUCCESSES[termination].format(noise=noise), *remarks]))


def hidden_slopes(point: ScaledPoint, variables: Iterable[int]) -> list[str]:
    """The sentence that names them, if there are any."""
    names = _variable_names(point, variables)
    if not names:
        return []
    return [f"Rounding or noise in f hides any slope in {names}, so other values may be as good."]


def unresolved_slopes(point: ScaledPoint, variables: Iterable[int]) -> list[str]:
    """The sentence that names them, if there are any."""
    names = _variable_names(point, variables)
    if not names:
        return []
    return [
        f"No finite difference resolves the slope in {names}: the model jumps there, "
        "or its noise drowns the slope. Compute it more exactly, or give derivatives."
    ]


def _variable_names(point: ScaledPoint, variables: Iterable[int]) -> str:
    return listed([point.model.evaluator.variable_name(point.units.free[j]) for j in variables])


def infeasible(conflict: tuple[Conflict, ...]) -> Verdict:
    violated = listed([f"{c.name} by {c.amount:.3g}" for c in conflict if c.is_violated])
    others = listed([f"{c.label} by about {c.amount:.3g}" for c in conflict if not c.is_violated])
    message = f"No nearby point is feasible. Still violated: {violated}."
    if others:
        message += f" Or else one of these must give: {others}."
    advice = "Check them for a contradiction, or try another start."
    return Verdict("infeasible", f"{message} {advice}", conflict)


def stalled(termination: str, reason: str, point: ScaledPoint, remarks: Sequence[str]) -> Verdict:
    """Where no recovery is left. If the model has just failed, that is the cause."""
    evaluator = point.model.evaluator
    if cause := evaluator.recent_failure():
        return Verdict(
            "evaluation_error",
            f"The model fails at every step tried from here: {cause}. "
            "Add bounds that keep it where it can be evaluated.",
        )
    first = CHECK if evaluator.has_derivatives else "Look for a jump in the model"
    advice = remarks or [f"{first}, scale the problem, or try another start."]
    return Verdict(termination, " ".join([f"No further progress: {reason}.", *advice]))


def listed(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
