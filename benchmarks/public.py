"""rsqp beside Ipopt on folders of .nl files. Usage: public.py OUT FOLDER..."""

import statistics
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from speed import table

import rsqp
from rsqp.compare import run

PAIRS = {"default": "ipopt-exact", "first derivatives": "ipopt"}  # each of ours, with its like
CLASSES = {"d ≤ 50": 50, "50 < d ≤ 1000": 1000, "d > 1000": np.inf}


def measured(folder, out):
    """The rows by model and variant."""
    study = {
        "title": folder.name,
        "problems": [f"{folder.as_posix()}/"],
        "variants": {"default": {}, "first derivatives": {"second_derivatives": False}},
        "peers": [{"name": peer, "tolerance": 1e-7} for peer in PAIRS.values()],
        "time_limit": 10,
        "repeats": 2,
    }
    models = defaultdict(dict)
    for row in run(study, out / folder.name, progress=True):
        models[row["problem"]][row["variant"]] = row
    return models


def class_of(path):
    problem = rsqp.load_problem(path)
    equalities = np.sum(problem.constraint_lower == problem.constraint_upper)
    freedom = np.sum(problem.lower < problem.upper) - equalities * bool(problem.constraints)
    return next(name for name, most in CLASSES.items() if freedom <= most)


def ratios(models, ours, *keys):
    """The peer's time over ours, by the name of each model that both solve."""
    return {
        Path(path).name: sum(rows[PAIRS[ours]][k] for k in keys) / sum(rows[ours][k] for k in keys)
        for path, rows in models.items()
        if rows[ours]["solved"] and rows[PAIRS[ours]]["solved"]
    }


def line(label, models, ours):
    solved = [sum(rows[name]["solved"] for rows in models.values()) for name in (ours, PAIRS[ours])]
    bare, whole = ratios(models, ours, "seconds"), ratios(models, ours, "seconds", "setup_seconds")
    means = [f"{statistics.geometric_mean(r.values()):.1f}" if r else "-" for r in (bare, whole)]
    return [label, len(models), *solved, *means, f"{sum(r < 1 for r in bare.values())}/{len(bare)}"]


def main(out, folders):
    sets, every = {}, {}
    for folder in folders:
        models = measured(folder, out)
        classes = {path: class_of(path) for path in models}
        for name in CLASSES:
            sets[f"{folder.name}, {name}"] = {p: models[p] for p in models if classes[p] == name}
        sets[f"{folder.name}, all"] = models
        every |= models
    for ours, peer in PAIRS.items():
        header = ["set", "models", ours, peer, "times faster", "with set-up", "slower on"]
        table(header, [line(label, models, ours) for label, models in sets.items() if models])
        slowest = sorted(ratios(every, ours, "seconds").items(), key=lambda pair: pair[1])[:6]
        print("Times slower:", ", ".join(f"{name} {1 / ratio:.1f}" for name, ratio in slowest))
        for name in (ours, peer):
            rows = {Path(path).name: own[name] for path, own in every.items()}
            failed = (f"{n} ({row['status']})" for n, row in rows.items() if not row["solved"])
            print(
                f"{name} has {sum(row['false_success'] for row in rows.values())} false successes."
            )
            print("It does not solve:", ", ".join(failed), end="\n\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]), map(Path, sys.argv[2:]))
