"""The formulas behind interface.paths.PathCode."""

from dataclasses import dataclass

import sympy as sp

from symbsde.derive.calculus import derivative
from symbsde.derive.coordinates import Coordinates
from symbsde.derive.formulas import Assignment, Formulas, share
from symbsde.derive.ridges import find_ridges, linear_combination, split_factor
from symbsde.derive.symbols import W
from symbsde.derive.tensors import Tensor
from symbsde.interface import paths as rows
from symbsde.model import functions as real
from symbsde.model.graph import subexpressions, substitute
from symbsde.model.spec import Spec

_MOST_OPERATIONS = 8000  # in a kernel: numba would take minutes over more


@dataclass(frozen=True)
class PathFormulas:
    """The results of `values` and `driver` are keyed by (row, what it holds)."""

    values: Formulas
    driver: Formulas
    factors: int
    drift: Tensor
    diffusion: Tensor
    sums: Tensor
    state_factors: dict[int, int]
    atom_states: tuple[int, ...]
    ranked: tuple[int, ...]
    takes_least: bool


class _Numbering(dict[sp.Expr, int]):
    """Each expression has the next number when it is first asked for."""

    def __missing__(self, key: sp.Expr) -> int:
        return self.setdefault(key, len(self))


class _Working:
    """Expressions in the states, and in w on a logarithmic axis."""

    def __init__(self, spec: Spec, working: Coordinates) -> None:
        self.own = [W[i] if axis.log else spec.x[i] for i, axis in enumerate(working.axes)]
        self.axis_of = {symbol: i for symbols in (spec.x, self.own) for i, symbol in enumerate(symbols)}
        self.logarithms = {spec.x[i] - working.axes[i].low: W[i] for i in working.logarithmic}
        self.variables = frozenset([spec.t, spec.y, *spec.z, *self.axis_of])
        self.states: list[Assignment] = []
        for i, axis in enumerate(working.axes):
            state = axis.low + sp.exp(W[i]) if axis.log else W[i]
            state = state if axis.log or axis.low is None else real.Larger(state, axis.low)
            self.states.append((spec.x[i], state if axis.high is None else real.Smaller(state, axis.high)))
        self._logs = {sp.log(distance): w for distance, w in self.logarithms.items()}

    def __call__(self, expression: sp.Expr) -> sp.Expr:
        return substitute(expression, self._logs) if self._logs and expression.args else expression

    def axis(self, atom: sp.Expr) -> int:
        return next(self.axis_of[symbol] for symbol in atom.free_symbols if symbol in self.axis_of)

    def slope(self, atom: sp.Expr, i: int) -> sp.Expr:
        state, w = self.states[i][0], self.own[i]
        if w == state:
            return derivative(atom, state)
        return derivative(atom, w) + derivative(atom, state) * sp.exp(w)


def path_formulas(spec: Spec, working: Coordinates) -> PathFormulas | None:
    """None if paths cannot take the model, or it is too large."""
    if spec.bounded or spec.periodic or spec.events or not (spec.is_semilinear and spec.is_local):
        return None
    in_w, factors = _Working(spec, working), _Numbering({sp.S.One: 0})
    drift = {
        (i, factors[factor]): constant
        for i, entry in enumerate(working.drift)
        for factor, constant in linear_combination(in_w(entry), in_w.variables).items()
    }
    diffusion = {}
    for i, row in enumerate(working.diffusion):
        for j, entry in enumerate(row):
            if entry != 0:
                constant, factor = split_factor(in_w(entry), in_w.variables)
                diffusion[i, j, factors[factor]] = constant

    data = [in_w(part) for part in (spec.terminal, *spec.obstacles, spec.driver)]
    ridges = find_ridges(data, in_w.axis_of, in_w.logarithms, in_w.variables)
    atoms = _Numbering({own: i for i, own in enumerate(in_w.own)})
    sums = {(k, atoms[atom]): weight for k, terms in enumerate(ridges.sums) for atom, weight in terms.items()}
    ranked = tuple(atoms[atom] for atom in ridges.ranked)

    values = share(_value_rows(spec, in_w, list(factors), list(atoms)), in_w.states)
    driver = share(_driver_rows(spec, in_w(spec.driver)), in_w.states)
    if max(_operations(values), _operations(driver)) > _MOST_OPERATIONS:
        return None
    return PathFormulas(
        values,
        driver,
        len(factors),
        Tensor.of("[i, k]: the constant on factor k in the drift of w_i", (spec.d, len(factors)), drift),
        Tensor.of("[i, j, k]: the same in its diffusion", (spec.d, spec.m, len(factors)), diffusion),
        Tensor.of("[k, a]: the constant on atom a in sum k", (len(ridges.sums), len(atoms)), sums),
        {factors[own]: i for i, own in enumerate(in_w.own) if own in factors},
        tuple(in_w.axis(atom) for atom in list(atoms)[spec.d :]),
        ranked,
        ridges.takes_least,
    )


def _value_rows(
    spec: Spec, in_w: _Working, factors: list[sp.Expr], atoms: list[sp.Expr]
) -> dict[tuple[int, str], sp.Expr]:
    obstacles = {
        (rows.OBSTACLE_ROW, "the obstacle"): spec.obstacle,
        (rows.UPPER_OBSTACLE_ROW, "the upper obstacle"): spec.upper_obstacle,
    }
    found = {key: in_w(obstacle) for key, obstacle in obstacles.items() if obstacle is not None}
    found |= {(rows.FIRST_FACTOR_ROW + k, f"factor {k}"): factor for k, factor in enumerate(factors)}
    for k, atom in enumerate(atoms[spec.d :]):
        row, i = rows.FIRST_FACTOR_ROW + len(factors) + 3 * k, in_w.axis(atom)
        slope = in_w.slope(atom, i)
        found |= {
            (row, f"atom {spec.d + k}"): atom,
            (row + 1, ""): slope,
            (row + 2, ""): in_w.slope(slope, i),
        }
    return found


def _driver_rows(spec: Spec, f: sp.Expr) -> dict[tuple[int, str], sp.Expr]:
    by_z = {(rows.FIRST_TILT_ROW + j, f"df/d{z}"): derivative(f, z) for j, z in enumerate(spec.z)}
    found = {(rows.DRIVER_ROW, "f"): f, (rows.RATE_ROW, f"df/d{spec.y}"): derivative(f, spec.y)} | by_z
    return {key: value for key, value in found.items() if value != 0}


def _operations(formulas: Formulas) -> int:
    parts = subexpressions([*dict(formulas.steps).values(), *formulas.results.values()])
    return sum(len(part.args) for part in parts)
