"""rsqp beside Ipopt on folders of .nl files. Usage: public.py OUT FOLDER..."""

import json
import os
import statistics
import subprocess
import sys
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from speed import HERE, table

import rsqp
from rsqp.compare import run

PAIRS = {"default": "exact", "first derivatives": "limited-memory"}  # with Ipopt's Hessian
CLASSES = {"d ≤ 50": 50, "50 < d ≤ 1000": 1000, "d > 1000": np.inf}
SECONDS = 10


def by_ipopt(path, hessian):
    command = [sys.executable, HERE / "casadi_ipopt.py", path, hessian, str(SECONDS)]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    try:
        done = subprocess.run(command, capture_output=True, env=environment, timeout=6 * SECONDS)
    except subprocess.TimeoutExpired:
        return {"solved": False, "false_success": False, "status": "time_limit"}
    if done.returncode:
        sys.exit(f"Ipopt cannot run {path}:\n{done.stderr.decode(errors='replace')}")
    return json.loads(done.stdout.splitlines()[-1])


def measured(folder, out):
    """The rows by model and solver."""
    study = {
        "title": folder.name,
        "problems": [f"{folder.as_posix()}/"],
        "variants": {"default": {}, "first derivatives": {"second_derivatives": False}},
        "time_limit": SECONDS,
        "repeats": 2,
    }
    models, jobs = defaultdict(dict), os.cpu_count()
    for row in run(study, out / folder.name, jobs=jobs, overwrite=True, progress=True):
        models[row["problem"]][row["variant"]] = row
    runs = [(path, hessian) for path in models for hessian in PAIRS.values()]
    with ThreadPoolExecutor(jobs) as pool:
        rows = pool.map(lambda pair: by_ipopt(*pair), runs)
        for (path, hessian), row in zip(runs, rows, strict=True):
            models[path][hessian] = row
    return models


def class_of(path):
    problem = rsqp.load_problem(path)
    equalities = np.sum(problem.constraint_lower == problem.constraint_upper)
    freedom = np.sum(problem.lower < problem.upper) - equalities * bool(problem.constraints)
    return next(name for name, most in CLASSES.items() if freedom <= most)


def ratios(models, ours, with_setup=False):
    """Ipopt's time over ours, for each model that both solve. Both are charged our set-up."""
    found = {}
    for path, rows in models.items():
        own, theirs = rows[ours], rows[PAIRS[ours]]
        if own["solved"] and theirs["solved"]:
            setup = own["setup_seconds"] * with_setup
            found[Path(path).name] = (theirs["seconds"] + setup) / (own["seconds"] + setup)
    return found


def line(label, models, ours):
    solved = [sum(rows[name]["solved"] for rows in models.values()) for name in (ours, PAIRS[ours])]
    bare, whole = ratios(models, ours), ratios(models, ours, with_setup=True)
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
        header = [
            "set",
            "models",
            ours,
            f"Ipopt, {peer}",
            "times faster",
            "with set-up",
            "slower on",
        ]
        table(header, [line(label, models, ours) for label, models in sets.items() if models])
        slowest = sorted(ratios(every, ours).items(), key=lambda pair: pair[1])[:6]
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
