"""Runs what a study still lacks, and writes the report."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import psutil
from tqdm import tqdm

from rsqp._base.errors import InputError
from rsqp.compare._executors import locally, on_dask
from rsqp.compare._measure import Row
from rsqp.compare._report import write_report
from rsqp.compare._store import Store, locked
from rsqp.compare._study import Study, runs_of


def run(
    study: Study | str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str],
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> list[Row]:
    """Run what `out` does not hold yet, write the report there, and return all the rows.

    If `out` holds rows that this study would not give, that is an error, unless `overwrite`
    starts afresh. The old rows are then kept under another name.
    """
    study, folder = study if isinstance(study, Study) else Study(study), Path(out)
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs must be at least 1, found {jobs}")
    runs = {run.key: run for run in runs_of(study)}
    places = {key: place for place, key in enumerate(runs)}
    with locked(folder):
        store = Store(folder)
        if overwrite:
            store.set_aside()
        rows = store.read()
        _refuse_stale([row for row in rows if row["key"] not in runs], folder)
        done = {row["key"] for row in rows}
        missing = [run for key, run in runs.items() if key not in done]
        jobs = jobs or max(1, _cores() // runs_of(study)[0].conditions.threads)
        results = on_dask(missing, scheduler) if scheduler else locally(missing, jobs)
        bar = tqdm(
            total=len(runs), initial=len(done), unit="run", disable=None if progress else True
        )
        with store.appending() as append, bar, contextlib.closing(results):
            for row in results if missing else ():
                append(row | {"study": study.title, "order": places[row["key"]]})
                bar.update()
        return report(folder)


def report(out: str | os.PathLike[str]) -> list[Row]:
    """Rebuild the report in `out` from its rows, and return them in the study's order."""
    store = Store(Path(out))
    rows = sorted({row["key"]: row for row in store.read()}.values(), key=lambda row: row["order"])
    if not rows:
        raise InputError(f"{store.path} holds no rows. Run rsqp compare first.")
    write_report(rows, Path(out))
    return rows


def _refuse_stale(stale: list[Row], folder: Path) -> None:
    if stale:
        raise InputError(
            f"{folder} holds {len(stale)} rows of another study, or of this one before a change, "
            f"such as '{stale[0]['variant']}' on '{stale[0]['problem']}'. Choose another folder, "
            "or pass --overwrite to set them aside and start afresh."
        )


def _cores() -> int:
    process = psutil.Process()
    return len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count() or 1
