"""What the installed plugins offer, by kind and name."""

import functools
import inspect
from collections.abc import Callable, Iterable
from importlib import metadata
from typing import Any

import attrs
import pluggy

from rsqp._base.errors import InputError, suggestion
from rsqp._base.options import canonical
from rsqp._config.hooks import OBSERVING_HOOKS, new_manager
from rsqp._strategy.hessian import Hessian, gives_reduced, gives_whole
from rsqp._strategy.kinds import KINDS

BUILT_IN = ("rsqp_strategies", "rsqp_problems")
OTHER_KINDS = {"preset": "rsqp_presets", "problem": "rsqp_problems", "peer": "rsqp_peers"}


def check_strategy_class(candidate: Any) -> None:
    name = getattr(candidate, "__name__", repr(candidate))
    if not isinstance(candidate, type) or not issubclass(candidate, tuple(KINDS.values())):
        bases = ", ".join(interface.__name__ for interface in KINDS.values())
        raise InputError(f"{name} must be a subclass of one of rsqp.strategy's {bases}")
    if not attrs.has(candidate):
        raise InputError(f"{name} must be an attrs class: put @attrs.frozen above it")
    if inspect.isabstract(candidate):
        missing = ", ".join(sorted(getattr(candidate, "__abstractmethods__", ())))
        raise InputError(f"{name} lacks the methods: {missing}")
    if issubclass(candidate, Hessian) and not gives_reduced(candidate):
        own = [m for m in ("start", "update") if getattr(candidate, m) is not getattr(Hessian, m)]
        if own or not gives_whole(candidate):
            raise InputError(f"{name} lacks the methods: start and update, or else whole alone")


class Registry:
    """Plugins, read once and not changed afterwards. A broken one is listed in `broken`."""

    def __init__(self, loaders: Iterable[tuple[str, Callable[[], Any]]]) -> None:
        self.broken: dict[str, str] = {}
        self.observers: list[Any] = []
        self._entries: dict[str, dict[str, list[tuple[str, Any]]]] = {
            kind: {} for kind in (*KINDS, *OTHER_KINDS)
        }
        for name, load in sorted(loaders, key=lambda pair: pair[0]):
            try:
                self._add(name, load())
            except (Exception, SystemExit) as error:
                self.broken[name] = f"{type(error).__name__}: {error}"

    def _add(self, plugin_name: str, plugin: Any) -> None:
        manager = new_manager()
        manager.register(plugin, plugin_name)
        manager.check_pending()
        offers = []
        for classes in manager.hook.rsqp_strategies():
            for strategy in classes:
                check_strategy_class(strategy)
                offers.append((strategy.kind, canonical(strategy.name), strategy))
        for kind, hook in OTHER_KINDS.items():
            for named in getattr(manager.hook, hook)():
                offers += [(kind, canonical(name), value) for name, value in named.items()]
        for kind, name, value in offers:
            self._entries[kind].setdefault(name, []).append((plugin_name, value))
        if observes(manager):
            self.observers.append(plugin)

    def offers(self, kind: str) -> list[tuple[str, str, Any]]:
        """Name, plugin and value of everything of one kind."""
        return [
            (name, plugin, value)
            for name, found in sorted(self._entries[kind].items())
            for plugin, value in found
        ]

    def find(self, kind: str, name: str) -> Any:
        return self.locate(kind, name)[1]

    def locate(self, kind: str, name: str, home: str = "") -> tuple[str, Any]:
        """The plugin and its offer. `name` may be 'plugin/name', which tells two offers apart.

        `home` is the plugin that asks, as through its preset.
        """
        short, found = canonical(name).rpartition("/")[2], self._matches(kind, name, home)
        label = kind.replace("_", " ")
        if len(found) > 1:
            spellings = " or ".join(f"'{owner}/{short}'" for owner, _ in found)
            raise InputError(f"several plugins offer the {label} '{short}'. Write {spellings}.")
        if not found:
            broken = "".join(f" The plugin '{k}' is broken: {v}" for k, v in self.broken.items())
            noun = "value" if kind == "scaling" else label
            advice = suggestion(short, self._entries[kind])
            raise InputError(f"unknown {noun} '{name}'. {advice}{broken}")
        return found[0]

    def means(self, kind: str, name: str, value: Any) -> bool:
        """Whether a user who writes this name gets this offer."""
        return [offer for _, offer in self._matches(kind, name, "")] == [value]

    def _matches(self, kind: str, name: str, home: str) -> list[tuple[str, Any]]:
        plugin, _, short = canonical(name).rpartition("/")
        found = [
            pair
            for pair in self._entries[kind].get(short, [])
            if plugin in ("", canonical(pair[0]))
        ]
        own = [pair for pair in found if pair[0] == home]
        built_in = [pair for pair in found if pair[0] in BUILT_IN]
        # A plugin that had a name before a built-in took it keeps it, and so do its users.
        senior = [pair for pair in found if pair not in built_in or not _yields_name(pair[1])]
        return own or (built_in if home or kind == "preset" else []) or senior or found


def _yields_name(offer: Any) -> bool:
    return bool(getattr(offer, "yields_name", False))


def observes(manager: pluggy.PluginManager) -> bool:
    return any(getattr(manager.hook, hook).get_hookimpls() for hook in OBSERVING_HOOKS)


@functools.cache
def installed() -> Registry:
    """The plugins of the entry-point group `rsqp`. Finding them takes longer than a small solve."""
    return Registry((entry.name, entry.load) for entry in metadata.entry_points(group="rsqp"))
