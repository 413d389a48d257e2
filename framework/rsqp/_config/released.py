"""What the configs of earlier releases mean today. Nothing else needs to know of them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rsqp._config.candidates import Candidate, Candidates, Reader, Source
from rsqp._config.registry import BUILT_IN, Registry
from rsqp._config.settings import Settings

# What a preset that stands alone means if it leaves out the kinds that came after the first six.
IMPLIED = {
    "step": "reduced-qp",
    "restoration": "least-squares",
    "scaling": "automatic",
    "acceptance": "merit",
    "barrier_update": "mehrotra",
    "kkt_solver": "adaptive",
    "recovery": [
        *("sharper-differences", "nonsmooth", "degeneracy", "restart", "restoration"),
        {"name": "nonsmooth", "sharp_bends": True},
        *("other-step", "negative-curvature"),
    ],
}
NEW_KINDS = ("acceptance", "barrier_update", "kkt_solver", "recovery")  # since 0.3.0
_FILTER_OPTIONS = ("least_violation", "min_variables")
_SWITCHES = {"nonsmooth": "allow_roughness"}
_SWITCHES |= dict.fromkeys(("degeneracy", "negative-curvature"), "escape_saddles")


def _built_in(kind: str, entry: Any, registry: Registry) -> Candidates:
    return Reader(kind, Source("", Path(), registry, BUILT_IN[0])).read(entry, ())


def is_stored_earlier(keys: Mapping[str, Any]) -> bool:
    """Whether 0.1.0 or 0.2.0 wrote this config. Its `hessian` then says nothing of the barrier."""
    written = {"version", "verify", "max_violation_growth", "hessian", "globalization"}
    return written <= keys.keys() and not keys.keys() & set(NEW_KINDS)


def move_filter_options(keys: dict[str, Any], inherited: Candidates) -> None:
    """The default's filter was a globalization. Options set on it go to the acceptance."""
    own = keys.get("globalization")
    if isinstance(own, Mapping) and "name" not in own:
        known = {key for candidate in inherited for key in candidate.table}
        moved = {key: own[key] for key in _FILTER_OPTIONS if key in own and key not in known}
        if moved:
            keys["globalization"] = {key: own[key] for key in own if key not in moved}
            keys.setdefault("acceptance", moved)


def acceptance_of(globalization: Candidate, registry: Registry) -> Candidate:
    """The test that a globalization had before the two were kinds of their own."""
    if not (globalization.is_built_in and globalization.strategy.name == "filter"):
        return _built_in("acceptance", "merit", registry)[0]
    options = {key: globalization.table[key] for key in _FILTER_OPTIONS}
    return _built_in("acceptance", {"name": "merit-or-filter", **options}, registry)[0]


def whole_hessians(
    step: Candidate, own: Candidates, is_named: bool, registry: Registry
) -> Candidates:
    """The barrier's options `curvature` and `memory` chose W before `hessian` could."""
    curvature, memory = step.table.get("curvature", "automatic"), step.table.get("memory", 10)
    if own and (is_named or (curvature, memory) == ("automatic", 10)):
        return own
    names = ["exact", "finite-difference", {"name": "lbfgs", "memory": memory}]
    first = {"differences": 1, "lbfgs": 2}.get(curvature, 0)
    return _built_in("hessian", names[first:], registry)


def switched(recoveries: Candidates, settings: Settings) -> Candidates:
    """Three top-level keys turn off what are now recoveries."""
    found = []
    for candidate in recoveries:
        name = candidate.strategy.name if candidate.is_built_in else ""
        if name == "restart" and not settings.restart:
            found.append(candidate.with_options({"only_provisional": True}, ""))
        elif name not in _SWITCHES or getattr(settings, _SWITCHES[name]):
            found.append(candidate)
    return tuple(found)
