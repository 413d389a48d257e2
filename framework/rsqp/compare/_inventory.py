"""Sorts the rows that a folder has into those that a study can use, and the rest."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from rsqp.compare._fingerprints import changes
from rsqp.compare._measure import FAULTS, Row
from rsqp.compare._store import Store
from rsqp.compare._study import Run

SPARE = "results.spare.jsonl"  # rows of runs that have left the study, and may come back


def take_stock(
    folder: Path, runs: Mapping[str, Run], labels: Mapping[str, Row], keep_errors: bool
) -> tuple[list[Row], list[str]]:
    """Leave only usable rows in results.jsonl, with their new labels. Return them, and what to say.

    Rows are written to their new place before they leave the old one, so a kill loses none.
    """
    store, spare = Store(folder), Store(folder, SPARE)
    held = {row["key"]: row for row in store.read()}
    by_name = {(run.problem, run.variant.name): run for run in runs.values()}
    usable, unused, outdated, causes = [], [], [], Counter[str]()
    for key, row in ({row["key"]: row for row in spare.read()} | held).items():
        if key in runs and (keep_errors or row["status"] not in FAULTS):
            usable.append(row | labels[key])
        elif run := by_name.get((row["problem"], row["variant"])):
            outdated.append(row)
            found = changes(row.get("inputs"), run.inputs)
            causes[", and ".join(found) or "they ended in an error or a crash"] += 1
        else:
            unused.append(row)
    said = [f"{_rows(count)} will run again, since {cause}." for cause, count in causes.items()]
    if outdated:
        aside = Store(folder, store.unused_path().name)
        aside.write(outdated)
        said.append(f"The old rows are kept in {aside.path}.")
    if left := sum(row["key"] in held for row in unused):
        said.append(f"The study no longer has {_rows(left)}. See {spare.path}.")
    returned = [row for row in usable if row["key"] not in held]
    if unused or spare.path.exists():
        spare.write([*unused, *returned])
    store.write(usable)
    if returned:
        spare.write(unused)
    return usable, said


def _rows(count: int) -> str:
    return f"{count} row{'s' * (count != 1)}"
