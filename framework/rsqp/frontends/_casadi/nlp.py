"""An nlp dict with its parameters kept symbolic, and the arguments of a call to its solver."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rsqp._base.arrays import Array, lazy
from rsqp._base.errors import InputError, suggestion
from rsqp._model.inputs import limits
from rsqp._model.problem import Problem
from rsqp.frontends._casadi.callbacks import callbacks, is_scalar_work
from rsqp.frontends._casadi.simple_rows import SimpleRows, Tightened
from rsqp.frontends._casadi.values import casadi, column, plain

# In the order of `nlpsol`'s inputs: the symbol that each belongs to, and its default.
INPUTS = {
    "x0": ("x", 0.0),
    "p": ("p", 0.0),
    "lbx": ("x", -np.inf),
    "ubx": ("x", np.inf),
    "lbg": ("g", -np.inf),
    "ubg": ("g", np.inf),
    "lam_x0": ("x", 0.0),
    "lam_g0": ("g", 0.0),
}


class Arguments(NamedTuple):
    x0: Array
    p: Array
    lbx: Array
    ubx: Array
    lbg: Array
    ubg: Array
    lam_x0: Array
    lam_g0: Array


class Nlp:
    """x, p, f and g as columns; in SX where possible, which evaluates faster."""

    def __init__(self, nlp: Any) -> None:
        nlp = _as_dict(nlp)
        kind = type(nlp["x"])
        x, p, f, g = (kind(nlp.get(key, kind(0, 1))) for key in "xpfg")
        self.shapes = {"x": x.shape, "p": p.shape, "g": g.shape}
        if f.numel() > 1:
            raise InputError(f"nlp: f must be a scalar, found shape {f.shape}")
        outputs = [casadi.densify(f) if f.numel() else 0, casadi.densify(casadi.vec(g))]
        self.x, self.p = casadi.vec(x), casadi.vec(p)
        function = casadi.Function("nlp", [self.x, self.p], outputs)
        if kind is casadi.MX and is_scalar_work(function):
            with contextlib.suppress(RuntimeError):  # some operations have no scalar form
                function = function.expand()
                self.x, self.p = casadi.SX.sym("x", x.numel()), casadi.SX.sym("p", p.numel())
                outputs = function.call([self.x, self.p], True, False)
        self.f, self.g = map(type(self.x), outputs)
        self.names = [f"g[{row}]" for row in range(g.numel())]

    @lazy
    def simple(self) -> SimpleRows:
        return SimpleRows(self.x, self.p, self.g)

    def arguments(self, given: Mapping[str, Any], is_strict: bool = True) -> Arguments:
        for name in given.keys() - INPUTS.keys():
            raise InputError(f"unknown argument '{name}'. {suggestion(name, INPUTS)}")
        return Arguments(
            *[
                column(given.get(name, usual), self.shapes[key], name, is_strict or key == "p")
                for name, (key, usual) in INPUTS.items()
            ]
        )

    def tightened(self, given: Arguments) -> Tightened:
        bounds = limits(given.lbx, given.ubx, given.x0.size, "bound")
        ranges = limits(given.lbg, given.ubg, given.lbg.size, "limit", self.names)
        return self.simple.tightened(given.p, bounds, ranges)

    def problem(self, given: Arguments, rows: Array, lower: Array, upper: Array) -> Problem:
        """With these rows of g. Its functions take p as their last argument."""
        start = np.clip(given.x0, lower, upper), lower, upper, given.p
        g = self.g if rows.size == self.g.numel() else self.g[rows.tolist()]
        fields = callbacks(self.x, self.p, self.f, g, start)
        if rows.size:
            fields |= {"constraint_lower": given.lbg[rows], "constraint_upper": given.ubg[rows]}
            fields["constraint_names"] = [self.names[row] for row in rows]
        return Problem(x0=given.x0, lower=lower, upper=upper, **fields)

    def origins(self, tight: Tightened) -> dict[tuple[int, str], tuple[str, float]]:
        """For `Problem.bound_origins`."""
        rows, columns, found = self.simple.rows, self.simple.columns, {}
        for side, end, bound in zip(("lower", "upper"), tight.ends, tight[:2], strict=True):
            for i in (tight.fits & (end == bound[columns])).nonzero()[0].tolist():
                found[columns.item(i), side] = self.names[rows[i]], tight.slopes.item(i)
        return found


def _as_dict(nlp: Any) -> dict[str, Any]:
    if isinstance(nlp, casadi.Function):
        if (nlp.n_in(), nlp.n_out()) != (2, 2):
            raise InputError("As a Function, the nlp must map (x, p) to (f, g)")
        inputs = nlp.mx_in()
        return dict(zip("xpfg", [*inputs, *nlp.call(inputs, True, False)], strict=True))
    if not isinstance(nlp, Mapping):
        raise InputError(f"nlp: expected a dict or a Function, found {type(nlp).__name__}")
    for key in nlp.keys() - {"x", "f", "g", "p"}:
        raise InputError(f"nlp: unknown key '{key}'. {suggestion(key, 'xfgp')}")
    if "x" not in nlp:
        raise InputError("nlp needs the key 'x'")
    found = {key: plain(value) for key, value in nlp.items()}
    return {k: casadi.vertcat(*v) if isinstance(v, list | tuple) else v for k, v in found.items()}
