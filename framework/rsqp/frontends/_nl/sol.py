"""A result in AMPL's terms: its suffixes, and the .sol file."""

import contextlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rsqp._base.errors import InputError
from rsqp._base.files import write_atomically
from rsqp._model.inputs import limits
from rsqp._model.problem import Problem
from rsqp._run.result import Multipliers, Result
from rsqp.frontends._nl.header import Header

# AMPL's ranges of solve_result_num; all else is a failure.
_CODES = {"solved": 0, "infeasible": 200, "unbounded": 300, "iteration_limit": 400}
_CODES |= {"evaluation_limit": 401, "time_limit": 402, "stopped": 403}
_REAL_ON_VARIABLES = 4  # a suffix's kind

Suffixes = dict[str, dict[int, float]]


class Duals(NamedTuple):
    """The multipliers of a result, which are None if its run found none."""

    multipliers: Multipliers | None
    lower: Any
    upper: Any
    maximize: bool

    @classmethod
    def of(cls, problem: Problem, result: Result, header: Header | None = None) -> "Duals":
        multipliers = None
        with contextlib.suppress(InputError):
            multipliers = result.multipliers
        if multipliers and header and header.products:
            rows = header.products.folded(multipliers.constraints, result.x, header.constraints)
            multipliers = Multipliers(rows, multipliers.bounds)
        return cls(multipliers, problem.lower, problem.upper, problem.maximize)

    def listed(self) -> tuple[list[float], Suffixes]:
        """The duals of the constraints, and the suffixes of the variables."""
        if self.multipliers is None:
            return [], {}
        costs = self.multipliers.bounds
        is_lower = costs < 0 if self.maximize else costs > 0
        bounds = limits(self.lower, self.upper, costs.size, "bound")
        suffixes = {"rc": dict(enumerate(costs.tolist()))}
        for name, bound, is_own in zip("LU", bounds, (is_lower, ~is_lower), strict=True):
            places = np.isfinite(bound).nonzero()[0]
            values = np.where(is_own, costs, 0.0)[places]
            suffixes[f"ipopt_z{name}_out"] = dict(
                zip(places.tolist(), values.tolist(), strict=True)
            )
        return self.multipliers.constraints.tolist(), suffixes


def write_sol(path: Path, header: Header, problem: Problem, result: Result) -> None:
    duals, suffixes = Duals.of(problem, result, header).listed()
    duals = duals[: header.constraints]
    lines: list[object] = [f"rsqp: {' '.join(result.message.split())}", ""]
    if count := int(header.options[0]) if header.options else 0:
        options = header.options[1 : count + 1]
        # If the second option is 3, a tolerance follows, which counts as two more.
        tolerance = header.options[count + 1 : count + 2] if options[1:2] == ("3",) else ()
        sizes = header.constraints, len(duals), result.x.size, result.x.size
        lines += ["Options", count + 2 * len(tolerance), *options, *sizes, *tolerance]
    else:  # with no sizes to read, AMPL expects every dual
        duals = duals or [0.0] * header.constraints
    lines += [*duals, *result.x.tolist(), f"objno 0 {_CODES.get(result.status_name, 500)}"]
    for name, values in suffixes.items():
        if values and name != "rc":  # AMPL computes that one itself
            lines += [f"suffix {_REAL_ON_VARIABLES} {len(values)} {len(name) + 1} 0 0", name]
            lines += [f"{place} {value!r}" for place, value in values.items()]
    write_atomically(path, "".join(f"{line}\n" for line in lines).encode(errors="replace"))
