"""A conformance suite for strategies. In a pytest file:

def test_conforms():
    rsqp.testing.check_strategy(MyStrategy())
"""

from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rsqp._base.errors import InputError
from rsqp._config.config import Config
from rsqp._config.registry import check_strategy_class
from rsqp._model.problem import Problem
from rsqp._run.result import Result
from rsqp._run.solve import solve
from rsqp._strategy.base import Strategy, Structure
from rsqp._strategy.contract import Breach
from rsqp._strategy.hessian import gives_whole
from rsqp._strategy.watch import watched
from rsqp.frontends._loading import load_problem
from rsqp.testing._problems import Case, cases, fits

__all__ = ["check_strategy"]

MAX_VARIABLES = 1000  # in an author's problem, since the checks make its matrices dense
MAX_ITERATIONS = 300  # on our own problems


class _Objection(Exception):
    """The strategy under test refuses the problem."""


def check_strategy(
    strategy: Strategy | type[Strategy],
    config: dict[str, Any] | None = None,
    *,
    problems: Iterable[Problem | str | tuple[Problem | str, ArrayLike]] = (),
) -> None:
    """Solve small problems with the strategy, and check each call against its interface.

    It runs under each built-in step that can call it. `config` chooses the other strategies, if
    the usual ones will not do. A breach raises AssertionError, which says what is wrong and on
    which problem. The problems that the strategy objects to are skipped, but one must be left.
    One that objects to a problem only for its lack of residuals gets fits instead.

    `problems` adds your own, of up to 1000 variables: each a `Problem` or its name, alone or in a
    pair with its solution. It must be solved, and reach its `best_objective` if it has one.
    """
    instance, config = _instance(strategy), config or {}
    name = type(instance).__name__
    own = _read_cases(problems)
    ours = list(fits() if _needs_residuals(instance) else cases(instance.kind))
    objections, checked = [], 0
    for step in _steps(instance, config):
        usual = _config(instance, step, config)
        brief = usual.updated({"max_iterations": MAX_ITERATIONS})
        trials = [(case, brief) for case in ours] + [(case, usual) for case in own]
        for case, settings in trials:
            where = f"'{case.label}'"
            if step == "barrier":
                where += " under the step 'barrier'"
            try:
                result = solve(case.problem, settings)
            except _Objection as objection:
                objections.append(objection)
                continue
            except (Breach, InputError) as breach:
                raise AssertionError(f"{name} on {where}: {breach}") from None
            except Exception as error:
                raise AssertionError(f"{name} on {where} raises {error!r}") from error
            checked += 1
            if fault := _fault(result, case):
                raise AssertionError(f"{name} does not solve {where}: {fault}. {result.message}")
    if not checked:
        raise AssertionError(
            f"{name} objects to every problem, so none was checked: {objections[0]}"
        )


def _needs_residuals(instance: Strategy) -> bool:
    plain = Structure(
        variables=3, equalities=1, limits=0, sparse=False, has_hessian=True, is_simulator=False
    )
    try:
        objects = instance.objection(plain, {}) is not None
        return objects and instance.objection(attrs.evolve(plain, residuals=3), {}) is None
    except Exception:  # it looks at its partners, and the runs will show any real fault
        return False


def _fault(result: Result, case: Case) -> str | None:
    ending = f"it ends as {result.status_name} at x = {_brief(result.x)}"
    if case.solution is not None and not np.allclose(result.x, case.solution, atol=1e-3):
        return f"{ending}, but the solution is {_brief(case.solution)}"
    if not result.success:
        return ending
    best = case.problem.best_objective
    if (
        case.solution is None
        and best is not None
        and abs(result.fun - best) > 1e-4 * (1 + abs(best))
    ):
        return f"it ends with f = {result.fun:.8g}, but the best is {best:.8g}"
    return None


def _brief(x: ArrayLike) -> str:
    return np.array2string(np.asarray(x), threshold=8)


def _read_cases(problems: Any) -> list[Case]:
    if isinstance(problems, Problem | str):
        problems = [problems]
    found = []
    for number, entry in enumerate(problems):
        problem, solution = entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, None)
        where = f"problems[{number}]"
        if isinstance(problem, str):
            problem = load_problem(problem)
        if not isinstance(problem, Problem):
            raise InputError(f"{where}: expected a Problem or its name, found {problem!r:.60}")
        size = problem.x0.size
        if size > MAX_VARIABLES:
            raise InputError(f"{where} has {size:,} variables, and the limit is {MAX_VARIABLES:,}")
        if solution is not None and np.shape(solution) != (size,):
            raise InputError(f"{where}: expected a solution of {size} numbers")
        found.append(Case(f"{where}, {problem.name}", problem, solution))
    return found


def _steps(instance: Strategy, config: dict[str, Any]) -> list[str | None]:
    """None stands for the step that the strategy or the config brings."""
    if instance.kind == "step" or "step" in config:
        return [None]
    if instance.kind in ("barrier_update", "kkt_solver"):
        return ["barrier"]
    is_unused = instance.kind in ("linear_solver", "basis", "cross_term")
    if instance.kind == "hessian":
        is_unused = not gives_whole(instance)
    if is_unused or instance.needs_basis or config.keys() & {"basis", "hessian", "cross_term"}:
        return ["reduced-qp"]
    return ["reduced-qp", "barrier"]


def _config(instance: Strategy, step: str | None, given: dict[str, Any]) -> Config:
    def objection(_: Any, *arguments: Any) -> None:
        reason = instance.objection(*arguments)
        if reason is not None:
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
    return Config(usual | given).updated({instance.kind: own, "restart": step == "barrier"})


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
