from importlib.metadata import EntryPoint
from pathlib import Path
from types import SimpleNamespace

import attrs
import pytest

import rsqp
import rsqp_strategies
from rsqp._config import read_config
from rsqp._registry import Registry
from rsqp_strategies.globalization.armijo import Armijo


@attrs.frozen
class Twin(Armijo):
    pass


def plugin(**hooks):
    return SimpleNamespace(**{name: rsqp.hookimpl(hook) for name, hook in hooks.items()})


def registry_with(other):
    return Registry(
        [
            ("other", getattr(other, "load", lambda: other)),
            ("rsqp_strategies", lambda: rsqp_strategies),
        ]
    )


@pytest.mark.parametrize(
    ("broken", "reason"),
    [
        (EntryPoint("other", "no_such_module", "rsqp"), "no_such_module"),
        (plugin(rsqp_strategies=lambda: 1 / 0), "ZeroDivisionError"),
        (plugin(rsqp_strategies=lambda: [Twin, int]), "int must be a subclass"),
        (plugin(rsqp_stratgies=lambda: []), "rsqp_stratgies"),
        (plugin(rsqp_iteration=lambda record: None), "record"),
    ],
)
def test_a_broken_plugin_is_named_and_the_rest_work(broken, reason):
    registry = registry_with(broken)
    assert reason in registry.broken["other"]
    assert registry.find("globalization", "armijo") is Armijo
    with pytest.raises(rsqp.InputError, match="The plugin 'other' is broken"):
        registry.find("globalization", "theirs")


def test_a_duplicate_name_must_be_spelled_out():
    registry = registry_with(plugin(rsqp_strategies=lambda: [Twin]))
    with pytest.raises(rsqp.InputError, match="Write 'other/armijo' or 'rsqp_strategies/armijo'"):
        registry.find("globalization", "armijo")
    assert registry.find("globalization", "other/armijo") is Twin
    assert registry.find("globalization", "rsqp_strategies/armijo") is Armijo


def test_a_preset_builds_on_the_default_and_cannot_build_on_itself():
    registry = registry_with(
        plugin(rsqp_presets=lambda: {"mine": {"basis": "qr"}, "loop": {"preset": "loop"}})
    )
    config = read_config({"preset": "mine"}, "", Path(), registry).to_dict()
    assert (config["preset"], config["basis"], config["penalty"]["may_fall"]) == (
        "mine",
        {"name": "qr"},
        True,
    )
    with pytest.raises(rsqp.InputError, match="built on itself"):
        read_config({"preset": "loop"}, "", Path(), registry)
