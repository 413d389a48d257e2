"""What a row depends on, as short texts that change whenever that does."""

import hashlib
import json
import sys
from collections.abc import Iterable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import rsqp
from rsqp._config.registry import installed

CODE = (".py", ".so", ".pyd", ".toml")
Inputs = Mapping[str, str]  # by a name that a message can use


def digest(*facts: Any) -> str:
    return hashlib.sha256(json.dumps(facts, default=repr).encode()).hexdigest()[:20]


class Fingerprints:
    """Of the installed code, read once for a study."""

    def __init__(self) -> None:
        self._entries = {entry.name: entry for entry in metadata.entry_points(group="rsqp")}
        self._rsqp = f"{rsqp.__version__} {_of_code('rsqp', [])}"
        self._known: dict[str, str] = {}
        self._distributions: Mapping[str, list[str]] | None = None

    def of_offers(self, offers: Iterable[tuple[str, Any]]) -> dict[str, str]:
        """Of the plugins behind some strategies, peers or problems, each given with its kind."""
        found = {}
        for kind, value in offers:
            for plugin in (owner for _, owner, offer in installed().offers(kind) if offer is value):
                found[f"the plugin '{plugin}'"] = self._of_plugin(plugin)
        return found

    def of_rsqp(self, with_observers: bool) -> dict[str, str]:
        """Observers run in each of our own solves."""
        found = {"rsqp": self._rsqp}
        for name, entry in self._entries.items():
            if (
                with_observers
                and name not in installed().broken
                and entry.load() in installed().observers
            ):
                found[f"the plugin '{name}'"] = self._of_plugin(name)
        return found

    def of_library(self, module: str) -> dict[str, str]:
        """A solver's own package, by its version alone."""
        if module == "scipy":  # the search through all packages takes long
            return {"the package 'scipy'": f"{metadata.version(module)} "}
        if self._distributions is None:
            self._distributions = metadata.packages_distributions()
        names = self._distributions.get(module.partition(".")[0], [])
        return {f"the package '{name}'": f"{metadata.version(name)} " for name in names}

    def _of_plugin(self, name: str) -> str:
        entry = self._entries[name]
        if name not in self._known:
            assert entry.dist is not None
            files = [Path(str(file.locate())) for file in entry.dist.files or ()]
            self._known[name] = f"{entry.dist.version} {_of_code(entry.module, files)}"
        return self._known[name]


def _of_code(module_name: str, files: list[Path]) -> str:
    """An editable install lists no files, so those of the module's package are read too."""
    package = sys.modules[module_name.partition(".")[0]]
    folders = map(Path, getattr(package, "__path__", ()))
    found = {*files, *(path for folder in folders for path in folder.rglob("*"))}
    found.add(Path(getattr(package, "__file__", None) or ""))
    texts = {path.read_bytes() for path in found if path.suffix in CODE and path.is_file()}
    return digest(sorted(hashlib.sha256(text).hexdigest() for text in texts))


def changes(old: Inputs | None, new: Inputs) -> list[str]:
    """In words. A fingerprint of code begins with its version."""
    if old is None:
        return ["an earlier release of rsqp wrote them"]
    found = []
    for name in (name for name in new if new[name] != old.get(name)):
        (then, *is_code), (now, *_) = old.get(name, "").split(" "), new[name].split(" ")
        if name not in old:
            found.append(f"{name} now takes part")
        elif is_code and then != now:
            found.append(f"{name} went from version {then} to {now}")
        else:
            found.append(f"{'the code of ' * bool(is_code)}{name} has changed")
    return found or [f"{name} no longer takes part" for name in old.keys() - new.keys()]
