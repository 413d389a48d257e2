"""Least squares: `python benchmarks/fits.py [FOLDER]`, where the folder has NIST's `.dat` files.

It runs those beside SciPy, and then large fits of our own. Times are CPU seconds on one thread.
"""

import os

os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))

import statistics
import sys
import tempfile
import time
import tracemalloc
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

import nist
import rsqp
from rsqp.compare import run
from speed import table

REPEATS = 3
VERDICTS = "right", "higher", "wrong", "failed"
SEEDS = range(1, 5)  # of the other units


class Timed(NamedTuple):
    fit: object
    calls: int
    seconds: float


def bare_sum(residuals, x0):
    return rsqp.minimize(lambda x: np.sum(residuals(x) ** 2) / 2, x0, options={"max_time": 5})


SOLVERS = {"rsqp": rsqp.least_squares, "trf": optimize.least_squares, "rsqp, bare sum": bare_sum}


def timed(solver, residuals, x0, repeats=REPEATS, **keywords):
    calls, seconds = Counter(), []

    def counted(x):
        calls[len(seconds)] += 1
        return residuals(x)

    for _ in range(repeats):
        started = time.process_time()
        fit = solver(counted, x0, **keywords)
        seconds.append(time.process_time() - started)
    return Timed(fit, calls[0], statistics.median(seconds))


def verdict(regression, x, success):
    """A success above the certified sum is wrong, unless it is at another local minimum."""
    if not success:
        return "failed"
    total = np.sum(regression.residuals(x) ** 2)
    if total <= 1.000001 * regression.sum_of_squares + 1e-22:
        return "right"
    reach = 0.1 * abs(x) + 1e-30
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    nearby = optimize.least_squares(
        lambda shares: regression.residuals(x + reach * shares) / np.sqrt(total),
        np.zeros(x.size),
        jac="3-point",
        bounds=(-1, 1),
        **tight,
    )
    return "wrong" if nearby.cost < 0.99 / 2 else "higher"


def restated(regressions, seed):
    """Each regression with a start, the unit of its data, and those of its parameters."""
    random = np.random.default_rng(seed)
    for regression in regressions:
        for start in regression.starts:
            if seed is None:
                yield regression, start, 1.0, 1.0
                continue
            moved = start * random.uniform(0.9, 1.1, start.size)
            units = 10 ** random.uniform(-3, 3, start.size)
            yield regression, moved, 10 ** random.uniform(-5, 5), units


def judged(solver, regression, start, weight, units):
    repeats = 1 if solver is bare_sum else REPEATS
    found = timed(
        solver, lambda x: weight * regression.residuals(x / units), start * units, repeats
    )
    return verdict(regression, found.fit.x / units, found.fit.success), found


def certified_rows(label, cases):
    runs = {name: [judged(solver, *case) for case in cases] for name, solver in SOLVERS.items()}
    for name, own in runs.items():
        counts = Counter(word for word, _ in own)
        ratios = [
            (ours.calls / theirs.calls, ours.seconds / theirs.seconds)
            for (word, ours), (their_word, theirs) in zip(own, runs["trf"], strict=True)
            if word == their_word == "right"
        ]
        means = [f"{statistics.geometric_mean(column):.2f}" for column in zip(*ratios, strict=True)]
        yield (
            label,
            name,
            *(counts[word] for word in ("right", "higher", "wrong", "failed")),
            *means,
        )


def certified(folder):
    regressions = [nist.read(path) for path in sorted(folder.glob("*.dat"))]
    if not regressions:
        sys.exit(f"{folder} has no .dat files")
    other = [case for seed in SEEDS for case in restated(regressions, seed)]
    header = "units", "solver", *VERDICTS, "calls", "time"
    rows = [*certified_rows("NIST's", [*restated(regressions, None)])]
    table(header, [*rows, *certified_rows("other", other)])

    misses = {}
    for own in regressions:
        errors = [rsqp.least_squares(own.residuals, x0).standard_errors for x0 in own.starts]
        misses[own.name] = abs(errors / own.standard_errors - 1).max()
    worst = sorted(misses, key=misses.get)[-3:]
    table(
        ("regression", "relative error of standard errors"),
        [(k, f"{misses[k]:.1e}") for k in worst],
    )


