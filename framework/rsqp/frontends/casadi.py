"""CasADi models as problems, with sparse derivatives (extra `casadi`)."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.errors import InputError, suggestion
from rsqp._model.problem import Problem, broadcast, limits
from rsqp.frontends._casadi.callbacks import callbacks, casadi

__all__ = ["from_nlp", "from_opti"]


def from_opti(opti: Any, **fields: Any) -> Problem:
    """The problem of an `Opti`, with its initial values and parameters. x is `opti.x`."""
    if any(opti.advanced.get_meta(symbol).domain for symbol in casadi.symvar(opti.x)):
        raise InputError("rsqp solves continuous problems, and this Opti has integer variables")
    if any(
        opti.advanced.get_meta_con(c).type == casadi.OPTI_PSD for c in opti.advanced.constraints()
    ):
        raise InputError("rsqp takes no semidefinite constraint, and this Opti has one")
    nlp = {"x": opti.x, "p": opti.p, "f": opti.f, "g": opti.g}
    given = {"p": opti.p, "x0": opti.x, "lbg": opti.lbg, "ubg": opti.ubg}
    try:
        values = {name: opti.value(e, opti.initial()) for name, e in given.items() if e.numel()}
    except RuntimeError as error:
        raise InputError("A parameter has no value. Give it one with opti.set_value.") from error
    return from_nlp(nlp, **values, **fields)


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
    for key in nlp.keys() - {"x", "f", "g", "p"}:
        raise InputError(f"nlp: unknown key '{key}'. {suggestion(key, 'xfgp')}")
    if "x" not in nlp:
        raise InputError("nlp needs the key 'x'")
    x, f, g = _without_parameters({key: _plain(value) for key, value in nlp.items()}, p)
    size, count = x.numel(), g.numel()
    start = _column(x0, size, "x0")
    _ = _column(lam_x0, size, "lam_x0")
    _ = _column(lam_g0, count, "lam_g0")
    lower, upper = limits(_column(lbx, size, "lbx"), _column(ubx, size, "ubx"), size, "bound")
    names = [f"g[{row}]" for row in range(count)]
    low, high = limits(
        _column(lbg, count, "lbg"), _column(ubg, count, "ubg"), count, "limit", names
    )
    rows = np.arange(count)
    if simple_bounds and rows.size:
        rows = _move_bounds(x, g, (low, high), (lower, upper))
        g = g[rows.tolist()]
    if rows.size:
        fields = {
            "constraint_lower": low[rows],
            "constraint_upper": high[rows],
            "constraint_names": [names[row] for row in rows],
        } | fields
    return Problem(
        x0=start,
        lower=lower,
        upper=upper,
        **callbacks(x, f, g, np.clip(start, lower, upper)) | fields,
    )


def _plain(value: Any) -> Any:
    """The column behind a struct of `casadi.tools`."""
    return value.cat if type(value).__module__.startswith("casadi.tools") else value


def _flat(values: Any) -> Array:
    """Numbers in CasADi's order, from a DM, a struct, an array, or a list of those."""
    values = _plain(values)
    if isinstance(values, list | tuple):
        return np.concatenate([np.zeros(0), *map(_flat, values)])
    return np.ravel(values.full() if isinstance(values, casadi.DM) else values, order="F")


def _column(values: Any, size: int, name: str) -> Array:
    return broadcast(_flat(values), size, name)


def _without_parameters(nlp: Mapping[str, Any], p: Any) -> tuple[Any, Any, Any]:
    """x, f and g with numbers for the parameters; in SX where possible, which evaluates faster."""
    symbols = type(nlp["x"])
    x, parameters = casadi.vec(nlp["x"]), casadi.vec(symbols(nlp.get("p", symbols(0, 1))))
    if parameters.numel() and p is None:
        raise InputError("The nlp has parameters. Pass their values as p.")
    outputs = [
        casadi.densify(casadi.vec(symbols(nlp.get(k, v))))
        for k, v in (("f", 0), ("g", symbols(0, 1)))
    ]
    function = casadi.Function(
        "nlp", [x, parameters], [outputs[0] if outputs[0].numel() else 0, outputs[1]]
    )
    values = _column(0.0 if p is None else p, parameters.numel(), "p")
    if symbols is casadi.MX and _is_scalar_work(function):
        with contextlib.suppress(RuntimeError):  # some operations have no scalar form
            function, x = function.expand(), casadi.SX.sym("x", x.numel())
    return x, *function.call([x, values], True, False)


def _is_scalar_work(function: Any) -> bool:
    """False if the model calls an integrator or the like, which SX cannot hold."""
    return all(
        inner.is_a("SXFunction") or inner.is_a("MXFunction") for inner in function.find_functions()
    )


def _move_bounds(x: Any, g: Any, ranges: tuple[Array, Array], bounds: tuple[Array, Array]) -> Array:
    """Tighten `bounds` by the rows a·xⱼ + b, and return the other rows."""
    rows, columns = (
        np.array(part, dtype=int) for part in casadi.jacobian_sparsity(g, x).get_triplet()
    )
    single = np.bincount(rows, minlength=g.numel()) == 1
    single &= ~np.array(casadi.which_depends(g, x, 2, True), dtype=bool)
    rows, columns = rows[single[rows]], columns[single[rows]]
    if rows.size:
        linear = casadi.Function(
            "linear",
            [x],
            [g[rows.tolist()], casadi.jtimes(g[rows.tolist()], x, casadi.DM.ones(x.numel()))],
        )
        offsets, slopes = map(_flat, linear(0))
        # CasADi calls |x| and other kinked rows linear, so they are tried at more points.
        straight = slopes != 0
        for trial in (-1e6, -1.0, 0.37, 1e6):
            straight &= np.isclose(
                _flat(linear(trial)[0]), offsets + slopes * trial, rtol=1e-13, atol=0
            )
        single[rows[~straight]] = False
        ends = [(limit[rows] - offsets)[straight] / slopes[straight] for limit in ranges]
        rows, columns, (lower, upper) = rows[straight], columns[straight], np.array(bounds)
        np.maximum.at(lower, columns, np.minimum(*ends))
        np.minimum.at(upper, columns, np.maximum(*ends))
        # Rows that contradict each other stay rows, so that the verdict can name them.
        fits = lower <= upper
        single[rows[~fits[columns]]] = False
        bounds[0][fits], bounds[1][fits] = lower[fits], upper[fits]
    return np.flatnonzero(~single)
