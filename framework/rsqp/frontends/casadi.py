"""CasADi's `nlpsol` and `Opti` with rsqp as the solver, or as problems (extra `casadi`)."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from rsqp._base.errors import InputError, suggestion
from rsqp._model.inputs import limits
from rsqp._model.problem import Problem
from rsqp._run.series import with_parameters
from rsqp.frontends._casadi import replacement
from rsqp.frontends._casadi.expansion import expanded
from rsqp.frontends._casadi.nlp import Nlp, as_dict
from rsqp.frontends._casadi.opti import OptiSolver, initial_values, limits_of, nlp_of, parameters_of
from rsqp.frontends._casadi.solver import NlpSolver
from rsqp.frontends._replacement import Patches, Replacement

__all__ = ["OptiSolver", "from_nlp", "from_opti", "nlpsol", "replace_ipopt"]

_patches = Patches(replacement.apply)


def replace_ipopt() -> Replacement:
    """From now on, `casadi.nlpsol` and `Opti.solver` give rsqp where they are asked for Ipopt.

    Call `undo()` on what it returns, or use that in a `with` statement, to get Ipopt back.
    """
    return _patches.replacement()


def nlpsol(name: str, plugin: str, nlp: Any, options: Mapping[str, Any] | None = None) -> NlpSolver:
    """Like `casadi.nlpsol`. `plugin` is "rsqp" or "ipopt", and either way rsqp solves.

    "ipopt" makes the tolerance as tight as that solver's.
    Options under `rsqp` are config keys, and those under `ipopt` are translated.
    """
    if plugin not in ("rsqp", "ipopt"):
        raise InputError(f"unknown plugin '{plugin}'. {suggestion(plugin, ['rsqp', 'ipopt'])}")
    return NlpSolver(name, plugin, nlp, options or {})


def from_opti(opti: Any, **fields: Any) -> Problem:
    """The problem of an `Opti`, with its initial values and parameters. x is `opti.x`."""
    p, x0 = parameters_of(opti), initial_values(opti)["x0"]
    lbg, ubg = limits_of(opti)(p)
    return from_nlp(nlp_of(opti), x0=x0, lbg=lbg, ubg=ubg, p=p, **fields)


def from_nlp(
    nlp: Mapping[str, Any],
    x0: Any = 0.0,
    lbx: Any = -np.inf,
    ubx: Any = np.inf,
    lbg: Any = -np.inf,
    ubg: Any = np.inf,
    p: Any = None,
    simple_bounds: bool = True,
    *,
    lam_x0: Any = 0.0,
    lam_g0: Any = 0.0,
    **fields: Any,
) -> Problem:
    """The problem of an nlp dict, with the arguments and the defaults of a call to `nlpsol`.

    With `simple_bounds`, a row of g that is linear in one variable becomes a bound. The other
    rows keep their order, and are named g[i]. Further keywords go to `Problem`.
    The multipliers are checked and not used, as by Ipopt unless it is told to.
    """
    own = Nlp(expanded(as_dict(nlp), expand=None))
    if own.p.numel() and p is None:
        raise InputError("The nlp has parameters. Pass their values as p.")
    named = {"x0": x0, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg, "p": 0.0 if p is None else p}
    given = own.arguments(named | {"lam_x0": lam_x0, "lam_g0": lam_g0}, is_strict=False)
    rows, bounds = np.arange(given.lbg.size), limits(given.lbx, given.ubx, given.x0.size, "bound")
    limits(given.lbg, given.ubg, rows.size, "limit", own.names)
    if simple_bounds:
        tight = own.tightened(given)
        rows, bounds = np.delete(rows, own.simple.rows[tight.fits]), (tight.lower, tight.upper)
        fields = {"bound_origins": own.origins(tight)} | fields
    problem = own.problem(given, rows, *bounds, scales={})
    return attrs.evolve(problem, **with_parameters(problem, given.p) | fields)
