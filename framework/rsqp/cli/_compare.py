"""`rsqp compare` and `rsqp report`."""

import argparse
import importlib.util
import textwrap
from pathlib import Path
from typing import Any

from rsqp._base.errors import InputError


def add_commands(commands: Any) -> None:
    parser = commands.add_parser("compare", help="run a study, and write its report")
    parser.add_argument(
        "study", metavar="STUDY", type=Path, help="a TOML study, or a folder of .nl files"
    )
    parser.add_argument("--out", metavar="DIR", type=Path, help="the folder for the results")
    parser.add_argument(
        "--jobs", metavar="N", type=int, help="runs at a time (default: one a core)"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    parser.add_argument("--dry-run", action="store_true", help="check the study and list its runs")
    parser.add_argument(
        "--overwrite", action="store_true", help="start afresh, and set aside the rows that DIR has"
    )
    parser.set_defaults(run=_compare)
    parser = commands.add_parser("report", help="rebuild a study's report from its rows")
    parser.add_argument("out", metavar="DIR", type=Path, help="the folder with results.jsonl")
    parser.set_defaults(run=_report)


def _compare(options: argparse.Namespace) -> int:
    from rsqp.compare import Study, run

    study = Study(_of_folder(options.study) if options.study.is_dir() else options.study)
    if options.dry_run:
        for problem, variant in study.runs:
            print(problem, variant, sep="\t")
        print(f"{len(study.runs)} runs")
        return 0
    if options.out is None:
        raise InputError("say where the results go, with --out DIR")
    try:
        rows = run(
            study,
            options.out,
            jobs=options.jobs,
            scheduler=options.scheduler,
            overwrite=options.overwrite,
            progress=True,
        )
    except KeyboardInterrupt:
        print("\nThe finished runs are saved. The same command runs the rest.")
        raise
    return _summarise(rows, options.out)


def _of_folder(folder: Path) -> dict[str, Any]:
    """The default with and without second derivatives, beside Ipopt if that is installed."""
    return {
        "title": folder.resolve().name,
        "problems": [f"{folder.as_posix()}/"],
        "variants": {"default": {}, "first derivatives": {"second_derivatives": False}},
        "peers": ["ipopt-exact", "ipopt"] if importlib.util.find_spec("cyipopt") else [],
        "time_limit": 10,
    }


def _report(options: argparse.Namespace) -> int:
    from rsqp.compare import report

    return _summarise(report(options.out), options.out)


def _summarise(rows: list[dict[str, Any]], out: Path) -> int:
    from rsqp.compare._analysis import Analysis
    from rsqp.compare._formats import as_text
    from rsqp.compare._report import WITHOUT_FIGURES, can_draw
    from rsqp.compare._tables import summary_caption, summary_table

    analysis = Analysis(rows)
    print(
        as_text(summary_table(analysis)), textwrap.fill(summary_caption(analysis), 90), sep="\n\n"
    )
    print(f"\nReport: {out / 'report.html'}")
    if not can_draw():
        print(WITHOUT_FIGURES)
    return 0
