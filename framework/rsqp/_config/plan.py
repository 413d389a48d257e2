"""The strategies that a config gives for one problem."""

import functools

import attrs

from rsqp._base.arrays import lazy
from rsqp._base.errors import InputError
from rsqp._config.candidates import Candidate, Candidates, Chosen, Condition, applicable, choose
from rsqp._config.presets import Parsed, preset
from rsqp._config.reader import read_built_in
from rsqp._strategy.base import Structure
from rsqp._strategy.hessian import gives_whole
from rsqp._strategy.kinds import KINDS, LISTED

WHOLE = "whole_hessian"  # in a step's `uses`
# The kinds that only a step or a restoration calls, if it names them in its `uses`.
ON_DEMAND = ("linear_solver", "basis", "hessian", "cross_term", "barrier_update")


@attrs.frozen(eq=False, slots=False)
class Plan:
    parsed: Parsed
    structure: Structure
    chosen: Chosen  # of each kind but the listed ones
    wholes: Candidates  # the Hessians that a step in the full space tries in turn
    recoveries: Candidates
    needing_basis: tuple[str, ...]  # the kinds that took the config off the step it would choose

    @lazy
    def fallback(self) -> "Plan | None":
        """The plan of the step's `then`, if that applies and can work."""
        then = self.chosen["step"].then
        if then is None or not then.condition.holds(self.structure, None):
            return None
        try:
            return _plan_for(then, self.parsed, self.structure)
        except InputError:
            return None


@functools.lru_cache(maxsize=32)
def make_plan(parsed: Parsed, structure: Structure) -> Plan:
    step = choose("step", parsed.candidates["step"], structure, {})
    needing = () if "basis" in step.uses else _needing_basis(parsed)
    if needing and (reduced := _step_with_basis(parsed, structure)):
        return _plan_for(reduced, parsed, structure, needing)
    return _plan_for(step, parsed, structure)


def _plan_for(
    step: Candidate, parsed: Parsed, structure: Structure, needing_basis: tuple[str, ...] = ()
) -> Plan:
    chosen = {"step": step}
    wholes: Candidates = ()
    for kind in KINDS:
        if kind == "step" or kind in LISTED:
            continue
        candidates = parsed.candidates[kind]
        if kind == "hessian" and WHOLE in step.uses:
            wholes = _wholes(parsed, structure, chosen)
            chosen[kind] = wholes[0]
        elif kind in ON_DEMAND and kind not in kinds_of(step) | kinds_of(chosen["restoration"]):
            chosen[kind] = candidates[-1]  # it is not called, so it may object
        else:
            if kind == "acceptance" and parsed.acceptance_follows:
                candidates = _partners(chosen["globalization"], kind, parsed) or candidates
            chosen[kind] = choose(kind, candidates, structure, chosen)
    return Plan(
        parsed=parsed,
        structure=structure,
        chosen=chosen,
        wholes=wholes,
        recoveries=applicable(parsed.candidates["recovery"], structure, chosen),
        needing_basis=needing_basis,
    )


def kinds_of(candidate: Candidate) -> set[str]:
    """That a step or a restoration calls."""
    kinds = {"hessian" if kind == WHOLE else kind for kind in candidate.uses}
    if "basis" in kinds:
        kinds.add("linear_solver")
    return kinds


def _partners(candidate: Candidate, kind: str, parsed: Parsed) -> Candidates:
    entry = candidate.strategy.default_partners().get(kind)
    return () if entry is None else read_built_in(kind, entry, parsed.registry)


def _needing_basis(parsed: Parsed) -> tuple[str, ...]:
    """The kinds that were given strategies which need one, while the step was left open."""
    named: set[str] = set()
    for earlier in parsed.base, preset("default", parsed.registry).candidates:
        replaced = parsed.replaced(since=earlier)
        if "step" not in replaced:
            named.update(replaced)
    return tuple(
        kind for kind in KINDS if kind in named and _all_need_basis(parsed.candidates[kind])
    )


def _all_need_basis(candidates: Candidates) -> bool:
    return bool(candidates) and all(candidate.strategy.needs_basis for candidate in candidates)


def _step_with_basis(parsed: Parsed, structure: Structure) -> Candidate | None:
    """The config's first such step, if it can work."""
    for candidate in parsed.candidates["step"]:
        if "basis" in candidate.uses:
            if candidate.strategy.objection(structure, {}) is not None:
                return None
            return attrs.evolve(candidate, condition=Condition(), then=None)
    return None


def _wholes(parsed: Parsed, structure: Structure, chosen: Chosen) -> Candidates:
    """The user's choice comes first, then the step's own, then the preset's, then the default's."""
    step = chosen["step"]

    def fitting(candidates: Candidates) -> Candidates:
        with_whole = (c for c in candidates if gives_whole(c.strategy))
        return tuple(c for c in with_whole if c.condition.holds(structure, step))

    candidates = fitting(parsed.candidates["hessian"])
    if not (candidates and "hessian" in parsed.replaced()):
        candidates = _partners(step, "hessian", parsed) or candidates
    if not candidates:
        candidates = fitting(preset("default", parsed.registry).candidates["hessian"])
    first_of_each: dict[type, Candidate] = {}
    for candidate in applicable(candidates, structure, chosen):
        first_of_each.setdefault(type(candidate.strategy), candidate)
    return tuple(first_of_each.values()) or (choose("hessian", candidates, structure, chosen),)
