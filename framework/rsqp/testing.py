"""A conformance suite for strategies. In a pytest file:

def test_conforms():
    rsqp.testing.check_strategy(MyStrategy())
"""

import itertools
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from scipy import optimize

from rsqp._base.errors import InputError
from rsqp._config.config import Config
from rsqp._config.registry import check_strategy_class
from rsqp._model.problem import Problem
from rsqp._run.solve import solve
from rsqp._strategy.base import Strategy
from rsqp._strategy.contract import Breach
from rsqp._strategy.hessian import Hessian
from rsqp._strategy.watch import watched

__all__ = ["check_strategy"]


class _Objection(Exception):
    """The strategy under test refuses the problem."""


def check_strategy(
    strategy: Strategy | type[Strategy], config: dict[str, Any] | None = None
) -> None:
    """Solve small problems with the strategy, and check each call against its interface.

    It runs under each built-in step that can call it. `config` chooses the other strategies, if
    the usual ones will not do. A breach raises AssertionError, which says what is wrong and on
    which problem. The problems that the strategy objects to are skipped, but one must be left.
    """
    instance = _instance(strategy)
    name, objections = type(instance).__name__, []
    configs = [_config(instance, step, config or {}) for step in _steps(instance, config or {})]
    trials = list(itertools.product(configs, _problems(instance.kind)))
    for settings, (label, problem, solution) in trials:
        where = f"'{label}'" + " under the step 'barrier'" * (settings is not configs[0])
        try:
            result = solve(problem, settings)
        except _Objection as refusal:
            objections.append(refusal)
            continue
        except (Breach, InputError) as breach:
            raise AssertionError(f"{name} on {where}: {breach}") from None
        if not result.success or not np.allclose(result.x, solution, atol=1e-3):
            raise AssertionError(
                f"{name} does not solve {where}: it ends as {result.status_name} at x = "
                f"{result.x}, but the solution is {solution}. {result.message}"
            )
    if len(objections) == len(trials):
        raise AssertionError(
            f"{name} objects to every problem, so none was checked: {objections[0]}"
        )


def _steps(instance: Strategy, config: dict[str, Any]) -> list[Any]:
    if instance.kind == "step" or "step" in config:
        return [None]
    if instance.kind in ("barrier_update", "kkt_solver"):
        return ["barrier"]
    is_unused = instance.kind in ("linear_solver", "basis", "cross_term")
    if isinstance(instance, Hessian):
        is_unused = type(instance).whole is Hessian.whole
    moves_step = instance.needs_basis or config.keys() & {"basis", "hessian", "cross_term"}
    return ["reduced-qp"] + ["barrier"] * (not (is_unused or moves_step))


def _config(instance: Strategy, step: str | None, given: dict[str, Any]) -> Config:
    def objection(_: Any, *arguments: Any) -> None:
        if (reason := instance.objection(*arguments)) is not None:
            raise _Objection(reason)

    usual: dict[str, Any] = {"step": step} if step else {}
    if instance.kind != "globalization":  # this brings in the linear solver, and changes of basis
        usual["basis"] = "coordinate"
    if instance.kind == "cross_term":
        usual["hessian"] = "projected-bfgs"
    # These problems are too easy to need a restoration, so it is made to go first.
    leading = {"leads": lambda *_: True} if instance.kind == "restoration" else {}
    own: Any = watched(instance, objection=objection, **leading)
    if instance.kind == "recovery":  # it is asked first, and the usual ones do what it leaves
        own = [own, *Config().to_dict()["recovery"]]
    limits = {"max_iterations": 300, "restart": step == "barrier"}
    return Config(usual | given).updated({instance.kind: own}).updated(limits)


def _instance(strategy: Any) -> Strategy:
    owner = strategy if isinstance(strategy, type) else type(strategy)
    try:
        check_strategy_class(owner)
    except InputError as error:
        raise AssertionError(str(error)) from None
    if not isinstance(getattr(owner, "name", None), str):
        raise AssertionError(f'{owner.__name__} needs a name for configs, as in: name = "my-rule"')
    for field in attrs.fields(owner):
        if field.default is attrs.NOTHING:
            raise AssertionError(f"{owner.__name__}: the option '{field.name}' needs a default")
    instance: Strategy = owner() if strategy is owner else strategy
    return instance


def _problems(kind: str) -> Iterator[tuple[str, Problem, list[float]]]:
    """Most minimise the distance from a point, so that their solution is a projection."""

    def nearest(target: list[float], x0: list[float], **fields: Any) -> Problem:
        def hessian(x: Any, weights: Any) -> Any:  # the first row, if any, is the sphere's
            return np.eye(x.size) * (1 + 2 * weights[:1].sum())

        return Problem(
            lambda x: 0.5 * np.sum((x - target) ** 2),
            x0,
            gradient=lambda x: x - target,
            hessian=hessian,
            **fields,
        )

    def rows(*linear: list[float]) -> dict[str, Any]:
        return {
            "constraints": lambda x: [x @ x - 1, *(x @ row for row in linear)],
            "jacobian": lambda x: [2 * x, *linear],
        }

    start, plane = [1.0, 0.5, 0.2], [0.0, 0.0, 1.0]
    yield "no constraints", nearest([1, 2, 3], start), [1, 2, 3]
    yield "a sphere", nearest([0, 3, 4], start, **rows()), [0, 0.6, 0.8]
    yield "a change of basis", nearest([-0.01, 5], [1, 0.01], **rows()), [-0.002, 1]
    yield "a repeated row", nearest([3, 4, 1], start, **rows(plane, plane)), [0.6, 0.8, 0]
    yield (
        "a change of rank",
        nearest([3, 4, 1], [0, 0, 0], **rows(plane)),
        [0.6, 0.8, 0],
    )
    yield "a bound", nearest([3, 4, -1], start, lower=0, **rows()), [0.6, 0.8, 0]
    inside = {"constraint_lower": [-np.inf, 0], "constraint_upper": [0, 0]}
    yield "an inequality", nearest([3, 4, 1], start, **rows(plane), **inside), [0.6, 0.8, 0]
    undefined = attrs.evolve(
        nearest([0.1], [3.0]),
        objective=lambda x: x[0] ** 2 - np.log(x[0]) * 0.02 if x[0] > 0 else np.nan,
    )
    slopes: dict[str, Any] = {
        "gradient": lambda x: 2 * x - 0.02 / x,
        "hessian": lambda x, _: 2 + 0.02 / x**2,
    }
    yield "a model that can fail", attrs.evolve(undefined, **slopes), [0.1]
    if kind in ("acceptance", "recovery"):  # steps are cut here, and the error falls slowly
        yield (
            "a curved valley",
            Problem(optimize.rosen, [-1.2, 1], gradient=optimize.rosen_der),
            [1, 1],
        )
