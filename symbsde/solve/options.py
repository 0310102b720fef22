"""The options of a solve, checked."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from symbsde.errors import OptionError, unknown_name
from symbsde.interface.functions import Array
from symbsde.labels import in_order, name_of, refuse_units
from symbsde.machine import cores
from symbsde.solve.arguments import finite_number, parameter_name, whole_number
from symbsde.solve.checks import check
from symbsde.solve.needs import Need
from symbsde.solve.parameters import Variation, variations
from symbsde.solve.problem import Problem

METHODS = ("auto", "paper", "grid", "sparse", "projection", "paths", "monotone", "lines", "regression")
MAX_STEPS = 20_000_000
_NEAREST_TO_AN_EDGE = (1e-10, 1e-3)  # of the start's distance: rtol, but within these
_WITHOUT_RTOL = 1e-9
_LEAST_RELATIVE_ERROR = 1e-14  # 45 roundings: the sums and extrapolations of any refinement leave as much
RTOL_OVER_ATOL = 100  # by default, so that a value near zero can meet its tolerance too


class Options(NamedTuple):
    rtol: float
    atol: float
    max_seconds: float
    max_bytes: float | None
    method: str
    steps: Array | None  # the partition, from 0 to T
    zeta: Array | None  # by axis
    truncates: bool
    truncation_rule: tuple[float, float] | None  # the user's (c, alpha)
    declared_coordinates: bool
    region: str | Array | None  # "auto", or (low, high) by axis
    edges: tuple[int, ...]  # axes on which it was asked down to a log-normal state's 0, and stops just short
    sensitivities: tuple[Variation, ...]
    threads: int
    progress: bool | None

    def tolerance(self, value: Any) -> Any:
        return self.atol + self.rtol * abs(value)

    def is_below_rounding(self, value: float, error: float) -> bool:
        """Whether no refinement of this estimate could meet the tolerance."""
        return bool(self.tolerance(abs(value) + error) < _LEAST_RELATIVE_ERROR * (abs(value) - error))

    @property
    def relative(self) -> float:
        """A share of |u| to aim at, before u is known. If only atol is given, a very small one."""
        return self.rtol or _WITHOUT_RTOL

    @property
    def needs(self) -> list[Need]:
        asked = {
            Need.SENSITIVITIES: bool(self.sensitivities),
            Need.REGION: self.region is not None,
            Need.STEPS: self.steps is not None,
            Need.ZETA: self.zeta is not None,
            Need.DECLARED_COORDINATES: self.declared_coordinates,
            Need.TRUNCATION_RULE: self.truncation_rule is not None,
        }
        return [need for need, wanted in asked.items() if wanted]


def _positive(value: Any, what: str, or_zero: bool = False) -> float:
    number = finite_number(value, what)
    if number < 0 or (number == 0 and not or_zero):
        raise OptionError(f"{what} is {value!r}; it must be positive")
    return number


def read_limit(value: Any, what: str) -> float:
    return math.inf if isinstance(value, float) and value == math.inf else _positive(value, what)


def _choice(value: Any, what: str, known: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in known:
        raise OptionError(unknown_name(what, value, known))
    return value


def read_options(
    problem: Problem, *, rtol: Any, atol: Any, max_seconds: Any, max_bytes: Any, method: Any, steps: Any,
    zeta: Any, truncation: Any, coordinates: Any, region: Any, sensitivities: Any, threads: Any,
    progress: Any,
) -> Options:  # fmt: skip
    problem.check_aliases()
    check(problem)
    rtol = _positive(rtol, "rtol", or_zero=True)
    atol = rtol / RTOL_OVER_ATOL if atol is None else _positive(atol, "atol", or_zero=True)
    if rtol == atol == 0:
        raise OptionError("rtol and atol are both 0, which no solve can meet; make one of them positive")
    declared = _choice(coordinates, "coordinates", ("auto", "declared")) == "declared"
    region, edges = _region(region, problem, rtol)
    return Options(
        rtol=rtol,
        atol=atol,
        max_seconds=math.inf if max_seconds is None else read_limit(max_seconds, "max_seconds"),
        max_bytes=None if max_bytes is None else read_limit(max_bytes, "max_bytes"),
        method=_choice(method, "method", METHODS),
        steps=None if steps is None else _partition(steps, problem.T),
        zeta=None
        if zeta is None
        else _zeta(in_order(zeta, problem.model.states, "zeta", OptionError), problem.d),
        truncates=truncation is not None,
        truncation_rule=_truncation_rule(truncation),
        declared_coordinates=declared and bool(problem.structure.logarithmic),
        region=region,
        edges=edges,
        sensitivities=() if sensitivities is None else _sensitivities(sensitivities, problem),
        threads=cores() if threads is None else min(whole_number(threads, "threads", 4096), cores()),
        progress=None if progress is None else bool(progress),
    )


def _numbers(value: Any, what: str, form: str) -> Array:
    refuse_units(value, what, OptionError)
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(math.nan)
    if isinstance(value, str) or not np.isfinite(array).all():
        raise OptionError(f"{what} is {value!r}; give {form}")
    return array


def _partition(steps: Any, T: float) -> Array:
    if isinstance(steps, numbers.Number | str):
        return np.linspace(0.0, T, whole_number(steps, "steps", MAX_STEPS) + 1)
    form = f"a number of steps, or times that rise from 0 to T = {T:g}"
    times = _numbers(steps, "steps", form)
    usable = times.ndim == 1 and 2 <= len(times) <= MAX_STEPS and (np.diff(times) > 0).all()
    if not usable or max(abs(times[0]), abs(times[-1] - T)) > 1e-9 * T:
        raise OptionError(f"steps is {np.array2string(times, threshold=6)}; give {form}")
    times[0], times[-1] = 0.0, T
    return times


def _zeta(zeta: Any, d: int) -> Array:
    form = f"a positive number, or one for each of the {d} states"
    values = _numbers(zeta, "zeta", form)
    if values.shape not in ((), (d,)) or (values <= 0).any():
        raise OptionError(f"zeta is {zeta!r}; give {form}")
    return values * np.ones(d)


def _truncation_rule(truncation: Any) -> tuple[float, float] | None:
    if truncation is None or (isinstance(truncation, str) and truncation == "auto"):
        return None
    form = "'auto', None, or (c, alpha) with c > 0 and alpha >= 0"
    pair = _numbers(truncation, "truncation", form)
    if pair.shape != (2,) or pair[0] <= 0 or pair[1] < 0:
        raise OptionError(f"truncation is {truncation!r}; give {form}")
    return float(pair[0]), float(pair[1])


def _region(region: Any, problem: Problem, rtol: float) -> tuple[str | Array | None, tuple[int, ...]]:
    if region is not None and not problem.T:
        raise OptionError(
            "with T = 0 there is no surface; leave region out, and call the module's terminal(x)"
        )
    if region is None or (isinstance(region, str) and region == "auto"):
        return region, ()
    form = f"'auto', or a finite (low, high) with low < high for each of the {problem.d} states"
    if hasattr(region, "iloc") and region.ndim == 2:  # a frame with a column, or a row, for each state
        for ends in (["low", "high"], ["min", "max"]):
            region = region[ends] if set(region.columns) == set(ends) else region
        by_columns = set(map(name_of, region.columns)) == set(problem.model.states)
        region = dict(region.items()) if by_columns else region.apply(tuple, axis=1)
    if problem.d > 1 or isinstance(region, Mapping):
        region = in_order(region, problem.model.states, "region", OptionError)
    box = np.atleast_2d(_numbers(list(region) if hasattr(region, "iloc") else region, "region", form))
    if box.shape != (problem.d, 2) or not (box[:, 0] < box[:, 1]).all():
        raise OptionError(f"region is {region!r}; give {form}")
    for i, circle in problem.circles.items():  # the whole of it is kept
        box[i] = circle
    edges = tuple(i for i in problem.structure.logarithmic if box[i, 0] == problem.low[i])
    for i in edges:
        box[i, 0] += (min(problem.x0[i], box[i, 1]) - box[i, 0]) * np.clip(rtol, *_NEAREST_TO_AN_EDGE)
    for corner in box.T:
        problem.check_inside(corner, "region")
    return box, edges


def _sensitivities(wanted: Any, problem: Problem) -> tuple[Variation, ...]:
    single = isinstance(wanted, str) or not hasattr(wanted, "__iter__")
    model, keys = problem.model, [name_of(key) for key in ([wanted] if single else wanted)]
    for key in (key for key in keys if isinstance(key, str) and key not in model.defaults):
        if key == "x0" or key.removeprefix("x0.") in model.states:
            raise OptionError(
                f"the derivative by {key!r} is the solution's gradient0; leave it out of sensitivities"
            )
        if key == "T":
            raise OptionError("Y0 cannot be differentiated by the horizon T; leave it out of sensitivities")
    found: list[Variation] = []
    for name in dict.fromkeys(parameter_name(model, key) for key in keys):
        position = model.positions[name]
        reason = problem.structure.no_sensitivity.get(position)
        if problem.knots and (table := problem.knots.jump_moved_by(position)) is not None:
            reason = f"it moves the steps of the table {list(model.defaults)[table]!r}"
        if reason:
            raise OptionError(
                f"Y0 cannot be differentiated by {name!r}: {reason}; leave it out of sensitivities"
            )
        found += variations(name, position, problem.params[name])
    return tuple(found)
