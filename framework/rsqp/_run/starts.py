"""Seeded starting points, in the bounds or around x0."""

import numpy as np

from rsqp._base.arrays import Array

WIDE = 100.0  # positive bounds this many times apart are sampled evenly in the logarithm


def drawn_starts(
    random: np.random.Generator,
    count: int,
    *,
    x0: Array,
    lower: Array,
    upper: Array,
    spread: float | None,
) -> Array:
    """A Latin hypercube, with a start in each row. `x0` must lie within the bounds."""
    strata = random.permuted(np.tile(np.arange(count), (x0.size, 1)), axis=1).T
    shares = (strata + random.random(strata.shape)) / count

    reach = (1.0 if spread is None else spread) * np.where(x0 != 0, abs(x0), 1.0)
    low, high = np.maximum(lower, x0 - reach), np.minimum(upper, x0 + reach)
    is_logarithmic = np.zeros(x0.size, dtype=bool)
    if spread is None:
        is_boxed = np.isfinite(lower) & np.isfinite(upper)
        low, high = np.where(is_boxed, lower, low), np.where(is_boxed, upper, high)
        is_logarithmic = is_boxed & (low > 0) & (high >= WIDE * low)

    starts = low + shares * (high - low)
    least, most = low[is_logarithmic], high[is_logarithmic]
    starts[:, is_logarithmic] = least * (most / least) ** shares[:, is_logarithmic]
    return np.asarray(np.clip(starts, lower, upper))
