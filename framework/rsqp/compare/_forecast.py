"""What will become of a study's runs, as far as that is known without a user's own model."""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rsqp._base.errors import EvaluationError, InputError
from rsqp._config.config import parse
from rsqp._config.plan import make_plan
from rsqp._config.registry import installed
from rsqp._config.usage import OPTIONAL, Usage
from rsqp._model.evaluator import Evaluator
from rsqp._model.units import DENSE_ENTRIES
from rsqp._run.start import first_sample, structure_of
from rsqp._strategy.base import Structure
from rsqp.compare._analysis import unused_axis
from rsqp.compare._problem_sets import facts_of
from rsqp.compare._study import Study, runs_of
from rsqp.frontends._loading import find_problem


class Forecast(NamedTuple):
    refusal: str | None = None
    unused: tuple[str, ...] = ()  # the axes of the grid that the run will not call


def forecasts(study: Study) -> list[Forecast]:
    """One for each run."""
    variants = {run.variant.name: run.variant for run in runs_of(study)}
    structure = functools.cache(_structure)
    parsed = functools.cache(lambda name: parse(variants[name].config))

    @functools.cache
    def forecast(spec: str, name: str) -> Forecast:
        if (found := structure(spec)) is None:
            return Forecast()
        if peer := variants[name].peer:
            return Forecast(
                installed().find("peer", peer)(**variants[name].config).objection(found)
            )
        try:
            plan = make_plan(parsed(name), found)
        except InputError as error:
            return Forecast(str(error))
        idle = {kind for kind in OPTIONAL if Usage.expected(plan).is_idle(kind)}
        return Forecast(
            None, tuple(k for k in variants[name].choices if k.partition(".")[0] in idle)
        )

    return [
        Forecast() if run.case.digest else forecast(run.case.spec, run.variant.name)
        for run in runs_of(study)
    ]


def unused_axes(study: Study, found: list[Forecast]) -> list[str]:
    """A sentence on each axis that no run of some problem will call."""
    used: dict[str, dict[str, bool]] = {}
    for run, forecast in zip(runs_of(study), found, strict=True):
        for key in run.variant.choices:
            own = used.setdefault(key, {})
            own[run.problem] = own.get(run.problem, False) or key not in forecast.unused
    idle = {key: [problem for problem in own if not own[problem]] for key, own in used.items()}
    return [unused_axis(key, own, len(used[key])) for key, own in idle.items() if own]


def _structure(spec: str) -> Structure | None:
    facts = facts_of(spec) or {}
    if {"n", "equalities", "bounds", "inequalities"} <= facts.keys():  # so it need not be built
        size, count = int(facts["n"]), int(facts["equalities"])
        limits = int(facts["bounds"] + facts["inequalities"])
        return Structure(size, count, limits, size * count > DENSE_ENTRIES, True, False)
    evaluator = Evaluator(find_problem(spec, Path())())
    try:
        with np.errstate(all="ignore"):
            return structure_of(evaluator, first_sample(evaluator))
    except EvaluationError:
        return None
