"""What it means to keep something that a release offered."""

import pytest

import rsqp


def assert_takes_the_same_calls(old, new):
    positional = [name for name, kind, _ in old if kind == "POSITIONAL_OR_KEYWORD"]
    assert [(name, kind) for name, kind, _ in new[: len(positional)]] == [
        (name, "POSITIONAL_OR_KEYWORD") for name in positional
    ]
    optional = {name: has_default or "VAR" in kind for name, kind, has_default in new}
    assert all(optional[name] >= has_default for name, _, has_default in old)
    assert all(optional[name] for name in optional.keys() - {name for name, *_ in old})


def assert_keeps(name, old, new):
    assert set(new.get("abstract", ())) <= set(old.get("abstract", ())) or name.endswith(
        ("Model", "Point")
    )
    if "parameters" in old:
        assert_takes_the_same_calls(old["parameters"], new["parameters"])
    for member, parameters in old.get("members", {}).items():
        assert member in new["members"]
        if parameters is not None:
            assert_takes_the_same_calls(parameters, new["members"][member])


def holds(new, old):
    """Whether a program finds all that it used to find."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return isinstance(new, list) and len(new) == len(old) and all(map(holds, new, old))
    return new == old and type(new) is type(old)


def assert_takes_the_same_iterates(problem, config, stored):
    """At the same cost. The last of them is then examined, and the run may go on."""
    objectives = []

    def until_the_last(iteration):
        objectives.append(iteration.objective)
        return len(objectives) == len(stored["objectives"])

    result = rsqp.solve(problem, config, callback=until_the_last)
    assert objectives == pytest.approx(stored["objectives"], rel=1e-7, abs=1e-10)
    assert holds(result.counts, stored["counts"])
    return result
