"""A binary distillation column at steady state, run for the least cost.

Stage 0 is the reboiler, stages 1 to N are trays, and stage N + 1 is a total condenser. A
saturated liquid feed of rate 1 enters the middle tray, and molar flows are constant. The
variables are the light component's liquid fractions x (N + 2), its vapour fractions y (N + 1),
and the two operating variables: the reflux L and the boil-up V. The cost is the steam, plus
the light component lost in the bottoms; the distillate must be 98% pure.
"""

import numpy as np

from rsqp import Problem
from rsqp.strategy import Array, Matrix
from rsqp_problems._tools import Pattern, require, require_size, shuffled

PURITY = 0.98


def column(N: int = 40, feed: float = 0.5, steam: float = 0.02, shuffle: int = 0) -> Problem:
    """A distillation column of N trays, with reflux and boil-up to choose."""
    require(N >= 2, f"column needs N >= 2 trays, found {N}")
    require(0 < feed < 1 and steam > 0, "column needs 0 < feed < 1 and steam > 0")
    require_size("column", 2 * N)
    # Closer-boiling mixtures need taller columns, so each size is about equally hard to run.
    volatility = float(np.exp(16 / (N + 1)))
    return shuffled(_Column(N, feed, steam * 40 / N, volatility).problem(), shuffle)


class _Column:
    def __init__(self, N: int, feed: float, steam: float, volatility: float) -> None:
        self.N, self.feed, self.steam, self.alpha = N, feed, steam, volatility
        self.size = 2 * N + 5
        cut = np.arange(N + 1)  # cut k lies between stage k and stage k + 1
        x, y, L, V = cut, N + 2 + cut, 2 * N + 3, 2 * N + 4
        self.stripping = (cut < (N + 1) // 2).astype(float)  # the feed flows down through the cut
        self._slopes = Pattern(
            (2 * N + 3, self.size),
            (cut, y),
            (cut + 1, y),
            (cut, x + 1),
            (cut + 1, x + 1),
            (0, 0),
            (np.arange(N + 2), L),
            (np.arange(N + 2), V),
            (y, x),
            (y, y),
        )
        pairs = [(np.arange(N + 2), L), (np.append([0, N + 1], y), V)]
        self._bends = Pattern((self.size,) * 2, (x, x), *pairs, *[pair[::-1] for pair in pairs])

    def split(self, z: Array) -> tuple[Array, Array, float, float]:
        return z[: self.N + 2], z[self.N + 2 : -2], z[-2], z[-1]

    def objective(self, z: Array) -> float:
        x, _, L, V = self.split(z)
        return float(self.steam * V + (L + 1 - V) * x[0])

    def gradient(self, z: Array) -> Array:
        x, _, L, V = self.split(z)
        gradient = np.zeros(self.size)
        gradient[[0, -2, -1]] = L + 1 - V, x[0], self.steam - x[0]
        return gradient

    def constraints(self, z: Array) -> Array:
        """A balance of the light component on each stage, then each stage's equilibrium."""
        x, y, L, V = self.split(z)
        upward = V * y - (L + self.stripping) * x[1:]
        balances = np.diff(np.concatenate([[-(L + 1 - V) * x[0]], upward, [(V - L) * x[-1]]]))
        balances[(self.N + 1) // 2] -= self.feed
        return np.append(balances, y - self.alpha * x[:-1] / (1 + (self.alpha - 1) * x[:-1]))

    def jacobian(self, z: Array) -> Matrix:
        x, y, L, V = self.split(z)
        liquid = L + self.stripping
        return self._slopes(
            V,
            -V,
            -liquid,
            np.append(liquid[:-1], V),
            L + 1 - V,
            np.diff(-np.append(x, x[-1])),
            np.diff(np.concatenate([x[:1], y, x[-1:]])),
            -self.alpha / (1 + (self.alpha - 1) * x[:-1]) ** 2,
            1.0,
        )

    def hessian(self, z: Array, weights: Array) -> Matrix:
        x, balance, equilibrium = z[: self.N + 1], weights[: self.N + 2], weights[self.N + 2 :]
        curve = 2 * self.alpha * (self.alpha - 1) / (1 + (self.alpha - 1) * x) ** 3
        with_reflux = np.concatenate([[1 + balance[0]], np.diff(balance)])
        with_reflux[-1] -= balance[-1]
        with_boil_up = np.concatenate([[-1 - balance[0], balance[-1]], -np.diff(balance)])
        return self._bends(
            equilibrium * curve, with_reflux, with_boil_up, with_reflux, with_boil_up
        )

    def problem(self) -> Problem:
        N = self.N
        lower, upper = np.zeros(self.size), np.append(np.ones(2 * N + 3), [np.inf, np.inf])
        lower[N + 1] = PURITY
        # The usual cold start: feed on every stage, and a generous reflux.
        reflux, enriched = (
            2 / (self.alpha - 1),
            self.alpha * self.feed / (1 + (self.alpha - 1) * self.feed),
        )
        return Problem(
            self.objective,
            np.concatenate(
                [np.full(N + 2, self.feed), np.full(N + 1, enriched), [reflux, reflux + 0.5]]
            ),
            gradient=self.gradient,
            constraints=self.constraints,
            jacobian=self.jacobian,
            hessian=self.hessian,
            lower=lower,
            upper=upper,
        )
