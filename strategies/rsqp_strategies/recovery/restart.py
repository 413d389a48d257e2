from collections.abc import Iterator, Mapping
from typing import Any

import attrs

from rsqp.strategy import Outcome, Recovery, Resume, Situation, option
from rsqp_strategies.recovery._gains import is_lower, is_nearer


@attrs.frozen
class Restart(Recovery):
    """After a failed search, starts the Hessian and the penalty afresh. Once at each point."""

    name = "restart"
    only_provisional: bool = option(False, "Restart only after a watchdog's trial step.")

    def with_settings(self, settings: Mapping[str, Any]) -> Recovery | None:
        return self if settings["restart"] else attrs.evolve(self, only_provisional=True)

    def after_failure(self, situation: Situation) -> Iterator[Outcome]:
        point, history = situation.iterate.point, situation.history
        # No better Hessian leads to feasibility where the linearised constraints do not.
        is_blocked = situation.cause == "blocked" and not situation.is_feasible
        may_help = situation.is_provisional or not (self.only_provisional or is_blocked)
        last = history[-1].before if history and history[-1].note == self.name else None
        # f can fall for ever between restarts, with no gain in feasibility.
        is_new = (
            last is None
            or is_nearer(point, last)
            or (situation.is_feasible and is_lower(point, last))
        )
        if may_help and is_new and not situation.is_acceptable:
            yield Resume(point, self.name)
