"""Describes the public interface as JSON values. As a script, it prints the description."""

import functools
import importlib
import inspect
import json

import attrs

MODULES = ["rsqp", "rsqp.strategy", "rsqp.peer", "rsqp.testing", "rsqp.sensitivity", "rsqp.compare"]
FRONT_ENDS = "casadi", "cyipopt", "jax", "openmdao", "pyomo"
MODULES += [f"rsqp.frontends.{name}" for name in FRONT_ENDS]
MADE_BY_THE_SOLVER = {"Model", "Point", "Result", "Task"}  # from values that no user can build


def parameters(function):
    return [
        [p.name, p.kind.name, p.default is not p.empty]
        for p in inspect.signature(function).parameters.values()
    ]


def members(owner):
    fields = [field.name for field in attrs.fields(owner)] if attrs.has(owner) else []
    declared = [name for base in owner.__mro__ for name in vars(base).get("__annotations__", ())]
    return {name for name in (*dir(owner), *fields, *declared) if not name.startswith("_")}


def described(value):
    if inspect.isfunction(value):
        return {"parameters": parameters(value)}
    if not inspect.isclass(value) or not value.__module__.startswith("rsqp"):
        return {}
    found = {"abstract": sorted(getattr(value, "__abstractmethods__", ()))}
    if inspect.isfunction(value.__init__) and value.__name__ not in MADE_BY_THE_SOLVER:
        found["parameters"] = parameters(value)
    found["members"] = {
        name: parameters(member)
        if inspect.isfunction(member := getattr(value, name, None))
        else None
        for name in sorted(members(value))
    }
    return found


@functools.cache
def surface():
    modules = map(importlib.import_module, MODULES)
    return {f"{m.__name__}.{n}": described(getattr(m, n)) for m in modules for n in m.__all__}


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
