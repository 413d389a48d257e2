"""Ipopt's `output_file`: the lines of its log that Pyomo and IDAES parse, with our figures."""

import math
from importlib import metadata
from pathlib import Path

from rsqp._base.arrays import Array, largest
from rsqp._base.errors import InputError
from rsqp._config.hooks import Iteration, hookimpl
from rsqp._run.result import Result

HEADER = "iter    objective    inf_pr   inf_du lg(mu)  ||d||  lg(rg) alpha_du alpha_pr  ls"


def is_restoring(iteration: Iteration) -> bool:
    """Newton's steps on a square system are its usual way, so they do not count."""
    return "damping" in iteration.details or (
        "elastic" in iteration.notes and not iteration.cross_term
    )


class OutputFile:
    """An observer. A figure that the run does not have is a dash."""

    def __init__(self, path: Path, appends: bool) -> None:
        self._path, self._lines = path, list[str]()
        self._last: Array | None = None
        self._write("", "a" if appends else "w")  # so that a wrong path costs no solve

    def _write(self, text: str, mode: str) -> None:
        try:
            with self._path.open(mode, encoding="utf-8") as file:
                file.write(text)
        except OSError as error:
            raise InputError(f"output_file: cannot write {self._path} ({error.strerror})") from None

    @hookimpl
    def rsqp_iteration(self, iteration: Iteration) -> None:
        length, details = iteration.step_length, iteration.details
        moved = 0.0 if self._last is None else largest(iteration.x - self._last) / (length or 1.0)
        mu, primal = (math.log10(details.get(key) or math.nan) for key in ("mu", "delta_w"))
        figures = iteration.infeasibility, iteration.optimality, mu, moved, primal, math.nan, length
        forms = "8.2e", "8.2e", "5.1f", "8.2e", "5.1f", "8.2e", "8.2e"
        cells = (
            "-".rjust(int(form[0])) if math.isnan(figure) else format(figure, form)
            for figure, form in zip(figures, forms, strict=True)
        )
        number = f"{iteration.number:4d}{'r' if is_restoring(iteration) else ' '}"
        self._lines.append(f"{number} {iteration.objective:13.7e} {' '.join(cells)}   -")
        self._last = iteration.x

    @hookimpl
    def rsqp_end(self, result: Result) -> None:
        total, model = result.seconds["total"], result.seconds["model"]
        lines = [
            f"This is rsqp {metadata.version('rsqp')}, not Ipopt.",
            "This file has Ipopt's layout, for the programs that read it.",
            "Times are wall-clock seconds, and nothing is scaled.",
            *("", HEADER, *self._lines, ""),
            f"Number of Iterations....: {result.nit}",
            "",
            "Objective...............:" + f" {result.fun:24.16e}" * 2,
            "Constraint violation....:" + f" {result.infeasibility:24.16e}" * 2,
            "",
            f"Number of objective function evaluations             = {result.counts['objective']}",
            f"Number of objective gradient evaluations             = {result.counts['gradient']}",
            f"Number of Lagrangian Hessian evaluations             = {result.counts['hessian']}",
            f"Total CPU secs in IPOPT (w/o function evaluations)   = {total - model:10.6f}",
            f"Total CPU secs in NLP function evaluations           = {model:10.6f}",
            "",
            f"EXIT: {'Optimal Solution Found.' if result.success else result.message}",
        ]
        self._write("\n".join(lines) + "\n", "a")
        self._lines, self._last = [], None
