"""What `nlpsol` returns."""

import contextlib
import time
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from rsqp._base.arrays import Array
from rsqp._base.errors import EvaluationError, InputError, suggestion
from rsqp._config.hooks import Iteration
from rsqp._run.log import Log
from rsqp._run.result import Result, final_state
from rsqp._run.solver import Solver
from rsqp.frontends._casadi.callbacks import Compiled
from rsqp.frontends._casadi.nlp import INPUTS, Arguments, Nlp
from rsqp.frontends._casadi.simple_rows import Tightened
from rsqp.frontends._casadi.values import casadi
from rsqp.frontends._ipopt.options import read_options
from rsqp.frontends._ipopt.statuses import status_of

OUTPUTS = ("x", "f", "g", "lam_x", "lam_g", "lam_p")
_READ = ("error_on_fail", "calc_lam_p", "discrete", "iteration_callback")
# CasADi's own that say how to evaluate or what to print, and so change no answer.
_IGNORED = (
    *("expand", "jit", "jit_options", "jit_cleanup", "jit_name", "jit_temp_suffix", "compiler"),
    *("print_time", "record_time", "verbose", "verbose_init", "show_eval_warnings", "monitor"),
    *("calc_f", "calc_g", "calc_lam_x", "calc_multipliers", "no_nlp_grad", "bound_consistency"),
    *("detect_simple_bounds", "equality", "inputs_check", "regularity_check", "eval_errors_fatal"),
    *("ad_weight", "ad_weight_sp", "max_num_dir", "oracle_options", "common_options", "min_lam"),
    *("grad_f", "jac_g", "hess_lag", "warn_initial_bounds", "ignore_check_vec", "print_in"),
    *("print_out", "clip_inactive_lam", "iteration_callback_step", "specific_options"),
)
_CALLS = {"f": "objective", "g": "constraints", "grad_f": "gradient", "jac_g": "jacobian"}
_UNIFIED = {"solved": "SUCCESS", "infeasible": "INFEASIBLE", "evaluation_error": "NAN"}


