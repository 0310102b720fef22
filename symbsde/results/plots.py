"""Pictures of a solution."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from symbsde.errors import import_extra
from symbsde.interface.functions import Array
from symbsde.results.readable import Readable, Sampler
from symbsde.solve.features.events import Events
from symbsde.solve.features.obstacles import ExerciseDates, Obstacles
from symbsde.solve.features.walls import Walls
from symbsde.solve.method import SamplePaths
from symbsde.solve.problem import Problem

_PATHS, _MOST_MARKED = 10, 40  # and dates
_EXERCISE = "#d1495b"


def _span(ends: Array, count: int) -> Array:
    return np.linspace(ends[0], ends[1], count)


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def _label(axes: Any, title: str, across: str, up: str) -> None:
    # Users' names are text: a dollar sign in one must not start a formula.
    for write, text in ((axes.set_title, title), (axes.set_xlabel, across), (axes.set_ylabel, up)):
        write(_printable(text), parse_math=False)


def draw_solution(
    figure: Any, solution: Readable, problem: Problem, region: Array, may_crop: bool, headline: str
) -> None:
    """Above, Y and its slopes; below, paths of the first two states and of Y."""
    shown, model = min(problem.d, 2), problem.model
    figure.set_size_inches(6 + 4 * shown, 7.2)
    (y_axes, *slope_axes), (*x_paths, y_paths) = figure.subplots(2, shown + 1)
    # The far ends of a wide region would flatten what happens around the start.
    paths = solution.simulate(400, seed=0, steps=100)
    low, high = paths.x.min(axis=(0, 1)), paths.x.max(axis=(0, 1))
    if may_crop and (low < high).all():
        region = np.clip(np.array([low, high]), *region.T).T
    held, sampler = np.clip(problem.x0, *region.T), Sampler(solution)
    if model.components:
        _components(sampler, problem, region, held, [y_axes, *slope_axes])
    elif problem.d == 1:
        _curves(sampler, problem, _span(region[0], 302)[1:-1], y_axes, *slope_axes)
        y_axes.plot(problem.x0, solution.y0, "o", color="black", markersize=4)
    else:
        _contours(sampler, problem, region, held, [y_axes, *slope_axes])
    has_obstacle = problem.d == 1 and not model.components and problem.feature(Obstacles)
    for i, axes in enumerate(x_paths):
        axes.plot(paths.t, paths.x[:_PATHS, :, i].T, linewidth=0.8)
        shaded = has_obstacle and _exercise_region(sampler, problem, region[0], axes)
        title = f"Sample paths of {model.states[i]}" + (
            ", and where Y rests on an obstacle" if shaded else ""
        )
        _label(axes, title, model.time, model.states[i])
        for level, style in _boundaries(problem, paths.t, i):
            axes.plot(
                paths.t,
                np.where((level >= region[i, 0]) & (level <= region[i, 1]), level, np.nan),
                style,
                color="black",
                linewidth=1,
            )
    if problem.feature(Events) and len(problem.schedule.dates) <= _MOST_MARKED:
        for date in problem.schedule.dates:
            y_paths.axvline(date, color="grey", linestyle=":", linewidth=0.6)
    allowed = solution._surface.allowed_in_y(paths.y[..., None])[..., 0]
    accurate_y = np.where(paths.y_error > allowed, np.nan, paths.y)
    if model.components:
        _legend(y_paths, y_paths.plot(paths.t, accurate_y[0], linewidth=0.8), model.components)
    else:
        y_paths.plot(paths.t, accurate_y[:_PATHS].T, linewidth=0.8)
    _label(y_paths, "Y along the first path" if model.components else "Y along those paths", model.time, "Y")
    others = [f"{model.states[i]} = {held[i]:.6g}" for i in range(shown, problem.d)]
    remark = f"  (the top row holds {', '.join(others)})" if others else ""
    figure.suptitle(_printable(f"{model.name}:  Y0 = {headline}{remark}"), parse_math=False)


def _legend(axes: Any, lines: list[Any], names: list[str]) -> None:
    legend = axes.legend(
        lines[:_MOST_MARKED],
        ["."] * len(lines[:_MOST_MARKED]),
        frameon=False,
        ncols=1 + len(lines) // 8,
        fontsize="small",
    )
    for text, name in zip(
        legend.get_texts(), names, strict=False
    ):  # given at once, a name like _y would be hidden
        text.set(text=_printable(name), parse_math=False)


def _components(sampler: Sampler, problem: Problem, region: Array, held: Array, panels: list[Any]) -> None:
    """At time 0: Y along each of the first two axes, and Z's first entry along the first.
    A thick line is exercise.
    """
    model = problem.model
    for axes, i in zip(panels, (0, 1, 0) if problem.d > 1 else (0, 0), strict=True):
        x = np.tile(held, (300, 1))
        x[:, i] = _span(region[i], 302)[1:-1]
        points, name = x if problem.d > 1 else x[:, 0], "Z" if axes is panels[-1] else "Y"
        found = sampler.at(0.0, points)
        values = found.y if name == "Y" else found.z[..., 0]
        lines = axes.plot(x[:, i], values)
        if name == "Y" and problem.feature(Obstacles):
            for line, resting in zip(
                lines, np.where(sampler.exercised(0.0, points), values, np.nan).T, strict=True
            ):
                axes.plot(x[:, i], resting, color=line.get_color(), linewidth=5, alpha=0.3)
        _legend(axes, lines, model.components)
        _label(axes, f"{name} at {model.time} = 0", model.states[i], name)


def draw_start(figure: Any, solution: Readable, problem: Problem) -> None:
    """Of a system that has no surface."""
    axes, places = figure.subplots(), np.arange(problem.model.n)
    axes.errorbar(places, solution.y0, solution.error, fmt="o", capsize=3)
    axes.set_xticks(places, list(map(_printable, problem.model.components)), parse_math=False)
    _label(axes, f"{problem.model.name}: Y0, with its error", "component", "Y0")


def _boundaries(problem: Problem, t: Array, i: int) -> Iterator[tuple[Array, str]]:
    """Barriers are dashed, and walls solid."""
    barriers, walls = problem.barriers, problem.feature(Walls)
    for sides, style in ((barriers and barriers.levels(t), "--"), (walls and (walls.low, walls.high), "-")):
        yield from ((side[i] + 0 * t, style) for side in sides or () if np.isfinite(side[i]).all())


def draw_sample_paths(figure: Any, paths: SamplePaths, problem: Problem, headline: str) -> None:
    """The first state, Y, and Z's first entry and length. A dot marks an exercise."""
    model, alive = problem.model, paths.alive[:, :_PATHS]
    figure.set_size_inches(10, 7.2)
    names = [model.states[0], "Y, as fitted", "Z's first entry", "|Z|"]
    panels = [paths.x[:, 0], paths.y, paths.z[:, 0], np.linalg.norm(paths.z, axis=1)]
    stopped = np.flatnonzero(~alive[-1])
    last = alive.sum(axis=0)[stopped] - 1
    for axes, name, values in zip(figure.subplots(2, 2).flat, names, panels, strict=True):
        axes.plot(paths.t, np.where(alive, values[:, :_PATHS], np.nan), linewidth=0.8)
        axes.plot(paths.t[last], values[last, stopped], "o", color=_EXERCISE, markersize=4)
        _label(axes, f"Sample paths of {name}", model.time, name)
    remark = "  (the paths have the drift that the driver adds)" * problem.structure.driver_uses_z
    figure.suptitle(_printable(f"{model.name}:  Y0 = {headline}{remark}"), parse_math=False)


