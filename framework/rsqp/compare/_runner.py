"""Runs what a study still lacks, and writes the report."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import psutil
from tqdm import tqdm

from rsqp._base.errors import InputError
from rsqp._base.files import plain
from rsqp.compare._analysis import Analysis
from rsqp.compare._executors import locally, on_dask
from rsqp.compare._inventory import SPARE, take_stock
from rsqp.compare._measure import Row
from rsqp.compare._report import write_report
from rsqp.compare._selection import Styles, chosen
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
    keep_errors: bool = False,
) -> list[Row]:
    """Run what `out` does not hold yet, write the report there, and return the study's rows.

    Stale rows run again, and so do errors and crashes unless `keep_errors`. With `overwrite`,
    all do. The old rows are kept under another name. `progress` shows a bar, and says why.
    """
    study, folder = study if isinstance(study, Study) else Study(study), Path(out)
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs must be at least 1, found {jobs}")
    runs = {run.key: run for run in runs_of(study)}
    labels = {
        key: {
            "study": study.title,
            "baseline": study.baseline,
            "order": place,
            "choices": dict(run.variant.choices),
            "varied": plain(run.variant.varied),
            "sweep": run.case.sweep,
        }
        for place, (key, run) in enumerate(runs.items())
    }
    with locked(folder):
        for name in ("results.jsonl", SPARE) * overwrite:
            Store(folder, name).set_aside()
        rows, said = take_stock(folder, runs, labels, keep_errors)
        for line in said * progress:
            print(line, flush=True)
        done = {row["key"] for row in rows}
        missing = [run for key, run in runs.items() if key not in done]
        jobs = jobs or max(1, _cores() // runs_of(study)[0].conditions.threads)
        results = on_dask(missing, scheduler) if scheduler else locally(missing, jobs)
        bar = tqdm(
            total=len(runs), initial=len(done), unit="run", disable=None if progress else True
        )
        with Store(folder).appending() as append, bar, contextlib.closing(results):
            for row in results if missing else ():
                append(row | labels[row["key"]])
                bar.update()
        return report(folder)


def report(
    out: str | os.PathLike[str],
    *,
    baseline: str | None = None,
    variants: Sequence[str] = (),
    problems: Sequence[str] = (),
) -> list[Row]:
    """Rebuild the report in `out` from its rows, and return them in the study's order.

    `variants` and `problems` choose some by name, or by a pattern with *. No row is changed.
    """
    store = Store(Path(out))
    every = sorted({row["key"]: row for row in store.read()}.values(), key=lambda row: row["order"])
    if not every:
        raise InputError(f"{store.path} holds no rows. Run rsqp compare first.")
    rows = chosen(every, baseline, variants, problems)
    write_report(Analysis(rows, baseline), Styles(every), Path(out))
    return rows


def _cores() -> int:
    process = psutil.Process()
    return len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count() or 1
