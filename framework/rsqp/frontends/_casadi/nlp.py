"""An nlp dict with its parameters kept symbolic, and the arguments of a call to its solver."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rsqp._base.arrays import Array, lazy
from rsqp._base.errors import InputError, suggestion
from rsqp._model.blocks import PartlyLinear
from rsqp._model.inputs import limits
from rsqp._model.problem import Problem
from rsqp.frontends._casadi.callbacks import Compiled, callbacks
from rsqp.frontends._casadi.linearity import Linearity
from rsqp.frontends._casadi.simple_rows import SimpleRows, Tightened
from rsqp.frontends._casadi.values import casadi, column, is_empty, plain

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
    """x, p, f and g as columns. An nlp with no variable gets one that is fixed at zero."""

    def __init__(self, nlp: Mapping[str, Any]) -> None:
        x, p, f, g = (nlp[key] for key in "xpfg")
        self.shapes = {"x": x.shape, "p": p.shape, "g": g.shape}
        self.variable_count = x.numel()
        self.x = _as_column(x) if x.numel() else type(x).sym("unused")
        self.p, self.f, self.g = _as_column(p), f, _as_column(g)
        self.function = casadi.Function("nlp", [x, p], [f, g], ["x", "p"], ["f", "g"])
        self.names = [f"g[{row}]" for row in range(g.numel())]

    @lazy
    def values(self) -> Compiled:
        """g(x, p)."""
        x, p, g = self.x, self.p, self.g
        return Compiled([x, p], lambda: g)

    @lazy
    def lam_p(self) -> Compiled:
        """Of x, lam_g and p."""
        weights = type(self.x).sym("weights", self.g.numel())
        lagrangian, p = self.f + casadi.dot(weights, self.g), self.p
        return Compiled([self.x, weights, p], lambda: -casadi.gradient(lagrangian, p))

    @lazy
    def simple(self) -> SimpleRows:
        return SimpleRows(self._linearity)

    @lazy
    def _linearity(self) -> Linearity:
        return Linearity(self.x, self.p, self.g)

    def arguments(self, given: Mapping[str, Any], is_strict: bool = True) -> Arguments:
        for name in given.keys() - INPUTS.keys():
            raise InputError(f"unknown argument '{name}'. {suggestion(name, INPUTS)}")
        found = {}
        for name, (key, usual) in INPUTS.items():
            value = given.get(name, usual)
            if is_empty(value):  # in CasADi that stands for the default
                value = usual
            found[name] = column(value, self.shapes[key], name, is_strict or key == "p")
            if key == "x" and not self.variable_count:
                found[name] = np.zeros(1)
        return Arguments(**found)

    def tightened(self, given: Arguments) -> Tightened:
        bounds = limits(given.lbx, given.ubx, given.x0.size, "bound")
        ranges = limits(given.lbg, given.ubg, given.lbg.size, "limit", self.names)
        return self.simple.tightened(given.p, bounds, ranges)

    def problem(
        self, given: Arguments, rows: Array, lower: Array, upper: Array, scales: Mapping[str, Any]
    ) -> Problem:
        """With these rows of g. Its functions take p as their last argument."""
        start = np.clip(given.x0, lower, upper), lower, upper, given.p
        g = self.g if rows.size == self.g.numel() else self.g[rows.tolist()]
        fields = callbacks(self.x, self.p, self.f, g, start) | dict(scales)
        of_rows = fields.pop("constraint_scale", None)
        if rows.size:
            offsets = functools.partial(self._offsets, rows)
            fields["constraints"] = PartlyLinear(fields["constraints"], offsets)
            fields["constraint_scale"] = None if of_rows is None else of_rows[rows]
            fields |= {"constraint_lower": given.lbg[rows], "constraint_upper": given.ubg[rows]}
            fields["constraint_names"] = [self.names[row] for row in rows]
        return Problem(x0=given.x0, lower=lower, upper=upper, **fields)

    def _offsets(self, rows: Array, p: Array) -> Array:
        return np.asarray(self._linearity.offsets(p)[rows])

    def origins(self, tight: Tightened) -> dict[tuple[int, str], tuple[str, float]]:
        """For `Problem.bound_origins`."""
        rows, columns, found = self.simple.rows, self.simple.columns, {}
        for side, end, bound in zip(("lower", "upper"), tight.ends, tight[:2], strict=True):
            for i in (tight.fits & (end == bound[columns])).nonzero()[0].tolist():
                found[columns.item(i), side] = self.names[rows[i]], tight.slopes.item(i)
        return found


def _as_column(expression: Any) -> Any:
    return casadi.vec(expression) if expression.numel() else type(expression)(0, 1)


def as_dict(nlp: Any) -> dict[str, Any]:
    """With all of x, p, f and g, of one kind. f and g are dense."""
    given = _parts(nlp)
    symbolic = [own for own in given.values() if isinstance(own, casadi.SX | casadi.MX)]
    kind = type(symbolic[0]) if symbolic else casadi.SX
    x, p, f, g = (kind(given.get(key, kind(0, 1))) for key in "xpfg")
    if f.numel() > 1:
        raise InputError(f"nlp: f must be a scalar, found shape {f.shape}")
    f = casadi.densify(f) if f.numel() else kind(0.0)
    return {"x": x, "p": p, "f": f, "g": casadi.densify(g)}


def _parts(nlp: Any) -> dict[str, Any]:
    if isinstance(nlp, casadi.Function):
        if (nlp.n_in(), nlp.n_out()) != (2, 2):
            raise InputError("As a Function, the nlp must map (x, p) to (f, g)")
        inputs = nlp.sx_in() if nlp.is_a("SXFunction") else nlp.mx_in()
        is_graph = nlp.is_a("SXFunction") or nlp.is_a("MXFunction")
        return dict(zip("xpfg", [*inputs, *nlp.call(inputs, is_graph, False)], strict=True))
    if isinstance(nlp, casadi.NlpBuilder):
        nlp = {"x": nlp.x, "f": nlp.f, "g": nlp.g}
    if not isinstance(nlp, Mapping):
        raise InputError(f"nlp: expected a dict or a Function, found {type(nlp).__name__}")
    for key in nlp.keys() - {"x", "f", "g", "p"}:
        raise InputError(f"nlp: unknown key '{key}'. {suggestion(key, 'xfgp')}")
    if "x" not in nlp:
        raise InputError("nlp needs the key 'x'")
    found = {key: plain(value) for key, value in nlp.items()}
    return {k: casadi.vertcat(*v) if isinstance(v, list | tuple) else v for k, v in found.items()}
