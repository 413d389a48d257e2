"""Rate constants of a stiff reaction, with standard errors and a plot (extra `plot`).

A turns into B and back within milliseconds, and over minutes two B join to form C. Calorimetry has
given the equilibrium constant k₁/k₂, so that is a constraint. The data are synthetic.
Run it as a script: it writes stiff_reaction.png.
"""

import numpy as np
from scipy.integrate import odeint

import rsqp

TRUE_CONSTANTS = np.array([150.0, 600.0, 0.4])  # 1/s, 1/s and L/(mol s)
EQUILIBRIUM = 0.25
TIMES = np.geomspace(1e-4, 1e3, 36)  # s
NOISE = 0.01  # mol/L


def concentrations(k, times=TIMES):
    """A row for each time, with A, B and C. There is 1 mol/L of A at first."""

    def rates(c, _):
        forward, joining = k[0] * c[0] - k[1] * c[1], k[2] * c[1] ** 2
        return [-forward, forward - 2 * joining, joining]

    return odeint(rates, [1.0, 0.0, 0.0], np.append(0.0, times), rtol=1e-8, atol=1e-10)[1:]


def measurements():
    exact = concentrations(TRUE_CONSTANTS)
    return exact + NOISE * np.random.default_rng(1).standard_normal(exact.shape)


def fitted(data):
    return rsqp.least_squares(
        lambda k: (concentrations(k) - data).ravel(),
        x0=[10.0, 10.0, 1.0],
        bounds=(0, np.inf),
        constraints={"type": "eq", "fun": lambda k: k[0] - EQUILIBRIUM * k[1]},
    )


def summary(fit):
    pairs = zip("₁₂₃", fit.x, fit.standard_errors, strict=True)
    return "\n".join(f"k{index} = {value:.3g} ± {error:.2g}" for index, value, error in pairs)


def plot(data, fit, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes, times = figure.subplots(), np.geomspace(TIMES[0], TIMES[-1], 300)
    for name, measured, curve in zip("ABC", data.T, concentrations(fit.x, times).T, strict=True):
        (line,) = axes.semilogx(times, curve, label=name)
        axes.plot(TIMES, measured, ".", color=line.get_color())
    axes.text(0.03, 0.5, summary(fit), transform=axes.transAxes, verticalalignment="center")
    axes.set(xlabel="time (s)", ylabel="concentration (mol/L)")
    axes.legend()
    figure.savefig(path)


if __name__ == "__main__":
    data = measurements()
    fit = fitted(data)
    print(fit.message, summary(fit), sep="\n")
    plot(data, fit, "stiff_reaction.png")
