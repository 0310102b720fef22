"""The functions of a generated module that numpy evaluates. Arrays of points have their components first."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Entries = dict[tuple[int, ...], Any]  # the non-zero entries of a tensor, each a number or an array by point
Parameters = tuple[Any, ...]  # numbers and tables' Pieces: see solve/parameters.py for their order


def dense(entries: Entries, shape: tuple[int, ...], points: tuple[int, ...] = ()) -> Array:
    """The tensor as an array, with the points last."""
    result = np.zeros(shape + points)
    for index, value in entries.items():
        result[index] = value
    return result


@dataclass(slots=True)
class Function:
    """A tensor of (t, x, y, z). z is Spec.controls: any gradient, Hessian and integrals follow it."""

    formulas: Callable[[Any, Any, Any, Any, Parameters], Entries]
    shape: tuple[int, ...]
    parameters: Parameters = ()

    def bound(self, parameters: Parameters) -> "Function":
        return Function(self.formulas, self.shape, parameters)

    def entries(self, t: Any, x: Any, y: Any = None, z: Any = None) -> Entries:
        return self.formulas(t, x, y, z, self.parameters)

    def lazily(self, t: Any, x: Any) -> Any:
        """As a call; but for a single number, x's components and the result need only broadcast."""
        return self(t, x) if self.shape else self.entries(t, x).get((), 0.0)

    def __call__(self, t: Any, x: Array, y: Any = None, z: Any = None) -> Array:
        return dense(self.formulas(t, x, y, z, self.parameters), self.shape, x.shape[1:])


def model_function(shape: tuple[int, ...]) -> Callable[[Callable[..., Entries]], Function]:
    return lambda formulas: Function(formulas, shape)


class ModelFunctions(NamedTuple):
    """A system's index of the component comes first, and indices of differentiation last.

    Linearised about a solution, the equation has the diffusion sigma, the drift b plus the effective
    drift sigma driver_dz, and the rate driver_dy. The domain and the step are chosen from those.
    """

    drift: Function
    diffusion: Function
    driver: Function
    terminal: Function
    driver_dy: Function
    driver_dz: Function
    terminal_dx: Function
    reversion: Function  # [i]: d b_i / d x_i
    # No solver needs these in full, so a large model goes without them.
    drift_dx: Function | None = None
    drift_dxx: Function | None = None
    diffusion_dx: Function | None = None
    driver_dx: Function | None = None  # only for Riccati's equation
    # Those of what the model has.
    table_arguments: Function | None = None  # [use]: see Structure.table_uses
    states_after: Function | None = None  # [i]: the states after a date's events
    value_before: Function | None = None  # u before them, from y there
    flux: Function | None = None  # [i]: through a wall on that axis
    barrier_levels: Function | None = None  # [side, i], if they move
    barrier_frames: Function | None = None  # then x_i = [0, i] + [1, i] times its straightened state
    on_exercise: Function | None = None  # [r]: the value that each of Model.exercise_rules sets
    ridges: Function | None = None  # [r], for a system in many states: see derive/ridges.py
    ridges_dx: Function | None = None

    def bound(self, parameters: Parameters) -> "ModelFunctions":
        return ModelFunctions._make([function and function.bound(parameters) for function in self])


class Prescribed(NamedTuple):
    """A value that the contract gives Y in some places: an obstacle or a rebate."""

    value: Function
    gradient: Function
    by_parameter: Function
    hessian: Function | None = None

    def bound(self, parameters: Parameters) -> "Prescribed":
        return Prescribed._make([function and function.bound(parameters) for function in self])


class Setup(NamedTuple):
    """What depends on the parameters alone. An axis that is missing from an end has none there.

    A barrier that moves is given at time 0.
    """

    T: float
    x0: Sequence[float]
    low: Mapping[int, float] = {}  # the ends of the states' domain
    high: Mapping[int, float] = {}
    barrier_low: Mapping[int, float] = {}
    barrier_high: Mapping[int, float] = {}
    wall_low: Mapping[int, float] = {}
    wall_high: Mapping[int, float] = {}
    exercise_times: Sequence[float] = ()
    event_times: Sequence[Sequence[float]] = ()  # by event
    break_times: Sequence[float] = ()  # when a coefficient kinks or jumps, for every x
    breakpoints: Mapping[tuple[int, int], float] = {}  # by (axis, number): where one does, at every t
    circle_low: Mapping[int, float] = {}  # the ends of the periodic states
    circle_high: Mapping[int, float] = {}


class SetupSlopes(NamedTuple):
    """Derivatives of the Setup, by (axis, parameter)."""

    x0: Entries = {}
    low: Entries = {}
    barrier_low: Entries = {}
    barrier_high: Entries = {}
    wall_low: Entries = {}
    wall_high: Entries = {}


class ExpansionTerms(NamedTuple):
    """The paper's coefficient functions at a time within a step, and Y-hat and Z-hat at its start."""

    chi: Entries
    y: Any
    y1: Entries
    g2: Entries
    y2_0: Any
    y_hat: Any
    z_hat: Entries
