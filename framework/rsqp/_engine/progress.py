"""Notices a run that goes nowhere, or that goes on for ever."""

import math

import numpy as np

from rsqp._arrays import largest
from rsqp._engine.optimality import Errors, holds_to_rounding
from rsqp._errors import BreakdownError, Halt
from rsqp._model.model import Point
from rsqp._settings import Settings
from rsqp._values import Accepted, Line

PATIENCE = 10  # iterations
SHORT_STEP = 1e-3


class Crawling(BreakdownError):
    """The steps do not lead to feasibility."""


class Progress:
    """Counts the latest steps in a row that were idle, cut hard, or too short to be of use."""

    def __init__(self, settings: Settings, start: Point) -> None:
        self._settings = settings
        self._far, self._first_objective = 1e15 * (1 + largest(start.x)), start.objective
        self.reset()

    def reset(self) -> None:
        self._idle = self._cut = self._short = 0
        self._least_error = math.inf

    def moved(self, accepted: Accepted, feasible: bool) -> None:
        line = accepted.line
        idle = abs(line.merit(line.iterate.point) - line.merit(accepted.point)) <= 10 * line.noise
        short = accepted.length * (1 - line.step.relaxation) < SHORT_STEP
        self._idle = self._idle + 1 if idle else 0
        self._cut = self._cut + 1 if accepted.length <= 0.1 * line.longest else 0
        self._short = self._short + 1 if short and not feasible else 0

    def check(self, line: Line, errors: Errors, feasible: bool) -> None:
        """Raise if going on as before is of no use."""
        point = line.iterate.point
        if self._diverges(point):
            if not (feasible or holds_to_rounding(point)):
                raise Crawling("the iterates diverge")
            raise Halt(
                "unbounded",
                "The objective keeps falling at feasible points ever further out. "
                "Look for a missing bound or constraint, or a wrong sign.",
            )
        if self._settings.restoration and not feasible:
            if line.step.decrease < 1e-6 * point.violation:
                raise Crawling("no step reduces the violation")
            if self._short >= PATIENCE // 2:
                raise Crawling("the steps stay too short to reduce the violation")
        if self._settings.restart and self._cut > PATIENCE:
            raise BreakdownError("step after step is cut to a tenth or less")
        if errors.optimality < 0.5 * self._least_error:  # progress that φ is too coarse to show
            self._least_error, self._idle = errors.optimality, 0
        if self._idle > PATIENCE:
            raise BreakdownError("the steps no longer change anything")

    def _diverges(self, point: Point) -> bool:
        size, model = largest(point.x), point.model
        if size <= self._far and point.objective >= -1e20:
            return False
        unlimited = np.isinf(np.where(point.x > 0, model.upper, model.lower))
        return largest(point.x[unlimited]) == size and point.objective < self._first_objective - 1
