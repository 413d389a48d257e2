"""The kind `globalization`: the search for the next point."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import attrs

from rsqp._base.arrays import EPSILON, Array, largest, lazy, total
from rsqp._model.view import Point
from rsqp._strategy.base import Strategy
from rsqp._strategy.contract import (
    Contract,
    Promise,
    require,
    require_array,
    require_number,
    require_type,
)
from rsqp._strategy.values import Iterate, Step


@attrs.frozen(eq=False, slots=False)
class Line:
    """The merit function φ = f + μ‖c‖₁ along a step.

    A line also holds every strategy's state at its origin. To roll back, keep the line,
    and later accept a point on it.
    """

    iterate: Iterate  # at the origin
    step: Step  # along which it runs
    penalty: float  # μ
    longest: float  # the largest step length allowed, at most 1
    correction: Callable[[Point], Array | None]  # the second-order one, from the longest step's end
    ceiling: float  # on the largest violation: far from feasibility, φ may fall without end
    memory: Any  # the step's state at the origin, for the engine
    _again: Callable[[float], "Line"] | None = None
    _damped: Callable[[float], "Line"] | None = attrs.field(default=None, kw_only=True)
    _acceptance: Any = attrs.field(default=None, kw_only=True)
    acceptance_state: Any = attrs.field(default=None, kw_only=True)  # for the engine
    slope: float = attrs.field(init=False)  # D, an upper bound on φ's derivative along it (2.24)
    value: float = attrs.field(init=False)  # φ at the origin

    def __attrs_post_init__(self) -> None:
        point, step = self.iterate.point, self.step
        slope = float(point.gradient.dot(step.direction) - self.penalty * step.decrease)
        self.__dict__.update(slope=slope, value=point.objective + self.penalty * point.violation)

    @property
    def has_acceptance(self) -> bool:
        """False for a line that a strategy has made from its parts. Its test is Armijo's."""
        return self._acceptance is not None

    @lazy
    def shortest(self) -> float:
        """The least step length worth trying, as the `acceptance` has it."""
        if not self.has_acceptance:
            return 0.0
        return float(self._acceptance.shortest(self.acceptance_state, self))

    @lazy
    def noise(self) -> float:
        """A change in φ that rounding alone can cause."""
        point = self.iterate.point
        terms = total(point.x) if point.violation else 0.0
        size = abs(point.objective)
        if point.residuals is None:  # a fit knows its terms, and they are in its `rounding`
            size = max(1.0, size)
        return EPSILON * (20 * size + self.penalty * terms) + point.rounding

    def at(self, length: float, correction: Array | None = None) -> Point:
        """The point x + α step + α² correction."""
        x = self.iterate.point.x + length * self.step.direction
        return self.iterate.point.model.at(x if correction is None else x + length**2 * correction)

    def within(self, radius: float) -> "Line":
        """A line from the same origin whose longest step changes no variable by more than `radius`.

        The step is computed again, with the bounds and inequalities, and gets its own penalty.
        Where the step strategy cannot do that, this line is cut short.
        """
        if self.longest * largest(self.step.direction) <= radius:
            return self
        line = self._again(radius) if self._again else self
        allowed = radius / (largest(line.step.direction) or 1.0)
        if line.longest <= allowed * (1 + 1e-6):
            return line
        return attrs.evolve(line, longest=allowed)

    def damped(self, damping: float) -> "Line":
        """A line from the same origin, whose step has `damping` · I added to the Hessian.

        Where the step strategy cannot do that, it is this line.
        """
        return self._damped(damping) if self._damped else self

    def merit(self, point: Point) -> float:
        """φ, which is infinite where the model fails, or where the violation has exploded."""
        if not self._is_admissible(point):
            return math.inf
        return point.objective + self.penalty * point.violation

    def _is_admissible(self, point: Point) -> bool:
        if not point.is_defined:
            return False
        # The ℓ₁ norm is at hand, and is never the smaller.
        return point.violation <= self.ceiling or point.largest_violation <= self.ceiling

    def is_sufficient(self, point: Point, length: float, fraction: float) -> bool:
        """Whether the config's `acceptance` takes the point. `fraction` is η in Armijo's test."""
        if not self.has_acceptance:
            return self.meets_armijo(point, length, fraction)
        if not self._is_admissible(point):
            return False
        return bool(self._acceptance.accepts(self.acceptance_state, self, point, length, fraction))

    def meets_armijo(self, point: Point, length: float, fraction: float) -> bool:
        """Armijo's test on φ (2.47), forgiving rounding in a step that was not cut."""
        allowed = fraction * length * self.slope + (self.noise if length == self.longest else 0.0)
        return self.merit(point) - self.value <= allowed


@attrs.frozen(eq=False)
class Accepted:
    """The outcome of a search."""

    line: Line  # the one given, one from `within`, or an earlier iteration's
    length: float  # α
    point: Point  # from `line.at`
    state: Any = None  # for the next search
    note: str = ""  # a word for the log
    provisional: bool = False  # True if the search may yet take the step back


class Globalization(Strategy, ABC):
    """Chooses the next point. Its state is None at first, and after a restart."""

    kind = "globalization"
    needs_basis = False  # the iterates of either step have `basis.range_step`

    def default_partners(self) -> Mapping[str, Any]:
        """A search that is named alone gets Armijo's test on the merit function."""
        return {"acceptance": "merit"}

    @abstractmethod
    def search(self, state: Any, line: Line) -> Accepted | None:
        """Called once an iteration: the next point, or None if there is no acceptable one."""


def _form(_: Any, accepted: Accepted | None, state: Any, line: Line) -> None:
    if accepted is not None:
        require_type(accepted, Accepted, "search")
        require(
            isinstance(accepted.line, Line) and isinstance(accepted.point, Point),
            "Accepted takes a Line, the length, and a Point from line.at",
        )
        require_number(accepted.length, "the length")
        require_array(accepted.point.x, line.iterate.point.x.shape, "the point")


def _substance(_: Any, accepted: Accepted | None, state: Any, line: Line) -> None:
    if accepted is not None:
        require(
            0 < accepted.length <= accepted.line.longest, "the length must lie in (0, line.longest]"
        )
        require(
            accepted.point.is_defined,
            "it accepts a point where the model fails. Test point.is_defined.",
        )
        before, after = accepted.line.iterate.point, accepted.point
        worse = after.objective > before.objective + 1e-9 and after.violation >= before.violation
        require(
            not worse
            or accepted.provisional
            or state is not None
            or line.acceptance_state is not None,
            "it accepts, for good, a point that is worse in f and no better in violation",
        )


CONTRACT: Contract = {"search": Promise(_form, _substance)}
