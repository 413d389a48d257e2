from collections.abc import Iterator

import attrs

from rsqp.strategy import Outcome, Recovery, Resume, Situation, option

NOTE = "hand-over"


@attrs.frozen
class OtherStep(Recovery):
    """Hands a run that fails or crawls to the step's `then`, and back if the first only crawled.

    The other step begins at the start, since the first may have led into a dead end.
    """

    name = "other-step"
    patience: int = option(
        50, "Iterations in which the error need not halve. The first step gets d more.", at_least=1
    )

    def after_failure(self, situation: Situation) -> Iterator[Outcome]:
        if situation.has_other_step and not situation.is_acceptable:
            yield Resume(situation.start, NOTE, other_step=True)

    def when_slow(self, situation: Situation) -> Iterator[Outcome]:
        point = situation.iterate.point
        is_first = all(own.note != NOTE for own in situation.history)
        if situation.idle > self.patience + is_first * max(0, point.x.size - point.equalities.size):
            yield from self.after_failure(situation)
