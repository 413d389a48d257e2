"""What one phase of a run passes to the next, besides a `State` or a `Verdict`."""

from typing import TypeAlias

import attrs

from rsqp._engine.stalls import Stall
from rsqp._engine.state import State
from rsqp._engine.verdicts import Verdict
from rsqp._model.scaled import ScaledPoint


@attrs.frozen(eq=False)
class Candidate:
    """A point that may be a solution, and from which no step goes on."""

    state: State
    ending: str  # the kind of success that it would be


@attrs.frozen(eq=False)
class Failure:
    """The steps cannot go on from this state. The recoveries have not been asked yet."""

    state: State
    stall: Stall


@attrs.frozen(eq=False)
class DeadEnd:
    """A failure that no recovery has mended."""

    state: State
    reason: str
    remarks: tuple[str, ...] = ()  # from the recoveries, for the message


@attrs.frozen(eq=False)
class HandOver:
    """A recovery asks for a solve with another step. That ends the engine's run."""

    point: ScaledPoint  # where that solve is to start
    note: str  # for the log
    interrupted: State | Candidate | Failure  # what this run would go on from


Event: TypeAlias = State | Candidate | Failure | DeadEnd | HandOver | Verdict
