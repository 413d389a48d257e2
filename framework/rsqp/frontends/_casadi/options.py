"""The options of `nlpsol`: CasADi's own, and those under `ipopt` or `rsqp`."""

from collections.abc import Mapping
from typing import Any

from rsqp._base.errors import InputError, suggestion

_READ = (
    *("error_on_fail", "calc_lam_p", "discrete", "expand", "iteration_callback"),
    *("iteration_callback_step", "iteration_callback_ignore_errors"),
)
# These say how to evaluate, what to print, or how Ipopt is to work, and so change no answer.
_IGNORED = (
    *("jit", "jit_options", "jit_cleanup", "jit_name", "jit_temp_suffix", "jit_serialize"),
    *("compiler", "codegen_options", "cache", "user_data", "max_io", "gather_stats"),
    *("print_time", "record_time", "verbose", "verbose_init", "show_eval_warnings", "monitor"),
    *("print_in", "print_out", "print_canonical", "warn_initial_bounds"),
    *("dump", "dump_dir", "dump_format", "dump_in", "dump_out"),
    *("calc_f", "calc_g", "calc_lam_x", "calc_multipliers", "no_nlp_grad", "bound_consistency"),
    *("detect_simple_bounds", "equality", "inputs_check", "regularity_check", "eval_errors_fatal"),
    *("ad_weight", "ad_weight_sp", "max_num_dir", "jac_penalty", "ignore_check_vec"),
    *("oracle_options", "common_options", "specific_options", "grad_f", "jac_g", "hess_lag"),
    *("postpone_expand", "post_expand", "post_expand_options", "always_inline", "never_inline"),
    *("clip_inactive_lam", "inactive_lam_strategy", "inactive_lam_value"),
    *("convexify_strategy", "convexify_margin", "max_iter_eig"),
    *("pass_nonlinear_variables", "nonlinear_variables"),
    *(f"{part}_{kind}_md" for part in ("var", "con") for kind in ("integer", "numeric", "string")),
)
OF_DERIVATIVES = (  # of the solution by its inputs
    *("min_lam", "sens_linsol", "sens_linsol_options", "sens_force_equality"),
    *("is_diff_in", "is_diff_out", "der_options", "forward_options", "reverse_options"),
)


def split_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keys for the config, and CasADi's own."""
    keys: dict[str, Any] = {}
    own: dict[str, Any] = {}
    known = *_READ, *_IGNORED, *OF_DERIVATIVES
    for key, value in options.items():
        plugin, dot, rest = key.partition(".")
        if plugin in ("ipopt", "rsqp"):
            keys |= {rest: value} if dot else dict(value)
        elif plugin in known:
            own[key] = value
        else:
            raise InputError(f"{key}: unknown option. {suggestion(key, [*known, f'rsqp.{key}'])}")
    if any(own.get("discrete", ())):
        raise InputError("rsqp solves continuous problems, and this one has discrete variables")
    return keys, own
