from collections.abc import Mapping
from typing import Any

import attrs

from rsqp.strategy import option
from rsqp_strategies.globalization.second_order_correction import SecondOrderCorrection


@attrs.frozen
class Filter(SecondOrderCorrection):
    """An older name of `second-order-correction` with the acceptance `merit-or-filter`."""

    name = "filter"
    yields_name = True
    least_violation: float = option(1e-4, "Passed on to `merit-or-filter`.", at_least=0)
    min_variables: int = option(0, "Passed on to `merit-or-filter`.", at_least=0)

    def default_partners(self) -> Mapping[str, Any]:
        options = {"least_violation": self.least_violation, "min_variables": self.min_variables}
        return {"acceptance": {"name": "merit-or-filter", **options}}