class NlpSolver:
    """Is called as CasADi's solver is, with numbers. `result` is rsqp's last result."""

    def __init__(self, name: str, nlp: Any, options: Mapping[str, Any]) -> None:
        keys, self._own = _sorted(options)
        if any(self._own.get("discrete", ())):
            raise InputError("rsqp solves continuous problems, and this one has discrete variables")
        self._name, self._nlp, self._options = name, Nlp(nlp), read_options(keys)
        self._solvers: dict[bytes, tuple[Solver, Array, _Origins]] = {}
        self.result: Result | None = None
        own = self._nlp
        weights = type(own.x).sym("weights", own.g.numel())
        self._values = Compiled([own.x, own.p], lambda: own.g)
        self._slopes = Compiled(
            [own.x, weights, own.p],
            lambda: -casadi.gradient(own.f + casadi.dot(weights, own.g), own.p),
        )
        self._has_lam_p = bool(self._own.get("calc_lam_p", True) and own.p.numel())

    def name(self) -> str:
        return self._name

    def name_in(self) -> list[str]:
        return list(INPUTS)

    def name_out(self) -> list[str]:
        return list(OUTPUTS)

    def __call__(self, *ordered: Any, **named: Any) -> Any:
        if ordered and (named or len(ordered) != len(INPUTS)):
            raise InputError(f"Give the arguments by name, or all in order: {', '.join(INPUTS)}")
        return tuple(self.call(ordered)) if ordered else self.call(named)

    def call(self, given: Any) -> Any:
        """A dict for a dict, and a list for a list."""
        if not isinstance(given, Mapping):
            return list(self.call(dict(zip(INPUTS, given, strict=True))).values())
        started, self._history = time.process_time(), list[Iteration]()
        arguments = self._nlp.arguments(given)
        tight = self._nlp.tightened(arguments)
        result, rows = self._solved(arguments, tight)
        outputs = self._outputs(result, rows, arguments, tight)
        self.result, self._seconds = result, time.process_time() - started
        if self._own.get("error_on_fail") and not result.success:
            raise RuntimeError(f"nlpsol failed: {result.message}")
        return dict(zip(OUTPUTS, map(casadi.DM, outputs), strict=True))

    def _solved(self, given: Arguments, tight: Tightened) -> tuple[Result, Array]:
        """With the rows that stayed rows. One that contradicts a bound does, to be named."""
        simple, key = self._nlp.simple, tight.fits.tobytes()
        if key not in self._solvers:
            rows, origins = (
                np.delete(np.arange(given.lbg.size), simple.rows[tight.fits]),
                _Origins(self._nlp),
            )
            problem = attrs.evolve(
                self._nlp.problem(given, rows, *tight[:2]), bound_origins=origins
            )
            config, observers, level = self._options
            watching = [*observers, *[Log()] * bool(level)]
            solver = Solver(
                problem, config, parameters=given.p, callback=self._seen, observers=watching
            )
            self._solvers = dict([*self._solvers.items()][:1]) | {key: (solver, rows, origins)}
        solver, rows, origins = self._solvers[key]
        origins.tight, bounds = tight, -given.lam_x0
        if simple.rows.size:
            terms = given.lam_g0[simple.rows] * tight.slopes * tight.fits
            bounds -= np.bincount(simple.columns, terms, bounds.size)
        ends = (
            {"constraint_lower": given.lbg[rows], "constraint_upper": given.ubg[rows]}
            if rows.size
            else {}
        )
        estimates = -given.lam_g0[rows], bounds
        result = solver.solve(
            given.x0,
            parameters=given.p,
            lower=tight.lower,
            upper=tight.upper,
            multipliers=estimates,
            **ends,
        )
        return result, rows

    def _seen(self, iteration: Iteration) -> bool:
        self._history.append(iteration)
        if (callback := self._own.get("iteration_callback")) is None:
            return False
        answer = callback.call({"x": iteration.x, "f": iteration.objective})
        return any(float(value) for value in answer.values())

    def _outputs(
        self, result: Result, rows: Array, given: Arguments, tight: Tightened
    ) -> tuple[Any, ...]:
        x, simple = result.x, self._nlp.simple
        values, lam_p = np.full(given.lbg.size, np.nan), np.zeros(given.p.size)
        lam_x, lam_g = np.zeros(x.size), np.zeros(values.size)
        with contextlib.suppress(InputError, EvaluationError):
            values[simple.rows] = tight.slopes * x[simple.columns] + tight.offsets
            values[rows] = final_state(result, "values").point.sample.constraints
            lam_g[rows], lam_x = -result.multipliers.constraints, -result.multipliers.bounds
        if simple.rows.size:  # of the rows that make one bound, the first gets its multiplier
            is_upper, columns = lam_x[simple.columns] > 0, simple.columns
            makes = np.where(
                is_upper,
                tight.ends[1] == tight.upper[columns],
                tight.ends[0] == tight.lower[columns],
            )
            owners = (makes & tight.fits).nonzero()[0]
            owners = owners[np.unique(columns[owners], return_index=True)[1]]
            lam_g[simple.rows[owners]] = lam_x[columns[owners]] / tight.slopes[owners]
            lam_x[columns[owners]] = 0.0
        with contextlib.suppress(EvaluationError):
            values = self._values(x, given.p) if np.isnan(values).any() else values
            if self._has_lam_p and self._slopes.can_be_built():
                lam_p = self._slopes(x, lam_g, given.p)
        return x, result.fun, values, lam_x, lam_g, lam_p

    def stats(self) -> dict[str, Any]:
        """Of the last call. `iterations` begins with the first step."""
        if (result := self.result) is None:
            raise RuntimeError("There are no stats before the first solve")
        usual = "LIMITED" if result.status_name.endswith("_limit") else "UNKNOWN"
        columns = {"obj": "objective", "inf_pr": "infeasibility", "inf_du": "optimality"}
        columns["alpha_pr"] = "step_length"
        return {
            "success": result.success,
            "return_status": status_of(result)[1],
            "unified_return_status": f"SOLVER_RET_{_UNIFIED.get(result.status_name, usual)}",
            "iter_count": result.nit,
            "iterations": {
                k: [getattr(i, own) for i in self._history] for k, own in columns.items()
            },
            "t_wall_total": result.seconds["total"],
            "t_proc_total": self._seconds,
            "n_call_total": 1,
            "n_call_nlp_hess_l": result.counts["hessian"],
            **{f"n_call_nlp_{theirs}": result.counts[ours] for theirs, ours in _CALLS.items()},
            "message": result.message,
        }


class _Origins(dict[tuple[int, str], tuple[str, float]]):
    """`Problem.bound_origins` for the call that is under way. Only a conflict reads them."""

    tight: Tightened

    def __init__(self, nlp: Nlp) -> None:
        self._nlp = nlp

    def items(self) -> Any:
        return self._nlp.origins(self.tight).items()


def _sorted(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keys for the config, from under `ipopt` or `rsqp`, and CasADi's own."""
    keys: dict[str, Any] = {}
    own: dict[str, Any] = {}
    for key, value in options.items():
        plugin, dot, rest = key.partition(".")
        if plugin in ("ipopt", "rsqp"):
            keys |= {rest: value} if dot else dict(value)
        elif plugin in (*_READ, *_IGNORED):
            own[key] = value
        else:
            advice = suggestion(key, [*_READ, *_IGNORED, f"rsqp.{key}"])
            raise InputError(f"{key}: unknown option. {advice}")
    return keys, own
