"""Everything that is derived from one model.

Whether the model has a part is decided at once. The costly formulas of a part are Lazy.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

from symbsde.derive import implicit, point_values, tensors
from symbsde.derive.adjoint import AdjointTerms, adjoint_terms
from symbsde.derive.calculus import derivative
from symbsde.derive.coordinate_map import CoordinateMap, fitted_map, graded_map, uniform_map
from symbsde.derive.coordinates import Coordinates, working_coordinates
from symbsde.derive.discretise import NodeUpdate, discretise, gains_by_sixth_order
from symbsde.derive.driver import continued_driver, is_nonlinear_in_z
from symbsde.derive.equation import Equation, linearise, solution_equation
from symbsde.derive.form import FormFormulas, form_formulas, is_linear_in_hessian
from symbsde.derive.formulas import Lazy
from symbsde.derive.hoisting import Hoisted, hoist
from symbsde.derive.jumps import JumpFormulas, jump_formulas
from symbsde.derive.lowering import lowered
from symbsde.derive.paper import Expansion, paper_update, short_term_expansion
from symbsde.derive.paths import PathFormulas, path_formulas
from symbsde.derive.reductions import reductions
from symbsde.derive.sensitivities import refusals
from symbsde.derive.singularities import (
    Singularities,
    find_singularities,
    has_pole,
    has_polygons,
    is_plain,
    is_plain_in_solution,
)
from symbsde.derive.straightening import has_moving_barriers, straightened
from symbsde.derive.tables import table_uses
from symbsde.derive.tangent import TangentFormulas, has_a_tangent, tangent_formulas
from symbsde.interface.form import MOST_STATES
from symbsde.interface.structure import MAX_GRID_DIMENSION, Reduction, Source, Structure, TableUse
from symbsde.model.aliases import aliases
from symbsde.model.graph import depends
from symbsde.model.spec import Spec, Vector, parts

MAX_EXPANSION_DIMENSION = 10  # its G[2] has d^2 entries of d terms each
_GRID_ALONE = 3  # states, up to which only an exact reduction is tried beside the grid


@dataclass(frozen=True)
class GridSweep:
    equation: Equation
    update: Hoisted
    order: int  # of its differences


@dataclass(frozen=True)
class ImplicitSweeps:
    """See interface.kernels.Discretisation."""

    order: int
    solution: Lazy[GridSweep]
    jacobian: Lazy[GridSweep]
    projection: Lazy[GridSweep] | None
    sensitivity: Lazy[GridSweep] | None
    sensitivity_projection: Lazy[GridSweep] | None


@dataclass(frozen=True)
class PaperSweep:
    map: CoordinateMap
    update: Hoisted


@dataclass(frozen=True)
class Kernels:
    terminal_value: point_values.PointFormulas
    event_value: point_values.PointFormulas | None
    event_map: point_values.PointFormulas | None
    flux_value: point_values.PointFormulas | None
    barrier_value: point_values.PointFormulas | None
    grid: Lazy[GridSweep]
    sensitivity: Lazy[GridSweep] | None
    adjoint: Lazy[tuple[GridSweep, AdjointTerms]] | None
    sixth_order: Lazy[GridSweep] | None
    implicit: ImplicitSweeps
    paper: Lazy[PaperSweep] | None
    paper_declared: Lazy[PaperSweep] | None


@dataclass(frozen=True)
class Derivation:
    """The formulas behind interface.model.Code."""

    spec: Spec
    structure: Structure
    functions: tensors.ModelTensors
    setup: tensors.SetupFormulas
    setup_slopes: tensors.SlopeFormulas
    expansion: Lazy[Expansion] | None
    obstacle: tensors.PrescribedTensors | None
    upper_obstacle: tensors.PrescribedTensors | None
    rebate: tensors.PrescribedTensors | None
    kernels: Kernels | None
    paths: PathFormulas | None
    form: Lazy[FormFormulas] | None
    tangent: Lazy[TangentFormulas] | None
    jumps: tuple[JumpFormulas, ...]
    straightened: "Derivation | None"

    # What method="auto" may run, at any tolerance. A test holds these to methods/choice.py.

    @property
    def default_runs_sweeps(self) -> bool:
        spec = self.spec
        is_ordinary = spec.is_semilinear and spec.is_local
        return is_ordinary and spec.d <= MAX_GRID_DIMENSION and not (spec.periodic or spec.stationary)

    @property
    def default_runs_form(self) -> bool:
        return self.spec.d <= MOST_STATES and not self.default_runs_sweeps

    @property
    def default_runs_paths(self) -> bool:
        has_cole_hopf = Reduction.COLE_HOPF in self.structure.reductions
        return self.spec.d > _GRID_ALONE or (self.spec.d == _GRID_ALONE and has_cole_hopf)


def derive(declared: Spec) -> Derivation:
    spec, moves = lowered(declared), has_moving_barriers(declared)
    is_ordinary = spec.is_semilinear and spec.is_local
    on_a_grid = spec.d <= MAX_GRID_DIMENSION and is_ordinary and not spec.periodic
    has_a_form = spec.d <= MOST_STATES
    has_an_expansion = spec.d <= MAX_EXPANSION_DIMENSION and is_ordinary
    working = working_coordinates(spec)
    singularities = find_singularities(spec, working)
    paths = path_formulas(spec, working)
    uses = table_uses(spec, working)
    structure = _structure(spec, working, singularities, paths, tuple(use for use, _ in uses))
    setup = tensors.setup_formulas(spec, working, singularities.breakpoints)
    return Derivation(
        spec,
        structure,
        tensors.solver_tensors(
            spec, Reduction.RICCATI in structure.reductions, [argument for _, argument in uses]
        ),
        setup,
        tensors.slope_formulas(spec, setup),
        expansion=(lambda: short_term_expansion(spec)) if has_an_expansion else None,
        obstacle=tensors.prescribed_tensors(spec, spec.obstacle, "The obstacle"),
        upper_obstacle=tensors.prescribed_tensors(spec, spec.upper_obstacle, "The upper obstacle"),
        rebate=tensors.prescribed_tensors(
            spec, spec.rebate if spec.barriers else None, "The rebate", by_y=bool(spec.going_on)
        ),
        kernels=_kernels(spec, working, structure, singularities) if on_a_grid and not moves else None,
        paths=paths,
        form=(lambda: form_formulas(spec)) if has_a_form and not moves else None,
        tangent=(lambda: tangent_formulas(spec))
        if has_a_form and not moves and has_a_tangent(spec)
        else None,
        jumps=tuple(jump_formulas(spec, jump) for jump in spec.jumps),
        straightened=derive(straightened(declared)) if (on_a_grid or has_a_form) and moves else None,
    )


def _structure(
    spec: Spec,
    working: Coordinates,
    singularities: Singularities,
    paths: PathFormulas | None,
    uses: tuple[TableUse, ...],
) -> Structure:
    solution = spec.solution
    refused = refusals(spec, working) if spec.d <= MAX_GRID_DIMENSION else {}
    return Structure(
        logarithmic=working.logarithmic,
        constant_coefficients=working.is_constant(spec),
        autonomous=not depends([*spec.coefficients(), spec.driver], [spec.t]),
        linear=not depends(
            [derivative(f, symbol) for f in parts(spec.driver) for symbol in solution], solution
        ),
        nonlinear_in_z=is_nonlinear_in_z(spec),
        driver_uses_x=depends([spec.driver], spec.x),
        driver_uses_z=depends([spec.driver], spec.z),
        partial_driver=spec.is_local and continued_driver(spec) != spec.driver,
        plain_terminal=is_plain(spec.terminal, spec.x),
        spikeless_terminal=is_plain(spec.terminal, spec.x, waves=True),
        terminal_pole=has_pole(spec.terminal, spec.x),
        plain_equation=all(
            is_plain(entry, spec.x, powers=True)
            for entry in {*spec.coefficients(), spec.driver, *(jump.rate for jump in spec.jumps)}
        ),
        plain_obstacles=all(is_plain(obstacle, spec.x) for obstacle in spec.obstacles),
        plain_in_solution=is_plain_in_solution(spec),
        has_polygons=any(has_polygons(data, spec.x) for data in (spec.terminal, *spec.obstacles)),
        uses_time=depends(spec.in_time(), [spec.t]),
        singularities=singularities.kinds,
        no_sensitivity={k: refused[p] for k, p in enumerate(spec.parameters) if p in refused},
        aliases={place: list(spec.parameters).index(p) for place, p in aliases(spec).items()},
        reductions=reductions(spec, working, paths) if spec.is_semilinear and spec.is_local else (),
        table_uses=uses,
        mapped_states=tuple(tuple(map(spec.x.index, event.x)) for event in spec.events),
        semilinear=spec.is_semilinear,
        coupled=spec.is_coupled,
        linear_in_hessian=is_linear_in_hessian(spec),
    )


def _kernels(spec: Spec, working: Coordinates, structure: Structure, singularities: Singularities) -> Kernels:
    def grid_sweep(equation: Equation, order: int = 4) -> GridSweep:
        return GridSweep(equation, hoist(discretise(equation, order), spec.d), order)

    def paper_sweep(coordinates: Coordinates) -> PaperSweep:
        map = uniform_map(spec, coordinates)
        return PaperSweep(map, hoist(paper_update(map), spec.d))

    terminal_value = point_values.terminal_value(spec)
    is_smooth = gains_by_sixth_order(spec, structure, len(terminal_value.switch_axes))
    has_knots = any(use.states and use.source is not Source.TERMINAL for use in structure.table_uses)
    equation = solution_equation(fitted_map(spec, working, bool(singularities.breakpoints) or has_knots))
    differentiable = tuple(
        p for k, p in enumerate(spec.parameters) if p in spec.labels and k not in structure.no_sensitivity
    )
    plain = not (spec.obstacles or spec.bounded or spec.events)
    adjoint = adjoint_terms(equation, differentiable, 4) if spec.tables else None
    return Kernels(
        terminal_value,
        point_values.event_value(spec),
        point_values.event_map(spec),
        point_values.flux_value(spec),
        point_values.barrier_value(spec),
        grid=lambda: grid_sweep(equation),
        sensitivity=(lambda: grid_sweep(linearise(equation, differentiable))) if differentiable else None,
        adjoint=adjoint and (lambda: (GridSweep(equation, hoist(adjoint.update, spec.d), 4), adjoint)),
        sixth_order=(lambda: grid_sweep(equation, 6)) if is_smooth else None,
        implicit=_implicit_sweeps(graded_map(spec, working), differentiable),
        paper=(lambda: paper_sweep(working)) if plain else None,
        paper_declared=(
            (lambda: paper_sweep(working_coordinates(spec, logarithms=False)))
            if plain and working.logarithmic
            else None
        ),
    )


def _implicit_sweeps(map: CoordinateMap, differentiable: Vector) -> ImplicitSweeps:
    def sweep(field: Lazy[Equation], update: Callable[[Equation], NodeUpdate]) -> Lazy[GridSweep]:
        return lambda: GridSweep(field(), hoist(update(field()), map.spec.d), order)

    def right_hand_side(equation: Equation) -> NodeUpdate:
        return implicit.right_hand_side(equation, u())

    u = functools.cache(lambda: solution_equation(map))
    v = functools.cache(lambda: linearise(u(), differentiable))
    order, held = implicit.order_of(map.spec), bool(map.spec.standing_obstacles)
    return ImplicitSweeps(
        order,
        solution=sweep(u, right_hand_side),
        jacobian=sweep(u, implicit.jacobian),
        projection=sweep(u, implicit.projection) if held else None,
        sensitivity=sweep(v, right_hand_side) if differentiable else None,
        sensitivity_projection=sweep(v, implicit.projection) if differentiable and held else None,
    )
