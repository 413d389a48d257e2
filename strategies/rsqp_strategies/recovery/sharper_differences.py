from collections.abc import Iterator

import attrs

from rsqp.strategy import Outcome, Recovery, Resume, Situation


@attrs.frozen
class SharperDifferences(Recovery):
    """After a failure, changes from forward differences to central ones."""

    name = "sharper-differences"

    def after_failure(self, situation: Situation) -> Iterator[Outcome]:
        if point := situation.iterate.point.sharpened():
            yield Resume(point, "central-differences", keeps_estimates=True)
