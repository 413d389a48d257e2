"""Which runs of a study will be refused, as far as that is known without a user's own model."""

import functools
from pathlib import Path

import numpy as np

from rsqp._base.errors import EvaluationError, InputError
from rsqp._config.config import parse
from rsqp._config.plan import make_plan
from rsqp._config.registry import installed
from rsqp._model.evaluator import Evaluator
from rsqp._model.units import DENSE_ENTRIES
from rsqp._run.start import first_sample, structure_of
from rsqp._strategy.base import Structure
from rsqp.compare._problem_sets import facts_of
from rsqp.compare._study import Study, runs_of
from rsqp.frontends._loading import find_problem


def refusals(study: Study) -> list[str | None]:
    """For each run, the reason or None."""
    variants = {run.variant.name: run.variant for run in runs_of(study)}
    structure = functools.cache(_structure)
    parsed = functools.cache(lambda name: parse(variants[name].config))

    @functools.cache
    def reason(spec: str, name: str) -> str | None:
        if (found := structure(spec)) is None:
            return None
        if peer := variants[name].peer:
            objection: str | None = (
                installed().find("peer", peer)(**variants[name].config).objection(found)
            )
            return objection
        try:
            make_plan(parsed(name), found)
        except InputError as error:
            return str(error)
        return None

    return [
        None if run.case.digest else reason(run.case.spec, run.variant.name)
        for run in runs_of(study)
    ]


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
