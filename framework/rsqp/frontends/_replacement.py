"""Puts rsqp in another solver's place, in a way that can be undone."""

import contextlib
from collections.abc import Callable, MutableMapping
from typing import Any

_ABSENT = object()


class Patches:
    """The changes of one front end. They stand while any `Replacement` does."""

    def __init__(self, apply: Callable[["Patches"], None]) -> None:
        self._apply = apply
        self._undoing = contextlib.ExitStack()
        self._holders: set[Replacement] = set()

    def replacement(self) -> "Replacement":
        if not self._holders:
            try:
                self._apply(self)
            except BaseException:
                self._undoing.close()
                raise
        holder = Replacement(self)
        self._holders.add(holder)
        return holder

    def release(self, holder: "Replacement") -> None:
        self._holders.discard(holder)
        if not self._holders:
            self._undoing.close()

    def set_attribute(self, owner: Any, name: str, value: Any) -> None:
        before = vars(owner).get(name, _ABSENT)
        setattr(owner, name, value)
        if before is _ABSENT:
            self._undoing.callback(delattr, owner, name)
        else:
            self._undoing.callback(setattr, owner, name, before)

    def keep_item(self, table: MutableMapping[str, Any], key: str) -> None:
        """Whatever becomes of this entry, undoing puts it back as it is now."""
        if key in table:
            self._undoing.callback(table.__setitem__, key, table[key])
        else:
            self._undoing.callback(table.pop, key, None)


class Replacement:
    """What `replace_ipopt` returns. `undo()` ends it, and so does leaving a `with` block."""

    def __init__(self, patches: Patches) -> None:
        self._patches = patches

    def undo(self) -> None:
        """Ipopt comes back once every call of `replace_ipopt` has been undone."""
        self._patches.release(self)

    def __enter__(self) -> "Replacement":
        return self

    def __exit__(self, *_: object) -> None:
        self.undo()
