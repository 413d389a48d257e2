"""The rows a·xⱼ + b of g, which are bounds in all but name. a and b may depend on p."""

from typing import Any, NamedTuple

import numpy as np

from rsqp._base.arrays import Array
from rsqp.frontends._casadi.callbacks import Compiled
from rsqp.frontends._casadi.linearity import Linearity
from rsqp.frontends._casadi.values import casadi


class Tightened(NamedTuple):
    lower: Array
    upper: Array
    slopes: Array  # of the simple rows
    offsets: Array
    ends: tuple[Array, Array]  # the lower and the upper bound that each of them makes
    fits: Array  # False for those that are constant, or contradict another bound


class SimpleRows:
    def __init__(self, linearity: Linearity) -> None:
        x, p, g = linearity.x, linearity.p, linearity.candidates
        pattern = casadi.jacobian_sparsity(g, x)
        rows, columns = (np.array(own, dtype=int) for own in pattern.get_triplet())
        single = (np.bincount(rows, minlength=g.numel()) == 1).nonzero()[0].tolist()
        single = linearity.affine_among(single)
        owners = np.zeros(g.numel(), dtype=int)
        owners[rows] = columns
        self.rows, self.columns = linearity.places[single], owners[single]

        def lines() -> Any:
            own = g[single]
            both = casadi.vertcat(casadi.jtimes(own, x, type(x).ones(x.numel())), own)
            at_zero = casadi.Function("lines", [x, p], [both])
            return at_zero(casadi.DM.zeros(x.numel()), p)

        self._lines = Compiled([p], lines)

    def tightened(
        self, p: Array, bounds: tuple[Array, Array], limits: tuple[Array, Array]
    ) -> Tightened:
        slopes, offsets = self._lines(p).reshape(2, -1) if self.rows.size else np.zeros((2, 0))
        fits = np.isfinite(slopes) & np.isfinite(offsets) & (slopes != 0)
        slopes, offsets = np.where(fits, slopes, 1.0), np.where(fits, offsets, 0.0)
        first, second = ((limit[self.rows] - offsets) / slopes for limit in limits)
        ends, (lower, upper) = (
            (np.minimum(first, second), np.maximum(first, second)),
            np.array(bounds),
        )
        np.maximum.at(lower, self.columns[fits], ends[0][fits])
        np.minimum.at(upper, self.columns[fits], ends[1][fits])
        is_empty = lower > upper
        lower[is_empty], upper[is_empty] = bounds[0][is_empty], bounds[1][is_empty]
        return Tightened(lower, upper, slopes, offsets, ends, fits & ~is_empty[self.columns])
