"""Redraw the pictures in docs/: the convergence figures of the paper's section 6, the gallery, and
the README's.
"""

import math
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import symbsde
from benchmarks.formulas import black_scholes
from benchmarks.solvers import call_spread, models, quadratic_kinked, quadratic_smooth, solver_of
from generated import american_put, two_rates

FOLDER = Path(__file__).parents[1] / "docs/figures"
FEW, MANY = [1, 2, 5, 10, 20, 50, 100, 200, 500], [10, 30, 100, 300, 1000, 3000]


def cole_hopf(terminal: str, a: float, s: float) -> float:
    """log E exp(a * terminal) / a, by the trapezoidal rule in the two logarithms."""
    n = np.linspace(-7, 7, 5001)
    x = np.exp(0.05 - s * s / 2 + s * n)
    parts = (3 * np.sin(x) ** 2,) * 2 if terminal == "smooth" else (np.clip(x, 1, 3), np.maximum(2 - x, 0))
    density = np.exp(-(n[:, None] ** 2 - 0.6 * np.outer(n, n) + n**2) / (2 * 0.91))
    return math.log(np.exp(a * parts[0]) @ density @ np.exp(a * parts[1]) / density.sum()) / a


def curve(
    axes: Axes, label: str, module: ModuleType, exact: float, steps: Iterable[int], **options: object
) -> None:
    errors = {}
    for count in steps:
        try:
            errors[count] = abs(module.solve(method="paper", steps=count, **options).y0 / exact - 1)
        except symbsde.InstabilityError:
            continue
    axes.loglog(list(errors), list(errors.values()), ".-", label=label)


def quadratic(axes: Axes, terminal: str, cases: list[tuple[float, float]], **options: object) -> None:
    module = quadratic_smooth if terminal == "smooth" else quadratic_kinked
    for s, a in cases:
        curve(
            axes,
            f"s = {s}, a = {a}",
            module,
            cole_hopf(terminal, a, s),
            FEW,
            params={"s": s, "a": a},
            **options,
        )


def convergence() -> Figure:
    figure = Figure(figsize=(13, 8), layout="constrained")
    panels = figure.subplots(2, 3).ravel()
    strengths = [(0.5, a) for a in (2, 4, 6, 8, 10, 12, 20)]
    quadratic(panels[0], "smooth", [(0.5, 1), (0.5, 2), (0.5, 3), (1.0, 3), (0.5, 4)])
    quadratic(panels[1], "smooth", strengths, truncation=(2, 1 / 3))
    quadratic(panels[2], "kinked", strengths, truncation=(2, 1 / 3))
    quadratic(panels[3], "kinked", [(0.2, 10), (0.5, 10), (1.0, 10)])
    for K, s in ((106, 0.3), (166, 0.3), (106, 1.0), (306, 1.0), (106, 2.0)):
        curve(
            panels[4],
            f"K = {K}, s = {s}",
            two_rates,
            black_scholes(100, K, 0.06, s, 1),
            MANY,
            params={"K": K, "s": s},
        )
    spreads = [("spread", {}, 0.25), ("spread, R = 3.01", {"R": 3.01}, 0.25)]
    for label, params, T in spreads + [(f"bull, s = {s}", {"short": 1, "s": s}, 1) for s in (0.3, 0.5, 1.0)]:
        curve(
            panels[5],
            label,
            call_spread,
            call_spread.solve(params, T=T, rtol=2e-6).y0,
            MANY,
            params=params,
            T=T,
        )
    titles = [
        "Quadratic driver, smooth terminal value", "The same, truncated at 2 n^(1/3)",
        "Kinked terminal value, truncated at 2 n^(1/3)", "Kinked terminal value, by volatility",
        "Calls under two rates", "Spreads under two rates",
    ]  # fmt: skip
    for axes, title in zip(panels, titles, strict=True):
        axes.set(title=title, xlabel="steps n", ylabel="relative error of Y0")
        axes.grid(alpha=0.3)
        axes.legend(frameon=False, fontsize="small")
    return figure


def gallery() -> Figure:
    """Y at time 0 along each example's first state, with the terminal value; or else along sample paths."""
    names = sorted(models())
    figure = Figure(figsize=(15, 9), layout="constrained")
    panels = figure.subplots(4, 6).ravel()
    for axes, name in zip(panels, names, strict=False):
        module = solver_of(name)
        model, start = module._solver.model, module.solve(rtol=1e-2)
        axes.set(title=name, xlabel=model.states[0])
        if model.d > 2:
            paths = start._estimate.sample_paths()
            axes.plot(paths.t, paths.y[:, :8], linewidth=0.8)
            axes.set(xlabel=model.time)
            continue
        found, x0 = module.solve(rtol=1e-2, region="auto"), start._problem.x0
        x, reach = np.tile(x0, (200, 1)), 2 * (x0[0] - found.region[0][0]) / 3 or 1.0
        x[:, 0] = np.linspace(*np.clip(x0[0] + np.array([-reach, reach]), *found.region[0]), len(x))
        points = x if model.d > 1 else x[:, 0]
        axes.plot(x[:, 0], found.y(0, points))
        if not start._problem.stationary:
            axes.plot(x[:, 0], module.terminal(points), ":", color="grey")
    for axes in panels[len(names) :]:
        axes.remove()
    return figure


def draw_the_readmes_picture() -> None:
    """By running its own snippets."""
    model, use = re.findall(
        r"```python\n(.*?)```", (FOLDER.parents[1] / "README.md").read_text("utf-8"), re.S
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "call.py").write_text(model)
        for arguments in (["-m", "symbsde", "compile", "call.py"], ["-c", use]):
            subprocess.run([sys.executable, *arguments], cwd=folder, check=True)
        shutil.copyfile(Path(folder, "call.png"), FOLDER / "call.png")


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    convergence().savefig(FOLDER / "convergence.png", dpi=80)
    draw_the_readmes_picture()
    gallery().savefig(FOLDER / "gallery.png", dpi=70)
    american_put.solve(region="auto").plot().savefig(FOLDER / "american_put.png", dpi=75)
