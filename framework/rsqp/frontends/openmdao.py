"""rsqp as a driver of OpenMDAO (extra `openmdao`)."""

import warnings
from typing import Any

import numpy as np

from rsqp._base.arrays import Array, Matrix, with_entries
from rsqp._base.errors import EvaluationError, InputError, import_extra
from rsqp._base.patterns import Union
from rsqp._model.problem import Problem
from rsqp._run.log import Log
from rsqp._run.result import Result
from rsqp._run.solver import Solver
from rsqp.frontends._ipopt.options import read_options

__all__ = ["Driver"]

_api = import_extra("openmdao.api", "openmdao")
_core = import_extra("openmdao.core.driver", "openmdao")
_SUPPORTED = ["optimization", "gradients", "simultaneous_derivatives", "linear_constraints"]
_SUPPORTED += ["equality_constraints", "inequality_constraints", "two_sided_constraints"]
_UNSUPPORTED = "multiple_objectives", "active_set", "integer_design_vars", "distributed_design_vars"
# A model that was written for one of these may declare no derivatives, which then read as zero.
_DERIVATIVE_FREE = ("nelder-mead", "powell", "cobyla", "cobyqa")
_GLOBAL = ("basinhopping", "differential_evolution", "dual_annealing", "shgo", "nsga2", "alpso")


