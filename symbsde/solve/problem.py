"""A model with numbers for its parameters, start and horizon."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from symbsde.errors import ModelError, OptionError
from symbsde.interface.functions import Array, Entries, Function, Parameters, Setup, SetupSlopes
from symbsde.interface.model import Model
from symbsde.labels import by_state, refuse_units
from symbsde.solve.arguments import finite_number, given_parameters
from symbsde.solve.circles import circles_of, wrapped
from symbsde.solve.features.barriers import Barriers, MovingBarriers
from symbsde.solve.features.events import Events, check_times
from symbsde.solve.features.feature import Feature, Step
from symbsde.solve.features.interconnected import Interconnected, InterconnectedOnDates
from symbsde.solve.features.jumps import Jumps
from symbsde.solve.features.knock_in import KnockIn
from symbsde.solve.features.obstacles import ExerciseDates, Obstacles
from symbsde.solve.features.on_exercise import WithExerciseRules, WithExerciseRulesOnDates
from symbsde.solve.features.walls import Walls
from symbsde.solve.knots import Knots, Start
from symbsde.solve.needs import Need
from symbsde.solve.parameters import Variation, for_code, packed
from symbsde.solve.schedule import EXERCISE, Schedule, within_horizon
from symbsde.solve.values import Values

_F = TypeVar("_F", bound=Feature)
_SMALL_Z = 1e-3  # at which the driver is tried: zero itself may be a removable singularity


class Problem:
    """Points are in the declared coordinates, with their components first."""

    def __init__(self, model: Model, params: Mapping[Any, Any] | None, x0: Any = None, T: Any = None) -> None:
        self.model, self.structure, self.d, self.m = model, model.code.structure, model.d, model.m
        endless = (
            isinstance(T, float) or type(T).__name__ == "Infinity"
        )  # sympy's, which is not imported here
        self.stationary = (
            bool(model.declaration.get("stationary")) if T is None else endless and float(T) == math.inf
        )
        T = None if self.stationary else T
        T, start = None if T is None else finite_number(T, "T"), {} if x0 is None else given_start(model, x0)
        self.params = model.defaults | _with_aliases(model, given_parameters(model, params), T, start)
        self.variation: Variation | None = None  # along which its tables change
        self._at_maturity: frozenset[int] = frozenset()
        self._bind()
        self._setup = setup = model.code.setup(self.parameters)
        _check_finite(setup)
        self.T = float(setup.T) if T is None else T
        if self.stationary:
            _check_stationary(model, setup)
            self.T = self.T if self.T > 0 else 1.0
        if self.T < 0:
            raise OptionError(f"T is {self.T:g}; it must be positive, or 0")
        self._given_start = start
        self.circles = circles_of(setup, model.states)  # by axis
        self.x0 = self.wrap(np.array([start.get(i, usual) for i, usual in enumerate(setup.x0)], dtype=float))
        self.low, self.high = self._ends(setup.low, setup.high)
        self.check_inside(self.x0, "x0")
        if setup.event_times:
            usual = model.code.setup(for_code(model, model.defaults)).T
            check_times(setup.event_times, self.T, drops_later_ones=T is not None or usual != setup.T)
        self.features = self._features()
        self.breakpoints = [(axis, float(x)) for (axis, _), x in setup.breakpoints.items()]
        self.knots = self._knots() if model.tables and self.T else None
        events = [event for feature in self.features for event in feature.events]
        self.schedule = Schedule(
            self.T, events, [*setup.break_times, *(self.knots.times if self.knots else ())]
        )
        if at_maturity := self.schedule.kinds_at(self.T) - {EXERCISE}:
            self._at_maturity = at_maturity
            self._bind()

    def _bind(self) -> None:
        self.parameters = for_code(self.model, self.params, self._at_maturity, (), self.variation)
        self.parameter_array = packed(self.parameters)  # for kernels
        self.functions = self.model.code.functions.bound(self.parameters)
        self._on_dates: dict[frozenset[int], tuple[Parameters, Array]] = {}

    def on_a_date(self, kinds: frozenset[int]) -> tuple[Parameters, Array]:
        """Its parameters when these events happen, and their array."""
        if kinds not in self._on_dates:
            parameters = for_code(self.model, self.params, self._at_maturity, kinds, self.variation)
            self._on_dates[kinds] = parameters, packed(parameters)
        return self._on_dates[kinds]

    def varied(self, variation: Variation) -> "Problem":
        """In which a derivative by the variation's table is by its one value."""
        if not variation.bucket:
            return self
        other = object.__new__(Problem)
        vars(other).update(vars(self), variation=variation)
        vars(other).pop("slopes", None)
        other._bind()
        other.features = other._features()
        return other

    def moved(self, variation: Variation, change: float) -> "Problem":
        """With that parameter, or that value of a table, changed by so much."""
        value = variation.moved(self.params[variation.name], change)
        other = Problem(self.model, self.params | {variation.name: value}, *self.arguments)
        for i, circle in self.circles.items():  # a start that is moved across the seam stays beside this one
            other.x0[i] -= circle.length * round((other.x0[i] - self.x0[i]) / circle.length)
        return other

    def _knots(self) -> Knots:
        """They add to the singularities that the compiler found."""
        start = Start(self.x0, self.T, self.low, self.circles)
        knots = Knots(self.model, self.functions, list(self.params.values()), start)
        singularities = tuple(dict.fromkeys([*self.structure.singularities, *knots.singularities]))
        self.structure = dataclasses.replace(self.structure, singularities=singularities)
        self.breakpoints += knots.breakpoints
        return knots

    @property
    def horizon(self) -> float:
        """If it is infinite, T is only how far paths and pictures go."""
        return math.inf if self.stationary else self.T

    def show_until(self, T: float) -> None:
        """A stationary problem, once its own scale of time is known."""
        self.T, self.schedule = T, Schedule(T, [], [])

    @property
    def needs(self) -> list[Need]:
        model, structure = self.model, self.structure
        own = {
            Need.SYSTEM: bool(model.components),
            Need.NONLINEAR: structure.coupled or not structure.linear_in_hessian,
            Need.DERIVATIVES: model.has_gradient or model.has_hessian,
            Need.STATIONARY: self.stationary,
            Need.PERIODIC: bool(self.circles),
        }
        return [need for need, has in own.items() if has] + [feature.need for feature in self.features]

    @property
    def arguments(self) -> tuple[dict[str, float], float]:
        """The x0 and T that give this problem again."""
        return {self.model.states[i]: x for i, x in self._given_start.items()}, self.horizon

    def __reduce__(self) -> tuple[Any, ...]:
        cut = {"_cut": (self.schedule.stops[1:], self.schedule.cells)}
        return Problem, (self.model, self.params, *self.arguments), cut

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.schedule.cut(list(zip(*state["_cut"], strict=True)))
        if self.stationary:
            self.show_until(self.schedule.stops[-1])

    @property
    def obstacles(self) -> list[Function]:
        """The values at which its features can hold Y where X is alive."""
        return [
            source.value for feature in self.features if feature.bounds_y for source in feature.prescribed
        ]

    @functools.cached_property
    def has_standing_obstacles(self) -> bool:
        return bool(self.obstacles) and not self.model.has_exercise_times

    def _by_axis(self, given: Mapping[int, float], otherwise: float) -> Array:
        return np.array([given.get(i, otherwise) for i in range(self.d)], dtype=float)

    def _features(self) -> list[Feature]:
        model, code, setup, features = self.model, self.model.code, self._setup, list[Feature]()
        if model.has_exercise_times:
            dates = within_horizon(setup.exercise_times, self.T)
            on_dates = InterconnectedOnDates if model.components else ExerciseDates
            on_dates = WithExerciseRulesOnDates if model.exercise_rules else on_dates
            features.append(on_dates(model, self.parameters, self.T, dates))
        elif model.exercise_rules:
            features.append(WithExerciseRules(model, self.parameters, self.T))
        elif code.obstacle or code.upper_obstacle:
            features.append(
                (Interconnected if model.components else Obstacles)(model, self.parameters, self.T)
            )
        if code.rebate:
            ends = self._ends(setup.barrier_low, setup.barrier_high)
            rebate = code.rebate.bound(self.parameters)
            levels = self.functions.barrier_levels
            barriers = MovingBarriers(*ends, rebate, levels) if levels else Barriers(*ends, rebate)
            goes_on = model.components and None in model.declaration["rebate"]
            features.append(KnockIn(model, barriers) if goes_on else barriers)
        if self.functions.flux:
            features.append(Walls(*self._ends(setup.wall_low, setup.wall_high), self.functions.flux))
        if setup.event_times:
            features.append(Events(model, setup.event_times, self.T, lambda kinds: self.on_a_date(kinds)[0]))
        if code.jumps:
            features.append(Jumps(model, self.parameters))
        return features

    def _ends(self, low: Mapping[int, float], high: Mapping[int, float]) -> tuple[Array, Array]:
        return self._by_axis(low, -math.inf), self._by_axis(high, math.inf)

    def feature(self, kind: type[_F]) -> _F | None:
        for feature in self.features:
            if isinstance(feature, kind):
                return feature
        return None

    @property
    def barriers(self) -> Barriers | None:
        """Any barriers, whether they stop X or are a knock-in's."""
        knock_in = self.feature(KnockIn)
        return knock_in.barriers if knock_in else self.feature(Barriers)

    def wrap(self, x: Array) -> Array:
        """Return the same points, with each periodic state within its declared interval."""
        return wrapped(self.circles, x)

    def check_inside(self, point: Array, what: str) -> None:
        for i, (x, low, high) in enumerate(
            zip(point.tolist(), self.low.tolist(), self.high.tolist(), strict=True)
        ):
            never_reached = i in self.structure.logarithmic
            if x < low or x > high or (x == low and never_reached):
                raise OptionError(
                    f"{what} puts {self.model.states[i]!r} at {x:g}, outside its domain "
                    f"{'(' if never_reached else '['}{low:g}, {high:g}); choose a value inside"
                )

    def check_aliases(self) -> None:
        """Refuse two values for T or a start. A maturity under another name may outlast a shortened T."""
        for alias, position in self.structure.aliases.items():
            name, value = list(self.params)[position], self.x0[alias] if isinstance(alias, int) else self.T
            value = self._given_start.get(alias, self.params[name]) if alias in self.circles else value
            if self.params[name] != value and (name == "T" or alias != "T"):
                raise OptionError(
                    f"{name} is given both as {self.params[name]:g} and as {value:g}; give it once"
                )

    def check_driver(self) -> None:
        """Tell a driver that is undefined from a solution that explodes."""
        y = self.functions.terminal(np.float64(self.T), self.x0)
        value = self.functions.driver(np.float64(self.T / 2), self.x0, y, np.full(self.m, _SMALL_Z))
        if np.isfinite(y) and not np.isfinite(value):
            raise ModelError(
                f"the driver is {value} at {self.model.describe(self.x0)}, y = {y:g}; check the parameters"
            )

    def control(self, t: Any, x: Array, gradient: Array, y: Any = None) -> Array:
        """Z from the gradient. A coupled model needs y too."""
        z = np.zeros((*self.model.shape, self.m, *x.shape[1:]))
        by_noise, by_state = (part.swapaxes(0, len(self.model.shape)) for part in (z, gradient))
        for (i, j), entry in self.functions.diffusion.entries(t, x, y).items():
            by_noise[j] += by_state[i] * entry
        return z

    def controls(self, z: Array, u: Values) -> Array:
        """The driver's arguments after y, up to any integrals."""
        each: Any = (slice(None),) * len(self.model.shape)
        hessian = [u.hessian[*each, *np.triu_indices(self.d)]] if self.model.has_hessian else []
        parts = [z, *[u.gradient] * self.model.has_gradient, *hessian]
        return np.concatenate([np.concatenate(part) if each else part for part in parts])

    @functools.cached_property
    def slopes(self) -> SetupSlopes:
        slopes = self.model.code.setup_slopes(self.parameters)
        fixed = self._given_start.keys() - self.structure.aliases.keys()
        return slopes._replace(x0={key: slope for key, slope in slopes.x0.items() if key[0] not in fixed})

    def column(self, slopes: Entries, parameter: int) -> Array:
        """Of one of `slopes`: how a parameter moves it, by axis."""
        return np.array([slopes.get((i, parameter), 0.0) for i in range(self.d)], dtype=float)

    # What the features say together. See Feature.

    def confine(self, x: Array, t: Any = 0.0) -> Array:
        for feature in self.features:
            x = feature.confine(x, t)
        return x

    def stops(self, x: Array, t: Any = 0.0) -> Array:
        stopped = np.zeros(x.shape[1:], bool)
        for feature in self.features:
            stopped |= feature.stops(x, t)
        return stopped

    def reflect(self, step: Step) -> Step:
        for feature in self.features:
            step = feature.reflect(step)
        return step

    def alive(self) -> "Problem":
        """From a start nearby at which X is not stopped."""
        x0 = self.x0
        for feature in self.features:
            x0 = feature.alive_near(x0, self.low, self.high)
        return Problem(self.model, self.params, x0, self.horizon)

    def at_maturity(self, x: Any) -> Any:
        """u at T; see Function.lazily."""
        T = np.float64(self.T)
        value = self.functions.terminal.lazily(T, x)
        for feature in self.features:
            value = feature.at_maturity(T, x, value)
        return value

    def overrule(self, t: Array, x: Array, values: Values, parameters: Sequence[int] = ()) -> None:
        for feature in self.features:
            feature.overrule(t, x, values, parameters)


