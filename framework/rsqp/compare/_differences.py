"""What two runs differ in, besides the choice whose effect is wanted.

A preset chooses the other strategies to suit that choice, so they need not be equal.
"""

import json
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import attrs

from rsqp._engine.verdicts import listed
from rsqp._strategy.kinds import KINDS, LISTED
from rsqp.compare._comparison import Pair
from rsqp.compare._measure import Row

Names = tuple[str, ...]


@attrs.frozen
class Difference:
    kind: str
    example: Pair  # the first in which it shows
    problems: tuple[str, ...]

    @property
    def described(self) -> str:
        first, second = (" then ".join(what_ran(row)[self.kind]) for row in self.example)
        return f"{self.kind} ({first} against {second})"

    @property
    def pin(self) -> str:
        """A line of TOML that both sides can keep to. More strategies work with a basis."""
        wants_basis = self.kind == "step"
        ran = [what_ran(row) for row in reversed(self.example)]
        suited = [own for own in ran if ("basis" in own) == wants_basis] or ran
        names = suited[0][self.kind]
        value = list(names) if self.kind in LISTED else names[0]
        return f"{self.kind} = {json.dumps(value, ensure_ascii=False)}"


def what_ran(row: Row) -> dict[str, Names]:
    """The names by kind. For a list they are all that stood by, since few runs need any."""
    config = row.get("config") or {}
    if row.get("strategies"):
        ran = {kind: tuple(names) for kind, names in row["strategies"].items()}
    elif "unused" in config or (row.get("iterations") is not None and "hessian" in config):
        # The rows of earlier releases say it in their resolved config.
        kinds = [kind for kind in KINDS if kind in config and kind not in config.get("unused", ())]
        ran = {kind: _names(config[kind]) for kind in kinds}
    else:
        return {}
    for kind in LISTED:
        if kind in config:
            ran[kind] = _names(config[kind])
    return ran


def _names(entry: Any) -> Names:
    entries = entry if isinstance(entry, list) else [entry]
    return tuple(str(own["name"] if isinstance(own, Mapping) else own) for own in entries)


def differences(pairs: Sequence[Pair], varied: Collection[str]) -> list[Difference]:
    """`varied` holds the keys that the two sides were meant to differ in.

    A kind that only one side calls, as `basis` beside an interior-point step, is no difference.
    """
    meant = set(varied)
    if "second_derivatives" in varied:
        meant.add("hessian")
    if "use_residuals" in varied:
        meant.update(("scaling", "hessian", "globalization"))
    found: dict[str, list[Pair]] = {}
    for pair in pairs:
        first, second = map(what_ran, pair)
        for kind in (first.keys() & second.keys()) - meant:
            if first[kind] != second[kind]:
                found.setdefault(kind, []).append(pair)
    return [
        Difference(kind, found[kind][0], tuple(dict.fromkeys(a["problem"] for a, _ in found[kind])))
        for kind in KINDS
        if kind in found
    ]


def warning(label: str, found: Sequence[Difference], is_certain: bool = True) -> str:
    """Without `is_certain`, the differences are those of typical problems."""
    described = ", ".join(difference.described for difference in found)
    pins = ", ".join(difference.pin for difference in found)
    if is_certain:
        problems = dict.fromkeys(name for difference in found for name in difference.problems)
        claim = f"On {listed(list(problems))}, the runs also differ in {described}"
    else:
        claim = f"On your own models, the runs may also differ in {described}"
    advice = f"To pin that, set under [solver]: {pins}"
    return f"Not a like-for-like comparison: {label}. {claim}. {advice}."
