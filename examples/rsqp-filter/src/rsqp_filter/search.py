from typing import Any

import attrs

from rsqp.strategy import Accepted, Globalization, Line, option


@attrs.frozen
class FilterSearch(Globalization):
    """Accepts a point that beats every remembered one in either f or the violation.

    It uses no penalty. Its state is the filter: a tuple of pairs (violation, objective).
    """

    name = "filter"
    margin: float = option(1e-5, "By how much a point must beat a pair.", above=0, below=1)
    max_trials: int = option(25, "Give up after this many points.", at_least=1)

    def search(self, state: Any, line: Line) -> Accepted | None:
        origin = line.iterate.point
        # The first pair puts a ceiling on the violation.
        pairs = state or ((1e3 * max(1.0, origin.violation), -float("inf")),)
        gap = self.margin * origin.violation
        here = origin.violation - gap, origin.objective - gap + line.noise
        slope = origin.gradient @ line.step.direction
        for trial in range(self.max_trials):
            length = line.longest / 2**trial
            point = line.at(length)
            if not point.is_defined or any(
                point.violation >= v and point.objective >= f for v, f in pairs
            ):
                continue
            if -length * slope > origin.violation and origin.violation < 1e-4:
                # Nearly feasible, and the step promises a lower f: hold it to that promise.
                if point.objective <= origin.objective + 1e-4 * length * slope + line.noise:
                    return Accepted(line, length, point, pairs)
            elif point.violation < here[0] or point.objective < here[1]:
                return Accepted(line, length, point, (*pairs, here), note="filter")
        return None
