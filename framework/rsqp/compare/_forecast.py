"""What will become of a study's runs, as far as that is known without a user's own model.

It makes the rows that the runs are expected to give, and analyses those as a report would.
"""

import functools
from collections.abc import Iterable
from pathlib import Path

import attrs

from rsqp._base.errors import InputError
from rsqp._config.config import parse
from rsqp._config.plan import make_plan
from rsqp._config.registry import installed
from rsqp._config.usage import Usage
from rsqp._model.units import DENSE_ENTRIES
from rsqp._strategy.base import Structure
from rsqp.compare._analysis import Analysis, uses
from rsqp.compare._differences import warning
from rsqp.compare._measure import Row, structure_at_start
from rsqp.compare._problem_sets import facts_of
from rsqp.compare._study import TYPICAL, Run, Study, Variant, runs_of
from rsqp.frontends._loading import find_problem


class Forecast:
    def __init__(self, study: Study) -> None:
        self._baseline = study.baseline
        self._runs = runs_of(study)
        self._variants = {run.variant.name: run.variant for run in self._runs}
        self._parsed = functools.cache(lambda name: parse(self._variants[name].config))
        self._rows: dict[tuple[str, str], Row] = {}
        for spec in dict.fromkeys(run.case.spec for run in self._runs if not run.case.digest):
            if structure := _structure(spec):
                for name, variant in self._variants.items():
                    self._rows[spec, name] = self._row(spec, structure, variant)

    def refusal(self, run: Run) -> str | None:
        return self._rows.get((run.case.spec, run.variant.name), {}).get("refusal")

    def unused(self, run: Run) -> list[str]:
        """The axes of the grid that the run will not call."""
        row = self._rows.get((run.case.spec, run.variant.name))
        return [key for key in run.variant.choices if row and not uses(row, key)]

    def warnings(self) -> list[str]:
        found, warned = [], set()
        if self._rows:
            analysis = Analysis(list(self._rows.values()), self._baseline)
            found += analysis.warnings
            warned = {effect.label for effect in analysis.effects if effect.differences}
        if any(run.case.digest for run in self._runs):
            typical = Analysis(list(self._typical_rows()), self._baseline)
            for effect in typical.effects:
                if effect.differences and effect.label not in warned:
                    found.append(warning(effect.label, effect.differences, is_certain=False))
        return found

    def _typical_rows(self) -> Iterable[Row]:
        for structure in TYPICAL:
            for variant in self._variants.values():
                yield self._row(str(structure), structure, variant)

    def _row(self, problem: str, structure: Structure, variant: Variant) -> Row:
        row: Row = {
            "problem": problem,
            "variant": variant.name,
            "choices": dict(variant.choices),
            "varied": variant.varied,
            "config": variant.config,
            "solved": False,
        }
        if variant.peer:
            peer = installed().find("peer", variant.peer)(**variant.config)
            return row | {"refusal": peer.objection(structure)}
        parsed = self._parsed(variant.name)
        if not parsed.settings.second_derivatives:
            structure = attrs.evolve(structure, has_hessian=False)
        if not parsed.settings.use_residuals:
            structure = attrs.evolve(structure, residuals=0, has_sparse_residuals=False)
        try:
            plan = make_plan(parsed, structure)
        except InputError as error:
            return row | {"refusal": str(error)}
        # A restoration and the recoveries stand by, and any run may come to need them.
        usage = Usage.expected(plan, called=[plan.chosen["restoration"]])
        recoveries = tuple(candidate.name for candidate in plan.recoveries)
        reductions = tuple(candidate.name for candidate in parsed.candidates["presolve"])
        strategies = usage.strategies() | {"presolve": reductions, "recovery": recoveries}
        return row | {"config": usage.config(), "strategies": strategies}


def _structure(spec: str) -> Structure | None:
    facts = facts_of(spec) or {}
    if not {"n", "equalities", "bounds", "inequalities"} <= facts.keys():
        return structure_at_start(find_problem(spec, Path())())
    size, count = int(facts["n"]), int(facts["equalities"])  # so it need not be built
    return Structure(
        variables=size,
        equalities=count,
        limits=int(facts["bounds"] + facts["inequalities"]),
        sparse=size * count > DENSE_ENTRIES,
        has_hessian=True,
        is_simulator=False,
    )
