"""Which of the model's functions may hide a feature, and how much a change of each moves Y0."""

import functools
import math
from typing import Any

import numpy as np
from scipy import linalg

from symbsde.interface.functions import Array, Entries, Parameters
from symbsde.interface.structure import Source
from symbsde.solve.features.obstacles import ExerciseDates
from symbsde.solve.problem import Problem
from symbsde.solve.unsampled.indicators import Indicators
from symbsde.solve.unsampled.law import REACH, Arguments, Inputs, RoughLaw
from symbsde.solve.unsampled.planes import Shape, shape_of
from symbsde.solve.unsampled.splitting import ModelFunction
from symbsde.solve.unsampled.stand_ins import chance_of_rarest_piece, is_polynomial
from symbsde.solve.unsampled.worth import TALL_SPREADS, WELL_SEEN, RoleInY0, cole_hopf_height

# The functions are known by the words that a refusal has for them.
_TERMINAL, _DRIVER, _DRIFT, VARIANCE = "the terminal value", "the driver", "the drift", "the diffusion"
_SIDES = {"the obstacle": 1, "the upper obstacle": -1}  # see RoleInY0.side
# Spreads of Y. It is so far below rounding that the driver's own drift may make a place a million times
# likelier.
_NEGLIGIBLE_WORTH = 1e-22


def functions_to_search(problem: Problem) -> dict[str, ModelFunction]:
    """A polynomial hides nothing. Nor does one cut by a single plane: each method's tails find that."""
    return {
        name: function
        for name, function in _candidates(problem).items()
        if not is_polynomial(problem, function) and not _is_cut_once(problem, name, function)
    }


def _is_cut_once(problem: Problem, name: str, function: ModelFunction) -> bool:
    if not _is_plain(problem, name):
        return False
    indicators = _indicators(problem, function)
    return len(indicators.of_operations) <= 1 and indicators.switch_count <= 1


def is_tame_extreme(law: RoughLaw, name: str, function: ModelFunction) -> bool:
    """Whether it is cut by one Max or Min of planes, and is of a usual size wherever the search would reach.

    It then has no band or spike, and no plane that takes over only far out can be worth much.
    """
    problem = law.problem
    if not _is_plain(problem, name):
        return False
    shape = shape_of(problem, function)
    if shape is Shape.OTHER and len(_indicators(problem, function).of_operations) > 1:
        return False
    # Two boxes: the centre of the law alone, and all that is within reach of it.
    corners = law.corners(function.inputs, np.zeros((function.inputs.rows, 2)), np.array([0.0, REACH]))
    for bounds in function.on_boxes(*corners, problem.parameters)[1]:
        (centre, lowest), (_, highest) = np.broadcast_to(bounds.low, 2), np.broadcast_to(bounds.high, 2)
        # A plane that takes over can only raise a Max, and only lower a Min.
        rise = 0.0 if shape is Shape.MIN_OF_PLANES else highest - centre
        fall = 0.0 if shape is Shape.MAX_OF_PLANES else centre - lowest
        if not rise + fall <= TALL_SPREADS * law.spread_of_y.min():
            return False
    return True


def points_that_see_all(law: RoughLaw, name: str, function: ModelFunction) -> float:
    """The size of a random sample from which it hides nothing, or infinity if only a search can tell."""
    # A path may stop on a peak between two kinks of an obstacle, which its steps pass over.
    most_kinks = 1 if name in _SIDES and function.inputs.dates is None else math.inf
    chance = chance_of_rarest_piece(
        law, function, most_kinks, functools.partial(_is_negligible, law, name, function)
    )
    if chance == 1:  # it is smooth, so the nodes of a sparse grid will do too
        return 0.0
    return WELL_SEEN / chance if chance else math.inf


def _is_negligible(law: RoughLaw, name: str, function: ModelFunction, chance: float) -> bool:
    """Whether a feature with this chance is worth nothing, though it were as high as the function's range."""
    role = role_in_y0(law, name, function)
    heights = cole_hopf_height(function.ranges_within_reach(law), abs(role.quadratic_coefficient))
    return bool((chance * (role.influence @ heights) < _NEGLIGIBLE_WORTH * law.spread_of_y[:, None]).all())


