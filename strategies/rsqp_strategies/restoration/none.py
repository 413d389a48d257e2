from collections.abc import Iterator

import attrs

from rsqp.strategy import Point, Restoration, Restored, Toolkit


@attrs.frozen
class NoRestoration(Restoration):
    """No restoration: a run whose steps find no feasible point ends as `stalled`."""

    name = "none"
    can_restore = False

    def restore(self, point: Point, tolerance: float, tools: Toolkit) -> Iterator[Restored]:
        return iter(())