def deblurring(size):
    """A signal between 0 and 1, seen through a blur and a saturating sensor."""
    weights = [0.1, 0.2, 0.4, 0.2, 0.1]
    blur = sparse.diags_array(weights, offsets=range(-2, 3), shape=(size, size), format="csr")
    slope = sparse.diags_array([-0.3, 0.3], offsets=[0, 1], shape=(size - 1, size), format="csr")
    signal = np.maximum(0, np.sin(np.linspace(0, 40, size)))
    data = np.tanh(blur @ signal) + 0.02 * np.random.default_rng(0).standard_normal(size)

    def residuals(x):
        return np.append(np.tanh(blur @ x) - data, slope @ x)

    pattern = sparse.vstack([blur, slope])
    return residuals, np.full(size, 0.5), {"bounds": (0, 1), "jac_sparsity": pattern}


def spectrum(peaks):
    """Lorentzian peaks on a sloping base line."""
    random, grid = np.random.default_rng(0), np.linspace(0, 100, 2000)
    centres = np.linspace(4, 96, peaks) + random.uniform(-1, 1, peaks)

    def model(x):
        height, centre, width = x[:-2].reshape(3, peaks, 1)
        return np.sum(height / (1 + ((grid - centre) / width) ** 2), axis=0) + x[-2] + x[-1] * grid

    truth = np.r_[random.uniform(1, 10, peaks), centres, random.uniform(0.6, 1.6, peaks), 1, 0.01]
    data = model(truth) + 0.05 * random.standard_normal(grid.size)
    start = np.r_[[5] * peaks, centres + random.uniform(-0.5, 0.5, peaks), [1] * peaks, 0, 0]
    lower = np.r_[[0] * peaks, centres - 2, [0.1] * peaks, -5, -1]
    upper = np.r_[[50] * peaks, centres + 2, [5] * peaks, 5, 1]
    return lambda x: model(x) - data, start, {"bounds": (lower, upper)}


def decay_and_wave(count):
    times = np.linspace(0, 10, count)

    def model(x):
        return x[0] * np.exp(-x[1] * times) + x[2] * np.sin(x[3] * times) + x[4]

    data = model([3, 0.5, 1, 2, 1]) + 0.1 * np.random.default_rng(0).standard_normal(count)
    return lambda x: model(x) - data, np.array([1, 1, 0.5, 1.9, 0.5]), {}


def broken_line(count, knots=20_000):
    """Each measurement lies between two knots."""
    random = np.random.default_rng(0)
    left, share = random.integers(0, knots - 1, count), random.random(count)
    entries, columns = np.c_[share, 1 - share].ravel(), np.c_[left, left + 1].ravel()
    mix = sparse.csr_array((entries, columns, 2 * np.arange(count + 1)), shape=(count, knots))
    data = np.exp(mix @ np.sin(np.arange(knots))) + 0.01 * random.standard_normal(count)
    keywords = {"bounds": (-0.9, 2), "jac_sparsity": mix}
    return lambda x: np.exp(mix @ x) - data, np.zeros(knots), keywords


def large_row(build, size):
    residuals, start, keywords = build(size)
    ours = timed(rsqp.least_squares, residuals, start, **keywords)
    assert ours.fit.success
    tracemalloc.start()
    rsqp.least_squares(residuals, start, **keywords)
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    theirs = timed(optimize.least_squares, residuals, start, max_nfev=30, **keywords)
    return (
        f"{build.__name__}, {ours.fit.fun.size:,} × {start.size:,}",
        f"{ours.calls} calls, {ours.seconds:.2g} s, {megabytes:.0f} MB",
        f"{theirs.calls} calls, {theirs.seconds:.2g} s" + ("" if theirs.fit.success else ", cut"),
        f"{theirs.fit.cost / ours.fit.cost - 1:.0e}",
    )


def collocation():
    with tempfile.TemporaryDirectory() as folder:
        rows = run(Path(__file__).with_name("collocation.toml"), folder, jobs=1)
    cells = [(row["variant"], row["solved"], f"{row['seconds']:.2g}") for row in rows]
    table(("variant", "solved", "seconds"), cells)


if __name__ == "__main__":
    np.seterr(all="ignore")
    if sys.argv[1:]:
        certified(Path(sys.argv[1]))
    sizes = [(spectrum, 20), (deblurring, 20_000)]
    sizes += [(build, size) for build in (decay_and_wave, broken_line) for size in (10**5, 10**6)]
    table(("fit", "rsqp", "trf", "trf's excess in f"), [large_row(*own) for own in sizes])
    collocation()