class Driver(_core.Driver):  # type: ignore[misc, name-defined]
    """`opt_settings` holds config keys and Ipopt's options. `rsqp_result` is the last result.

    It works in the driver's scaled units, so the tolerances hold in those.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for feature in (*_SUPPORTED, *_UNSUPPORTED):
            self.supports[feature] = feature in _SUPPORTED
        self.supports._read_only = True
        self.opt_settings: dict[str, Any] = {}
        self.rsqp_result: Result | None = None
        self.fail = False

    def _declare_options(self) -> None:
        declare = self.options.declare
        declare("tol", None, allow_none=True, lower=0.0, desc="As Ipopt's option of this name.")
        declare("maxiter", None, allow_none=True, lower=0, desc="The most iterations.")
        declare("optimizer", "rsqp", types=str, desc="The one that a script was written for.")
        declare(
            "singular_jac_behavior",
            "warn",
            values=("error", "warn", "ignore"),
            desc="What follows if the first total derivatives have a row or a column of zeros.",
        )
        declare("singular_jac_tol", 1e-16, desc="Up to this size, a derivative counts as zero.")
        declare("disp", False, types=(bool, int), desc="Whether to print the log.")

    def _get_name(self) -> str:
        return "rsqp"

    def run(self) -> bool:
        """Optimize, and leave the model at the result. True if it failed, as OpenMDAO has it."""
        self.result.reset()
        self.iter_count, self._total_jac, self._total_jac_linear = 0, None, None
        self._check_for_missing_objective()
        self._check_for_invalid_desvar_values()
        if not self._designvars or sum(meta["size"] for meta in self._objs.values()) != 1:
            raise InputError("rsqp needs design variables, and one objective that is a scalar")
        optimizer = self.options["optimizer"]
        if optimizer.lower() in _GLOBAL:
            warnings.warn(
                f"optimizer: '{optimizer}' searches globally, and rsqp finds a local solution",
                stacklevel=2,
            )
        self._has_derivatives = optimizer.lower() not in (*_DERIVATIVE_FREE, *_GLOBAL)
        given = {"tol": self.options["tol"], "max_iter": self.options["maxiter"]}
        config, observers, _ = read_options(given | self.opt_settings, reads_usual_file=False)
        self._at: Array | None = None  # where the model last ran
        self._rows: list[Array] | None = None  # of the linear constraints
        self._totals: tuple[Array, Matrix] | None = None
        self._pattern = Union()
        shown = [Log()] * bool(self.options["disp"])
        result = Solver(self._as_problem(), config, observers=[*observers, *shown]).solve()
        self.rsqp_result, self.fail = result, not result.success
        if np.isfinite(result.fun):
            self._evaluate(result.x)
        return self.fail

    def _as_problem(self) -> Problem:
        is_linear = {name: bool(meta.get("linear")) for name, meta in self._cons.items()}
        self._linear = [name for name, linear in is_linear.items() if linear]
        self._nonlinear = [name for name, linear in is_linear.items() if not linear]
        constraints = {name: self._cons[name] for name in self._nonlinear + self._linear}
        fields = self._limits("design_var", self._designvars, "", "variable_names")
        if constraints:
            fields |= self._limits("constraint", constraints, "constraint_", "constraint_names")
            fields["constraints"] = lambda x: self._evaluate(x)[1:]
        if self._has_derivatives:
            fields["gradient"] = lambda x: self._differentiate(x)[0]
        if self._has_derivatives and constraints:
            fields["jacobian"] = lambda x: self._differentiate(x)[1]
        return Problem(
            lambda x: self._evaluate(x)[0],
            np.concatenate([np.ravel(value) for value in self.get_design_var_values().values()]),
            **fields,
        )

    def _limits(self, kind: str, members: Any, prefix: str, names_key: str) -> dict[str, Any]:
        scaled, lower, upper, names = self._autoscaler.get_bounds_scaling(kind), [], [], []
        for name, meta in members.items():
            own, size = scaled[name], meta["global_size" if meta["distributed"] else "size"]
            equals = getattr(own, "equals", None)
            low, high = (own.lower, own.upper) if equals is None else (equals, equals)
            lower.append(np.broadcast_to(-np.inf if low is None else np.ravel(low), size))
            upper.append(np.broadcast_to(np.inf if high is None else np.ravel(high), size))
            names += [f"{name}[{i}]" for i in range(size)] if size > 1 else [name]
        ends = {f"{prefix}lower": np.concatenate(lower), f"{prefix}upper": np.concatenate(upper)}
        return ends | {names_key: names}

    def _evaluate(self, x: Array) -> Array:
        """The objective and then the constraints. Each new point is one case for the recorders."""
        if self._at is None or not np.array_equal(x, self._at):
            self._at = self._totals = None
            self._vectors["design_var"].set_data(x, driver_scaling=True)
            self._set_design_vars(driver_scaling=True)
            with _core.RecordingDebugging(self._get_name(), self.iter_count, self):
                self.iter_count += 1
                with self._problem().model._relevance.nonlinear_active("iter"):
                    self._checked(self._run_solve_nonlinear)
            found = self.get_constraint_values()
            parts = [
                *self.get_objective_values().values(),
                *map(found.get, self._nonlinear + self._linear),
            ]
            self._at, self._values = x.copy(), np.concatenate([np.ravel(part) for part in parts])
        return self._values

    def _differentiate(self, x: Array) -> tuple[Array, Matrix]:
        """The gradient, and a Jacobian whose pattern stays."""
        self._evaluate(x)
        if self._totals is None:
            is_first = self._rows is None
            if self._rows is None:
                self._rows = [self._totals_of(self._linear).copy()] if self._linear else []
                self._problem().get_total_coloring(self._coloring_info, run_model=False)
            rows = np.vstack([self._totals_of([*self._objs, *self._nonlinear]), *self._rows])
            if is_first:
                self._check_for_zeros()
            entries = self._pattern.entries(rows[1:]) if self._cons else None
            jacobian = None if entries is None else with_entries(self._pattern.pattern, entries)
            self._totals = rows[0], jacobian
        return self._totals

    def _check_for_zeros(self) -> None:
        behaviour = self.options["singular_jac_behavior"]
        if behaviour != "ignore" and self._total_jac is not None:
            tolerance = self.options["singular_jac_tol"]
            self._total_jac.check_total_jac(raise_error=behaviour == "error", tol=tolerance)

    def _totals_of(self, names: list[str]) -> Array:
        found: Array = self._checked(self._compute_totals, names, [*self._designvars], "array")
        return found

    def _checked(self, function: Any, *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except _api.AnalysisError as error:
            raise EvaluationError(str(error)) from error
