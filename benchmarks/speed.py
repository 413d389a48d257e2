"""The speed benchmark: prints the tables of docs/benchmarks.md. Usage: speed.py OUT"""

import statistics
import subprocess
import sys
from pathlib import Path

from rsqp.compare import run

HERE = Path(__file__).parent
PEER = "ipopt-exact"


def table(header, rows):
    for row in (header, ["---", *["--:"] * (len(header) - 1)], *rows):
        print("|", " | ".join(map(str, row)), "|")
    print()


def measured(name, out):
    """The study's rows by problem and variant. One job, so that no run disturbs another."""
    rows = run(HERE / f"{name}.toml", out / name, jobs=1, overwrite=True, progress=True)
    for row in rows:
        best = min(r["objective"] for r in rows if r["problem"] == row["problem"] and r["solved"])
        # On these problems the gradient is tiny, so agreement in f is the sharper check.
        if not row["solved"] or row["objective"] - best > 2e-6 * max(1, abs(best)):
            sys.exit(f"{row['variant']} has not solved {row['problem']}: {row['reason']}")
    return {(row["problem"], row["variant"]): row for row in rows}


def speed_ups(rows):
    problems = list(dict.fromkeys(problem for problem, _ in rows))
    variants = ("default", "plain", PEER)
    cells = [
        [p, *(f"{rows[p, v]['seconds']:.3g} s, {rows[p, v]['peak_mb']:.0f} MB" for v in variants)]
        for p in problems
    ]
    table(["problem", *variants], cells)
    cells = []
    for ours in ("default", "plain"):
        for order, shuffled in (("own order", False), ("shuffled", True)):
            chosen = [p for p in problems if ("shuffle" in p) == shuffled]
            ratios = [rows[p, PEER]["seconds"] / rows[p, ours]["seconds"] for p in chosen]
            figures = statistics.geometric_mean(ratios), min(ratios)
            cells.append([f"{ours}, {order}", *(f"{figure:.1f}" for figure in figures)])
    table([f"times faster than {PEER}", "mean", "least"], cells)


def shares(rows, variants):
    cells = []
    for (problem, variant), row in rows.items():
        if variant in variants and "shuffle" not in problem:
            model, lu = row["model_seconds"] / row["seconds"], row["lu_seconds"] / row["seconds"]
            counts = [row[key] for key in ("iterations", "gradients", "factorizations")]
            parts = [f"{share:.0%}" for share in (model, lu, 1 - model - lu)]
            cells.append(
                [
                    f"{problem}, {variant}",
                    f"{row['seconds']:.3g}",
                    f"{row['peak_mb']:.0f}",
                    *counts,
                    *parts,
                ]
            )
    table(
        [
            "run",
            "seconds",
            "MB",
            "iterations",
            "gradients",
            "factorizations",
            "model",
            "LU",
            "own code",
        ],
        cells,
    )


def main(out):
    scale = measured("scale", out)
    speed_ups(scale)
    shares(scale, ["default"])
    shares(measured("size", out), ["default", "plain"])
    sys.stdout.flush()
    subprocess.run([sys.executable, HERE / "tiny.py"], check=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
