"""Which variants and problems a report shows, and the look that each variant has in all of them."""

import colorsys
import re
from collections.abc import Sequence

from rsqp._base.errors import InputError, suggestion
from rsqp.compare._measure import Row

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
DASHES = ("solid", "dash", "dashdot", "dot")
GOLDEN = 0.381966  # of a turn: hues this far apart never come back to an earlier one


class Styles:
    """By a variant's place in the study, so that a choice of variants changes no colour."""

    def __init__(self, rows: Sequence[Row]) -> None:
        # Those outside a grid are few and matter most, so they get the clearest colours.
        names = dict.fromkeys(r["variant"] for r in sorted(rows, key=lambda r: bool(r["choices"])))
        self.places = {name: place for place, name in enumerate(names)}

    def colour(self, variant: str) -> str:
        if (place := self.places[variant]) < len(COLOURS):
            return COLOURS[place]
        parts = colorsys.hls_to_rgb(place * GOLDEN % 1, (0.28, 0.4, 0.52)[place % 3], 0.7)
        return "#" + "".join(f"{round(255 * part):02X}" for part in parts)

    def dash(self, variant: str) -> str:
        return DASHES[self.places[variant] % len(DASHES)]


def chosen(
    rows: Sequence[Row], baseline: str | None, variants: Sequence[str], problems: Sequence[str]
) -> list[Row]:
    """A baseline that is named is always among them."""
    names = _matching("variant", rows, variants)
    if baseline is not None:
        if baseline not in (known := {row["variant"] for row in rows}):
            raise InputError(
                f"baseline: no variant is called '{baseline}'. {suggestion(baseline, known)}"
            )
        names.add(baseline)
    cases = _matching("problem", rows, problems)
    if not (found := [r for r in rows if r["variant"] in names and r["problem"] in cases]):
        raise InputError("none of those variants has run on those problems yet")
    return found


def _matching(key: str, rows: Sequence[Row], patterns: Sequence[str]) -> set[str]:
    """A problem's name stands for all of its starts."""
    known, found = {row[key] for row in rows}, set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        form = ".*".join(map(re.escape, pattern.split("*"))) + r"(#\d+)?" * (key == "problem")
        matches = {pattern} & known or {name for name in known if re.fullmatch(form, name, re.S)}
        if not matches:
            raise InputError(f"no {key} is called '{pattern}'. {suggestion(pattern, known)}")
        found |= matches
    return found or known
