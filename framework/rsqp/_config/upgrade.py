"""Rewrites what earlier releases wrote or documented as the keys that mean the same today.

It runs once, as a config is read. Nothing else knows of those releases.
"""

from collections.abc import Collection, Mapping
from typing import Any

# A preset that stands alone may leave out the kinds that came after the first six.
IMPLIED = {
    "presolve": [],
    "step": "reduced-qp",
    "restoration": "least-squares",
    "scaling": "automatic",
    "acceptance": "merit",
    "barrier_update": "mehrotra",
    "kkt_solver": "adaptive",
    "recovery": [
        "sharper-differences",
        "nonsmooth",
        "degeneracy",
        "restart",
        "restoration",
        {"name": "nonsmooth", "sharp_bends": True},
        "other-step",
        "negative-curvature",
    ],
}
# Releases 0.1.0 to 0.3.0 all wrote `version = 1`. Each wrote every key that it had, so a config
# with the first of these sets and none of the second was written by one of the first two.
_ALWAYS_WRITTEN = {"version", "verify", "max_violation_growth", "hessian", "globalization"}
_WRITTEN_SINCE_0_3 = {"acceptance", "barrier_update", "kkt_solver", "recovery"}
_FILTER_OPTIONS = ("least_violation", "min_variables")


def upgraded(keys: Mapping[str, Any], search_options: Collection[str]) -> dict[str, Any]:
    """`search_options` are those of the globalizations that the keys are laid over."""
    keys = dict(keys)
    if keys.keys() >= _ALWAYS_WRITTEN and not _WRITTEN_SINCE_0_3 & keys.keys():
        keys = _from_0_2(keys)
    if "unused" in keys:  # the record of a run. One from before 0.4.0 had no presolve
        keys.setdefault("presolve", [])
    return _with_filter_options_moved(keys, search_options)


def _from_0_2(keys: dict[str, Any]) -> dict[str, Any]:
    """0.1.0 had one step. In 0.2.0 the barrier chose W by its own options, not by `hessian`."""
    # With `unused`, the config reads as a record, whose entries are no choices of the user's.
    keys = {"step": "reduced-qp", "unused": [], **keys}
    steps = _entries(keys["step"])
    steps += [then for step in steps if "then" in step for then in _entries(step["then"])]
    if any(step.get("name") == "barrier" for step in steps):
        keys["hessian"] = [_for_reduced_steps(entry) for entry in _entries(keys["hessian"])]
    return keys


def _for_reduced_steps(hessian: dict[str, Any]) -> dict[str, Any]:
    when = hessian.get("when", {})
    if not isinstance(when, Mapping):  # a mistake, which the reader will name
        return hessian
    return hessian | {"when": {**when, "step_uses": "hessian"}}


def _entries(given: Any) -> list[dict[str, Any]]:
    listed = given if isinstance(given, list | tuple) else [given]
    return [dict(entry) if isinstance(entry, Mapping) else {"name": entry} for entry in listed]


def _with_filter_options_moved(keys: dict[str, Any], known: Collection[str]) -> dict[str, Any]:
    """The default's filter was a globalization. Options set on it go to the acceptance."""
    search = keys.get("globalization")
    if not isinstance(search, Mapping) or "name" in search:
        return keys
    moved = {key: search[key] for key in _FILTER_OPTIONS if key in search and key not in known}
    if not moved:
        return keys
    kept = {key: value for key, value in search.items() if key not in moved}
    return {"acceptance": moved, **keys, "globalization": kept}
