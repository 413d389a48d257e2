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
    parser.add_argument(
        "--keep-errors",
        action="store_true",
        help="do not run again what ended in an error or a crash",
    )
    parser.set_defaults(run=_compare)
    parser = commands.add_parser("report", help="rebuild a study's report from its rows")
    parser.add_argument("out", metavar="DIR", type=Path, help="the folder with results.jsonl")
    parser.add_argument("--baseline", metavar="NAME", help="the variant that costs are ratios to")
    for kind in ("variants", "problems"):
        parser.add_argument(
            f"--{kind}",
            metavar="NAME",
            nargs="+",
            action="extend",
            default=[],
            help=f"show only these {kind}; * stands for any text",
        )
    parser.set_defaults(run=_report)


def _compare(options: argparse.Namespace) -> int:
    from rsqp.compare import Study, run

    study = Study(_of_folder(options.study) if options.study.is_dir() else options.study)
    if options.dry_run:
        return _dry_run(study)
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
            keep_errors=options.keep_errors,
        )
    except KeyboardInterrupt:
        print("\nThe finished runs are saved. The same command runs the rest.")
        raise
    return _summarise(rows, options.out, None)


def _dry_run(study: Any) -> int:
    from rsqp.compare._forecast import Forecast
    from rsqp.compare._study import runs_of

    forecast, runs, refused = Forecast(study), runs_of(study), 0
    for run in runs:
        words = [run.problem, run.variant.name]
        if refusal := forecast.refusal(run):
            words.append(f"will refuse: {refusal}")
            refused += 1
        if unused := forecast.unused(run):
            words.append(f"unused: {', '.join(unused)}")
        print(*words, sep="\t")
    for sentence in forecast.warnings():
        print(sentence)
    print(
        f"{len(runs)} runs, of which {refused} will be refused" if refused else f"{len(runs)} runs"
    )
    return 0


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

    chosen = {name: getattr(options, name) for name in ("baseline", "variants", "problems")}
    return _summarise(report(options.out, **chosen), options.out, options.baseline)


def _summarise(rows: list[dict[str, Any]], out: Path, baseline: str | None) -> int:
    from rsqp.compare._analysis import Analysis
    from rsqp.compare._formats import as_text
    from rsqp.compare._report import WITHOUT_FIGURES, can_draw
    from rsqp.compare._tables import summary_caption, summary_table

    analysis = Analysis(rows, baseline)
    print(as_text(summary_table(analysis)))
    for paragraph in (summary_caption(analysis), *analysis.warnings):
        print("\n" + textwrap.fill(paragraph, 80, break_on_hyphens=False, break_long_words=False))
    if faults := analysis.faults:
        first = f"'{faults[0]['variant']}' on '{faults[0]['problem']}': {faults[0]['reason']}"
        print(f"\nErrors and crashes: {len(faults)}. The report has their tracebacks, and the")
        print(f"next rsqp compare runs them again. The first is {first}")
    print(f"\nReport: {out / 'report.html'}")
    if not can_draw():
        print(WITHOUT_FIGURES)
    return 0
