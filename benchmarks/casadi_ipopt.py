"""CasADi's Ipopt on one .nl file. Usage: casadi_ipopt.py FILE exact|limited-memory SECONDS

It is about twice as fast as the build behind the peer `ipopt`. The last line printed is a JSON row.
"""

import gzip
import itertools
import json
import sys
import tempfile
import time
from pathlib import Path

import casadi
import numpy as np

import rsqp
from rsqp.compare import judge


def plain_lines(path):
    """Without the comments and the suffixes, which CasADi's reader refuses."""
    data = path.read_bytes()
    text = (gzip.decompress(data) if path.suffix == ".gz" else data).decode("latin-1")
    lines = (line.partition("#")[0].rstrip() for line in text.splitlines())
    for line in lines:
        if line.startswith("S"):
            list(itertools.islice(lines, int(line.split()[1])))
        else:
            yield line + "\n"


def read(path):
    model = casadi.NlpBuilder()
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder) / "model.nl").write_text("".join(plain_lines(path)))
        model.import_nl(str(copy))
    return model


def main(path, hessian, limit):
    model, problem = read(path), rsqp.load_problem(str(path))
    nlp = {"x": casadi.vcat(model.x), "f": casadi.sum1(model.f), "g": casadi.vcat(model.g)}
    options = {"tol": 1e-7, "constr_viol_tol": 1e-7, "bound_relax_factor": 1e-11}
    options |= {"hessian_approximation": hessian, "max_wall_time": limit, "print_level": 0}
    solver = casadi.nlpsol("ipopt", "ipopt", nlp, {"expand": True, "ipopt": options})
    times = []
    while len(times) < 2 and sum(times) < limit:
        started = time.perf_counter()
        found = solver(
            x0=model.x_init, lbx=model.x_lb, ubx=model.x_ub, lbg=model.g_lb, ubg=model.g_ub
        )
        times.append(time.perf_counter() - started)
    stats, x, multipliers = solver.stats(), np.ravel(found["x"]), np.ravel(found["lam_g"])
    holds = stats["success"] and judge(problem, x, multipliers * (problem.maximize or -1)).solved
    row = {"solved": holds and min(times) <= limit, "false_success": stats["success"] and not holds}
    print(json.dumps(row | {"status": stats["return_status"], "seconds": min(times)}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], float(sys.argv[3]))
