"""Sends CasADi's requests for Ipopt to rsqp."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from rsqp.frontends._casadi.function import NlpFunction, refusing_as_casadi
from rsqp.frontends._casadi.opti import OptiSolves, Scales, baked, initial_values, limits_of, nlp_of
from rsqp.frontends._casadi.opti_solution import OptiSolution
from rsqp.frontends._casadi.values import casadi, compiled
from rsqp.frontends._replacement import Patches

PLUGINS = "ipopt", "rsqp"
_SOLVES = "_rsqp_solves"  # the attribute of an Opti that has asked for one of them

Method = Callable[..., Any]


def apply(patches: Patches) -> None:
    # `casadi.nlpsol` looks this up in each call, so names that were imported earlier follow.
    patches.set_attribute(compiled, "nlpsol", functools.partial(_nlpsol, compiled.nlpsol))
    patches.set_attribute(casadi.Opti, "solver", _around(casadi.Opti.solver, _solver))
    patches.set_attribute(casadi.Opti, "copy", _around(casadi.Opti.copy, _copy))
    methods: dict[str, Method] = {
        "solve": functools.partial(_solve, accepts_limit=False),
        "solve_limited": functools.partial(_solve, accepts_limit=True),
        "to_function": _to_function,
    }
    for name, method in methods.items():
        patches.set_attribute(casadi.Opti, name, _if_asked(getattr(casadi.Opti, name), method))


def _nlpsol(theirs: Method, *arguments: Any) -> Any:
    if len(arguments) < 3 or arguments[1] not in PLUGINS:
        return theirs(*arguments)
    name, plugin, nlp, *options = arguments
    return NlpFunction(name, plugin, nlp, options[0] if options else {})


def _around(theirs: Method, ours: Method) -> Method:
    @functools.wraps(theirs)
    def method(opti: Any, *arguments: Any) -> Any:
        return ours(theirs, opti, *arguments)

    return method


def _if_asked(theirs: Method, ours: Method) -> Method:
    @functools.wraps(theirs)
    def method(opti: Any, *arguments: Any) -> Any:
        solves = vars(opti).get(_SOLVES)
        if solves is None:
            return theirs(opti, *arguments)
        with refusing_as_casadi():
            return ours(solves, opti, *arguments)

    return method


def _solver(theirs: Method, opti: Any, plugin: str, *tables: Mapping[str, Any]) -> None:
    theirs(opti, plugin, *tables)  # for after an undo
    earlier = vars(opti).pop(_SOLVES, None)
    if plugin not in PLUGINS:
        return
    options = dict(tables[0]) if tables else {}
    if tables[1:] and tables[1]:
        options[plugin] = tables[1]
    solves = OptiSolves(plugin, options)
    # Some packages name the solver again before each solve.
    vars(opti)[_SOLVES] = earlier if earlier and earlier.has_options_of(solves) else solves


def _copy(theirs: Method, opti: Any) -> Any:
    other = theirs(opti)
    if solves := vars(opti).get(_SOLVES):
        setattr(other, _SOLVES, OptiSolves(solves.plugin, solves.options))
    return other


def _solve(solves: OptiSolves, opti: Any, accepts_limit: bool) -> OptiSolution:
    solves.build(opti)
    solution = solves.solve(opti, initial_values(opti))
    result = solution.result
    if result.success or (accepts_limit and result.status_name.endswith("_limit")):
        return solution
    # Programs look for CasADi's last words.
    raise RuntimeError(
        f"Solver failed. {result.message} opti.debug.value has the last point. "
        f"return_status is '{solution.stats()['return_status']}'"
    )


def _to_function(solves: OptiSolves, opti: Any, name: str, *arguments: Any) -> Any:
    """What is not among the inputs keeps its present value."""
    inputs, outputs, rest = _ends(*arguments)
    shared = baked(opti)
    given = set()
    for own in inputs:
        for symbol in casadi.MX(own).primitives():
            shared.get_meta(symbol)  # it refuses a symbol of another Opti
            given.add(hash(symbol))
    symbols, values = [], []
    for kind in casadi.OPTI_VAR, casadi.OPTI_PAR, casadi.OPTI_DUAL_G:
        pairs = zip(shared.active_symvar(kind), shared.active_values(kind), strict=True)
        chosen = [symbol if hash(symbol) in given else value for symbol, value in pairs]
        symbols.append(casadi.veccat(casadi.MX(0, 1), *shared.active_symvar(kind)))
        values.append(casadi.veccat(casadi.MX(0, 1), *chosen))

    x0, p, lam_g0 = values
    lbg, ubg = limits_of(opti)(p)
    scales = Scales.of(opti).typical_sizes()
    solver = NlpFunction("opti", solves.plugin, nlp_of(opti), solves.options, scales)
    found = solver(x0=x0, p=p, lbg=lbg, ubg=ubg, lam_g0=lam_g0)
    lam_g = found["lam_g"] if opti.f_linear_scale > 0 else -found["lam_g"]
    results = casadi.Function("results", symbols, outputs).call([found["x"], p, lam_g])
    return casadi.Function(name, inputs, results, *rest)


def _ends(first: Any, *rest: Any) -> tuple[list[Any], list[Any], tuple[Any, ...]]:
    """The inputs and the outputs, and the further arguments of a Function."""
    if not isinstance(first, Mapping):
        return list(first), list(rest[0]), rest[1:]
    return [first[name] for name in rest[0]], [first[name] for name in rest[1]], rest