def given_start(model: Model, x0: Any) -> dict[int, float]:
    """By axis. With labels, it may leave states out."""
    entries = by_state(x0, model.states, "x0", OptionError)
    if entries is None:
        refuse_units(x0, "x0", OptionError)
        entries = dict(enumerate(x0 if isinstance(x0, list) else np.ravel(np.asarray(x0, dtype=object))))
        if len(entries) != model.d:
            raise OptionError(
                f"x0 has {len(entries)} entries, but the model has {model.d} states; give one for each"
            )
    return {axis: finite_number(entry, "x0") for axis, entry in entries.items()}


def _with_aliases(
    model: Model, given: dict[str, Any], T: float | None, start: dict[int, float]
) -> dict[str, Any]:
    """The horizon or a start sets the parameter that it is, unless that is given too."""
    for alias, position in model.code.structure.aliases.items():
        name, value = list(model.defaults)[position], start.get(alias) if isinstance(alias, int) else T
        if value is not None:
            given.setdefault(name, value)
    return given


def _check_stationary(model: Model, setup: Setup) -> None:
    if model.code.structure.uses_time or setup.event_times or model.has_exercise_times:
        raise OptionError(
            "T is infinite, so the model must be free of t, events and exercise_times; give a finite T"
        )


def _check_finite(setup: Setup) -> None:
    named = {
        "T": [setup.T],
        "x0": setup.x0,
        "domain": [*setup.low.values(), *setup.high.values()],
        "barrier": [*setup.barrier_low.values(), *setup.barrier_high.values()],
        "wall": [*setup.wall_low.values(), *setup.wall_high.values()],
        "exercise time": setup.exercise_times,
    }
    for name, values in named.items():
        for value in values:
            if not math.isfinite(value):
                raise OptionError(f"with these parameters the model's {name} is {value}")
