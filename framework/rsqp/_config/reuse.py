"""The built-in strategies as material for an author's own."""

import functools
from importlib import metadata
from pathlib import Path
from typing import Any

import attrs

from rsqp._base.errors import InputError, suggestion
from rsqp._base.options import canonical, canonical_key
from rsqp._config.reader import Reader, Source
from rsqp._config.registry import BUILT_IN, Registry, installed
from rsqp._strategy.kinds import KINDS


@functools.cache
def _built_ins() -> Registry:
    """Without the other plugins, since one of them may be asking as it is imported."""
    entries = metadata.entry_points(group="rsqp")
    return Registry((entry.name, entry.load) for entry in entries if entry.name in BUILT_IN)


def built_in(kind: str, name: str) -> Any:
    """The class of a built-in strategy, to subclass it or to make an instance with options.

    Its options, and the members of its kind's interface, are public. Its other members are not.
    """
    return _built_ins().find(_known(kind), name)


def strategy_option(kind: str, default: str, doc: str) -> Any:
    """A field that holds another strategy, for one that wraps it. `doc` is its line in `rsqp list`.

    A config sets it as it would set the kind itself: by a name, or by a table with options.
    """
    kind = _known(kind)

    def convert(value: Any) -> Any:
        if isinstance(value, KINDS[kind]):
            return value
        names = [name for name, _, _ in _built_ins().offers(kind)]
        is_ours = isinstance(value, str) and canonical(value) in names
        source = Source("", Path(), _built_ins() if is_ours else installed())
        found = Reader(kind, source).read(value)
        if len(found) != 1:
            raise InputError(f"expected one strategy, found {value!r}")
        return found[0].strategy

    described = {"doc": doc, "allowed": f"any {kind}", "kind": kind}
    return attrs.field(default=default, converter=convert, metadata=described, kw_only=True)


def _known(kind: str) -> str:
    if canonical_key(kind) not in KINDS:
        raise InputError(f"unknown kind '{kind}'. {suggestion(canonical_key(kind), KINDS)}")
    return canonical_key(kind)
