from importlib.metadata import EntryPoint
from pathlib import Path
from types import SimpleNamespace

import attrs
import pytest

import rsqp
import rsqp_strategies
from rsqp._config.config import wrap
from rsqp._config.presets import read_config
from rsqp._config.reader import Source
from rsqp._config.registry import Registry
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
    config = wrap(read_config({"preset": "mine"}, Source("", Path(), registry))).to_dict()
    assert (config["preset"], config["basis"], config["penalty"]["may_fall"]) == (
        "mine",
        {"name": "qr"},
        True,
    )
    with pytest.raises(rsqp.InputError, match="built on itself"):
        read_config({"preset": "loop"}, Source("", Path(), registry))


def test_a_plugin_that_reuses_built_in_names_leaves_the_presets_as_they_are():
    twins = [
        attrs.frozen(type("Twin", (owner,), {})) for owner in rsqp_strategies.rsqp_strategies()
    ]
    presets = {"default": {"basis": "qr"}, "mine": {"globalization": "armijo"}}
    registry = registry_with(plugin(rsqp_strategies=lambda: twins, rsqp_presets=lambda: presets))

    def run(keys):
        config = wrap(read_config(keys, Source("", Path(), registry)))
        return rsqp.solve(rsqp.load_problem("hs7"), config)

    for name in ("default", "biegler1995"):
        result, usual = run({"preset": name}), rsqp.solve(rsqp.load_problem("hs7"), name)
        assert result.nit == usual.nit == run(result.config).nit
        assert result.config["basis"] == usual.config["basis"] | {"from": "rsqp_strategies"}
    assert run({"preset": "mine"}).config["globalization"]["from"] == "other"
