"""The whole call, from an .nl file to the answer, beside the Ipopt program if that is on the PATH.

Times are CPU seconds on one thread, and the median of the runs. It needs Linux or macOS.
"""

import os

os.environ.update(
    dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
)

import argparse
import gc
import gzip
import json
import multiprocessing
import re
import resource
import shutil
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import rsqp
from rsqp.compare import judge
from speed import table

# With its default relaxation of the bounds, Ipopt leaves violations that the judge refuses.
IPOPT = "tol=1e-7 constr_viol_tol=1e-7 bound_relax_factor=1e-11 linear_solver=mumps"
CLASSES = {"d ≤ 50": 50, "50 < d ≤ 1000": 1000, "d > 1000": np.inf}


def by_rsqp(path, given):
    started = time.process_time()
    problem = rsqp.load_problem(path)
    config = {"preset": given.preset, "second_derivatives": not given.first_derivatives}
    result = rsqp.solve(problem, config | {"max_time": given.seconds})
    row = {"seconds": time.process_time() - started, "status": result.status_name}
    row |= {"success": result.success, "iterations": result.nit}
    return row, (result.x, result.multipliers.constraints) if result.success else None


def by_ipopt(path, given):
    def spent():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    options = IPOPT + " hessian_approximation=limited-memory" * given.first_derivatives
    command, started = ["ipopt", path, "-AMPL", *options.split()], spent()
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=given.seconds)
    except subprocess.TimeoutExpired:
        return {"seconds": given.seconds, "status": "time_limit", "success": False}, None
    status, count = (
        re.findall(r"EXIT: (.*)", done.stdout),
        re.findall(r"ions\.+: (\d+)", done.stdout),
    )
    row = {"seconds": spent() - started, "status": "".join(status) or "error", "success": False}
    if done.returncode or not path.with_suffix(".sol").exists():
        return row, None
    answer = path.with_suffix(".sol").read_text()
    body, code = re.search(r"(?s)Options\n(.*)objno 0 (\d+)", answer).groups()
    numbers = np.array(body.split(), dtype=float)
    duals, size = int(numbers[int(numbers[0]) + 2]), int(numbers[int(numbers[0]) + 4])
    row |= {"success": int(code) < 100, "iterations": int(count[0]) if count else 0}
    return row, (numbers[-size:], numbers[-size - duals : -size]) if row["success"] else None


def measure(solver, path, given, pipe):
    rows = []
    while len(rows) < given.runs and all(row["success"] for row in rows):
        row, answer = solver(path, given)
        rows.append(row)
    row["seconds"] = statistics.median(own["seconds"] for own in rows)
    row |= {"objective": None, "solved": False, "false_success": False}
    if row["success"]:
        problem = rsqp.load_problem(path)
        verdict = judge(problem, *answer)
        row["objective"] = float(problem.objective(answer[0])[0])
        row["solved"] = verdict.solved and row["seconds"] <= given.seconds
        row["false_success"] = not (verdict.solved or verdict.undecided)
    pipe.send(row)


def in_a_process(solver, path, given):
    """So that no run inherits another's memory, and a crash loses one row."""
    ours, theirs = multiprocessing.Pipe(False)
    child = multiprocessing.get_context("fork").Process(
        target=measure, args=(solver, path, given, theirs)
    )
    child.start()
    theirs.close()
    try:
        return ours.recv()
    except EOFError:
        return {"status": "error", "solved": False, "false_success": False}
    finally:
        child.join()


def measured(file, solvers, given):
    with tempfile.TemporaryDirectory() as folder:
        data, path = file.read_bytes(), Path(folder) / "model.nl"
        path.write_bytes(gzip.decompress(data) if file.suffix == ".gz" else data)
        problem = rsqp.load_problem(path)
        rows = {name: in_a_process(solver, path, given) for name, solver in solvers.items()}
    equalities = np.sum(problem.constraint_lower == problem.constraint_upper)
    freedom = np.sum(problem.lower < problem.upper) - equalities * bool(problem.constraints)
    return {"name": file.name.partition(".nl")[0], "freedom": int(freedom), **rows}


def ratios(models):
    """Ipopt's time over ours, for each model that both solve."""
    both = (m for m in models if m["rsqp"]["solved"] and m.get("ipopt", {}).get("solved"))
    return {m["name"]: m["ipopt"]["seconds"] / m["rsqp"]["seconds"] for m in both}


def line(label, models, solvers):
    solved = [sum(model[name]["solved"] for model in models) for name in solvers]
    found = list(ratios(models).values())
    if not found:
        return [label, len(models), *solved, "-", "-", "-"]
    slower = f"{sum(ratio < 1 for ratio in found)} of {len(found)}"
    speeds = f"{statistics.geometric_mean(found):.1f}", f"{min(found):.2f}"
    return [label, len(models), *solved, *speeds, slower]


def report(sets, solvers):
    lines, every = [], [model for models in sets.values() for model in models]
    for label, models in sets.items():
        lines.append(line(label, models, solvers))
        for (name, most), least in zip(CLASSES.items(), (-np.inf, *CLASSES.values()), strict=False):
            if own := [model for model in models if least < model["freedom"] <= most]:
                lines.append(line(f"{label}, {name}", own, solvers))
    solved = (f"{name} solves" for name in solvers)
    table(["set", "models", *solved, "times faster", "least", "rsqp is slower on"], lines)
    slowest = sorted((ratio, name) for name, ratio in ratios(every).items() if ratio < 1)
    print("Times slower:", ", ".join(f"{name} {1 / ratio:.1f}" for ratio, name in slowest))
    for name in solvers:
        failed = (f"{m['name']} ({m[name]['status']})" for m in every if not m[name]["solved"])
        print(f"\n{name} has {sum(m[name]['false_success'] for m in every)} false successes.")
        print("It does not solve:", ", ".join(failed))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a folder for public.jsonl, with a row a model")
    parser.add_argument("folders", type=Path, nargs="+", help="of .nl or .nl.gz files")
    parser.add_argument("--seconds", type=float, default=10, help="the time limit of a run")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--preset", default="default")
    parser.add_argument("--first-derivatives", action="store_true", help="give neither a Hessian")
    given, sets = parser.parse_args(), {}
    solvers = {"rsqp": by_rsqp} | ({"ipopt": by_ipopt} if shutil.which("ipopt") else {})
    for name in ("hs71", "vdp-path:N=400", "vdp-control:N=400"):  # imports are no part of a call
        rsqp.solve(rsqp.load_problem(name))
    gc.freeze()
    given.out.mkdir(parents=True, exist_ok=True)
    with (given.out / "public.jsonl").open("w") as rows:
        for folder in given.folders:
            for file in sorted([*folder.glob("*.nl"), *folder.glob("*.nl.gz")]):
                sets.setdefault(folder.name, []).append(row := measured(file, solvers, given))
                print(json.dumps({"set": folder.name} | row), file=rows, flush=True)
    gc.unfreeze()
    report(sets, solvers)


if __name__ == "__main__":
    main()
