"""Between the rows of an nlp and those of its problem, in which some have become bounds."""

import contextlib
from typing import Any

import attrs
import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.errors import EvaluationError
from rsqp.frontends._casadi.nlp import Arguments, Nlp
from rsqp.frontends._casadi.simple_rows import Tightened
from rsqp.frontends._casadi.values import casadi
from rsqp.frontends._ipopt.solution import Solution

# In their order, each with the symbol that it belongs to.
OUTPUTS = {"x": "x", "f": "f", "g": "g", "lam_x": "x", "lam_g": "g", "lam_p": "p"}


@attrs.frozen(eq=False)
class Call:
    nlp: Nlp
    given: Arguments
    tight: Tightened
    rows: Array  # of g, that the problem has as constraints

    def limits(self) -> dict[str, Array]:
        limits = {"lower": self.tight.lower, "upper": self.tight.upper}
        if self.rows.size:
            limits["constraint_lower"] = self.given.lbg[self.rows]
            limits["constraint_upper"] = self.given.ubg[self.rows]
        return limits

    def estimates(self) -> tuple[Array, Array]:
        """Of the multipliers, with our signs."""
        given, simple, bounds = self.given, self.nlp.simple, -self.given.lam_x0
        if simple.rows.size:
            terms = given.lam_g0[simple.rows] * self.tight.slopes * self.tight.fits
            bounds -= np.bincount(simple.columns, terms, bounds.size)
        return -given.lam_g0[self.rows], bounds

    def outputs(self, solution: Solution, with_lam_p: bool) -> dict[str, Any]:
        nlp, x, p = self.nlp, solution.x, self.given.p
        values = np.full(self.given.lbg.size, np.nan)
        values[nlp.simple.rows] = self.tight.slopes * x[nlp.simple.columns] + self.tight.offsets
        values[self.rows] = solution.constraints
        lam_x, lam_g = self._multipliers(solution)
        lam_p = np.zeros(p.size)
        with contextlib.suppress(EvaluationError):
            if np.isnan(values).any():
                values = nlp.values(x, p)
            if with_lam_p and p.size and nlp.lam_p.can_be_built():
                lam_p = nlp.lam_p(x, lam_g, p)
        size = nlp.variable_count
        outputs = x[:size], solution.objective, values, lam_x[:size], lam_g, lam_p
        return dict(zip(OUTPUTS, map(casadi.DM, outputs), strict=True))

    def _multipliers(self, solution: Solution) -> tuple[Array, Array]:
        """Of the rows that make one bound, the first gets its multiplier."""
        simple, tight = self.nlp.simple, self.tight
        lam_x, lam_g = solution.bounds.copy(), np.zeros(self.given.lbg.size)
        lam_g[self.rows] = solution.rows
        if simple.rows.size:
            columns = simple.columns
            makes_bound = np.where(
                lam_x[columns] > 0,
                tight.ends[1] == tight.upper[columns],
                tight.ends[0] == tight.lower[columns],
            )
            owners = (makes_bound & tight.fits).nonzero()[0]
            owners = owners[np.unique(columns[owners], return_index=True)[1]]
            lam_g[simple.rows[owners]] = lam_x[columns[owners]] / tight.slopes[owners]
            lam_x[columns[owners]] = 0.0
        return lam_x, lam_g
