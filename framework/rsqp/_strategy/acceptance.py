"""The kind `acceptance`: whether a trial point will do."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from rsqp._model.view import Point
from rsqp._strategy.base import Strategy
from rsqp._strategy.contract import Contract, Promise, require, require_number
from rsqp._strategy.globalization import Accepted, Line


class Acceptance(Strategy, ABC):
    """Judges the trial points that the globalization makes, through `Line.is_sufficient`."""

    kind = "acceptance"
    needs_basis = False  # it sees values and slopes alone

    def start(self, state: Any, line: Line) -> Any:
        """Its state for a first line. If the barrier parameter changed, `state` is the last."""
        return None

    @abstractmethod
    def accepts(self, state: Any, line: Line, point: Point, length: float, fraction: float) -> bool:
        """Called for each trial point at which the model is defined.

        `length` is α, and `fraction` the share of the predicted fall that the search asks for.
        """

    def update(self, state: Any, accepted: Accepted) -> Any:
        """Called after each search that has found a point: the new state."""
        return state

    def shortest(self, state: Any, line: Line) -> float:
        """The α below which a search should give up, so that a restoration can take over."""
        return 0.0

    def before_restoration(self, state: Any, line: Line) -> Any:
        """A restoration starts from the line's origin: the state for `is_restored`, and to keep."""
        return state

    def after_restoration(self, state: Any, line: Line) -> Any:
        """The restoration has ended, and this is the first line since: the state to go on with."""
        return state

    def is_restored(self, state: Any, line: Line, point: Point) -> bool:
        """Whether a restoration from the line's origin may end early, at this point."""
        return False


def _answer_form(_: Any, answer: Any, *arguments: Any) -> None:
    found = type(answer).__name__
    require(isinstance(answer, bool | np.bool_), f"it must answer True or False, found {found}")


def _accepts_substance(
    _: Any, answer: bool, state: Any, line: Line, point: Point, *rest: Any
) -> None:
    origin = line.iterate.point
    is_worse = point.objective > origin.objective + 1e-9 and point.violation >= origin.violation
    require(
        not (answer and is_worse) or state is not None,
        "it accepts a point that is worse in f and no better in violation, with no memory to go by",
    )


def _shortest_substance(_: Any, length: float, *arguments: Any) -> None:
    require(0 <= length < 1, f"shortest must lie in [0, 1), found {length}")


CONTRACT: Contract = {
    "start": Promise(lambda *_: None),
    "accepts": Promise(_answer_form, _accepts_substance),
    "update": Promise(lambda *_: None),
    "before_restoration": Promise(lambda *_: None),
    "after_restoration": Promise(lambda *_: None),
    "shortest": Promise(lambda _, length, *rest: require_number(length, "α"), _shortest_substance),
    "is_restored": Promise(_answer_form),
}
