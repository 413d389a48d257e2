"""rsqp's built-in problems, and the loader for CUTEst. They come in as any plugin's do."""

from collections.abc import Callable

import rsqp
from rsqp_problems import classics, column, cutest, heat, kinetics, separable, vdp


@rsqp.hookimpl
def rsqp_problems() -> dict[str, Callable[..., rsqp.Problem]]:
    return {
        "arrow": separable.arrow,
        "pairs": separable.pairs,
        "heat": heat.heat,
        "heat-box": heat.heat_box,
        "vdp": vdp.vdp,
        "vdp-path": vdp.vdp_path,
        "vdp-control": vdp.vdp_control,
        "column": column.column,
        "kinetics": kinetics.kinetics,
        "cutest": cutest.cutest,
        **classics.CLASSICS,
    }