def _curves(sampler: Sampler, problem: Problem, x: Array, y_axes: Any, z_axes: Any) -> None:
    colours = import_extra("matplotlib", "plot").colormaps["viridis"]
    for fraction in (0.0,) if problem.stationary else (0.0, 0.5, 0.9):
        t, colour = fraction * problem.T, colours(0.8 * fraction)
        found = sampler.at(t, x)
        y_axes.plot(x, found.y, color=colour, label=f"{t:.3g}")
        z_axes.plot(x, found.z, color=colour)
    if not problem.stationary:
        y_axes.plot(x, sampler.at(problem.T, x).y, color="grey", linestyle=":", label=f"{problem.T:.3g}")
        y_axes.legend(title=problem.model.time, frameon=False).get_title().set_parse_math(False)
    _label(y_axes, "Y", problem.model.states[0], "Y")
    _label(z_axes, "Z", problem.model.states[0], "Z")


def _exercise_region(sampler: Sampler, problem: Problem, ends: Array, axes: Any) -> bool:
    x = _span(ends, 400)
    if exercise := problem.feature(ExerciseDates):
        for date in exercise.dates:
            axes.plot(
                np.full(len(x), date),
                np.where(sampler.exercised(date, x), x, np.nan),
                color=_EXERCISE,
                alpha=0.5,
            )
        return bool(exercise.dates)
    t = problem.T * (1 - np.linspace(1.0, 0.05, 120) ** 2)
    return _shade(axes, t, x, sampler.exercised(t, x[:, None]))


def _shade(axes: Any, across: Array, up: Array, chosen: Array) -> bool:
    if chosen.any():
        axes.contourf(across, up, chosen, [0.5, 1.5], colors=[_EXERCISE], alpha=0.25)
    if chosen.any() and not chosen.all():
        axes.contour(across, up, chosen, [0.5], colors=[_EXERCISE], linewidths=1.2)
    return bool(chosen.any())


def _contours(sampler: Sampler, problem: Problem, region: Array, held: Array, panels: list[Any]) -> None:
    """Y and its derivatives by the first two states, over those, with any others `held`."""
    across, up = _span(region[0], 120), _span(region[1], 120)
    x = np.tile(held, (len(up), len(across), 1))
    x[..., 0], x[..., 1] = np.meshgrid(across, up)
    when, found = f"at {problem.model.time} = 0", sampler.at(0.0, x)
    names = ["Y", *(f"dY/d{state}" for state in problem.model.states[:2])]
    for axes, name, values in zip(
        panels, names, [found.y, found.gradient[..., 0], found.gradient[..., 1]], strict=True
    ):
        axes.figure.colorbar(axes.contourf(across, up, values, 14), ax=axes)
        axes.plot(*problem.x0[:2], "o", color="white", markeredgecolor="black", markersize=5)
        shaded = (
            name == "Y" and problem.feature(Obstacles) and _shade(axes, across, up, sampler.exercised(0.0, x))
        )
        _label(
            axes,
            f"{name} {when}" + (", and the exercise region" if shaded else ""),
            *problem.model.states[:2],
        )