def _candidates(problem: Problem) -> dict[str, ModelFunction]:
    """The terminal value, the driver, the obstacles, and coefficients that may have a feature."""
    functions, code, structure = problem.functions, problem.model.code, problem.structure
    d, solution = problem.d, problem.model.n + problem.model.controls * structure.driver_uses_z
    found = {
        _TERMINAL: ModelFunction(functions.terminal.formulas, Inputs(d, dates=np.array([problem.T]))),
        _DRIVER: ModelFunction(functions.driver.formulas, Inputs(d * structure.driver_uses_x, solution)),
    }
    on_dates = problem.feature(ExerciseDates)
    for name, obstacle in zip(_SIDES, (code.obstacle, code.upper_obstacle), strict=True):
        if obstacle and not (on_dates and not len(on_dates.dates)):
            found[name] = ModelFunction(
                obstacle.value.formulas, Inputs(d, dates=np.array(on_dates.dates) if on_dates else None)
            )

    def variances(t: Any, x: Any, y: Any, z: Any, parameters: Parameters) -> Entries:
        rates: Entries = {}
        for (i, _), entry in functions.diffusion.formulas(t, x, y, z, parameters).items():
            rates[i,] = rates.get((i,), 0.0) + np.square(entry)
        return rates

    is_cut = any(part.source is Source.COEFFICIENT for part in structure.singularities)
    if not structure.constant_coefficients and (is_cut or not structure.plain_equation):
        found |= {
            _DRIFT: ModelFunction(functions.drift.formulas, Inputs(d)),
            VARIANCE: ModelFunction(variances, Inputs(d)),
        }
    return found


def _at_the_start(problem: Problem) -> Arguments:
    """The start as the arguments of one point, with an arbitrary y and z."""
    model = problem.model
    return Arguments(
        np.zeros(1), problem.x0[:, None], np.ones((*model.shape, 1)), np.ones((model.controls, 1))
    )


def _is_plain(problem: Problem, name: str) -> bool:
    """Whether the compiler found it to be a polynomial of low degree, cut only along planes."""
    structure = problem.structure
    return structure.plain_terminal if name == _TERMINAL else name in _SIDES and structure.plain_obstacles


def _indicators(problem: Problem, function: ModelFunction) -> Indicators:
    """At one point, which is enough to count them."""
    return function.on_boxes(_at_the_start(problem), _at_the_start(problem), problem.parameters)[0]


def role_in_y0(law: RoughLaw, name: str, function: ModelFunction) -> RoleInY0:
    """A change of the function acts on Y0 directly, and then grows as df/dy makes it."""
    problem, n, T, dates = law.problem, law.problem.model.n, law.problem.T, function.inputs.dates
    at_start = function.formulas(*_at_the_start(problem), problem.parameters)
    entries = [index[0] if index else 0 for index in at_start]
    if name in (_DRIFT, VARIANCE):
        # They multiply u's slope, and half its curvature, which is about the slope over a deviation.
        deviation = (
            np.where(law.deviation, law.deviation, law.travel) / law.coordinates.derivatives(problem.x0)[0]
        )
        inverse = np.where(deviation, 1 / deviation, 0.0)
        slopes = law.slopes + np.outer(law.spread_of_y, inverse)
        direct = T * (slopes if name == _DRIFT else slopes * inverse)
    else:
        direct = np.eye(n) * (T if name == _DRIVER else 1 if dates is None else len(dates))
    quadratic_coefficient = _quadratic_coefficient(law) if name == _TERMINAL else 0.0
    return RoleInY0(
        name, function, _growth(law) @ direct[:, entries], _SIDES.get(name, 0), quadratic_coefficient
    )


def _growth(law: RoughLaw) -> Array:
    """By (component, component), a bound on the factor by which df/dy carries a payment to time 0.

    It is at least 1, since the payment may come too early to be discounted.
    """
    problem, n = law.problem, law.problem.model.n
    y, z = law.terminal.reshape(*problem.model.shape, -1), np.zeros(problem.model.controls)
    times = np.linspace(0.0, problem.T, law.end.shape[1])
    rates = np.nan_to_num(problem.functions.driver_dy(times, law.end, y, z), posinf=0, neginf=0).reshape(
        n, n, -1
    )
    rates = np.where(np.eye(n, dtype=bool), rates.mean(axis=2), np.abs(rates).mean(axis=2))
    return np.asarray(np.fmax(linalg.expm(problem.T * rates), np.eye(n)))


def _quadratic_coefficient(law: RoughLaw) -> float:
    """The a of a driver like a |z|^2 / 2: its second derivative along the noise where that is largest."""
    problem = law.problem
    if problem.model.components or not problem.structure.nonlinear_in_z:
        return 0.0
    length = float(law.spread_of_y[0]) / math.sqrt(problem.T) or 1.0
    at = np.float64(problem.T / 2), np.tile(problem.x0[:, None], problem.m), law.mean_terminal
    near, far = (problem.functions.driver_dz(*at, k * length * np.eye(problem.m)) for k in (1, 2))
    coefficients = np.nan_to_num((far - near).diagonal() / length)
    return float(coefficients[np.abs(coefficients).argmax()])
