"""The model with numbers, in working coordinates and in the tables that the kernels read."""

import functools

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.paths import (
    FIRST_FACTOR_ROW,
    FIRST_TILT_ROW,
    LANES,
    OBSTACLE_ROW,
    UPPER_OBSTACLE_ROW,
    Block,
)
from symbsde.methods.paths.kernels.records import BasisTerms, Equation, Room, Sparse
from symbsde.solve.budget import GiveUp
from symbsde.solve.coordinates import Coordinates
from symbsde.solve.noise_directions import declared_errors
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values


def indices(values: object) -> Array:
    return np.array(values, dtype=np.int64)


def _sparse(matrix: Array) -> Sparse:
    rows, columns = np.nonzero(matrix)
    starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
    return Sparse(
        rows=len(matrix), starts=indices(starts), columns=indices(columns), entries=matrix[rows, columns]
    )


class Forward:
    """The drift of w is `constant` + `linear` @ w + other factors."""

    def __init__(self, problem: Problem) -> None:
        if (code := problem.model.code.paths) is None:
            raise GiveUp("the model's formulas are too long to compile for paths; write them more briefly")
        self.problem, self.code, self.d, self.m = problem, code, problem.d, problem.m
        self.coordinates = Coordinates(problem.low, problem.high, problem.structure.logarithmic)
        self.start, zero = self.coordinates.working(problem.x0), np.float64(0.0)
        self._drift = code.drift.bound(problem.parameters)(zero, problem.x0)
        self.sums = code.sums.bound(problem.parameters)(zero, problem.x0)
        self.atoms = self.d + len(code.atom_states)
        self.constant, self.linear = self._drift[:, 0], np.zeros((self.d, self.d))
        for factor, state in code.state_factors.items():
            self.linear[:, state] = self._drift[:, factor]
        self._pieces: dict[tuple[int, int], Array] = {}
        for (i, j, factor), constant in (
            code.diffusion.bound(problem.parameters).entries(zero, problem.x0).items()
        ):
            self._pieces.setdefault((i, factor), np.zeros(self.m))[j] = constant
        self.entries = sum(np.count_nonzero(piece) for piece in self._pieces.values())
        self.drift_entries = int(np.count_nonzero(self._drift))
        self.additive_noise = not any(factor for _, factor in self._pieces)

    @functools.cached_property
    def equation(self) -> Equation:
        code, pieces = self.code, np.reshape(list(self._pieces.values()), (-1, self.m))
        return Equation(
            d=self.d,
            m=self.m,
            values=code.values.address,
            driver=code.driver.address,
            tilts=self.problem.structure.driver_uses_z,
            first_atom_row=FIRST_FACTOR_ROW + code.factors,
            drift=_sparse(self._drift),
            pieces=_sparse(pieces),
            pieces_transposed=_sparse(pieces.T),
            piece_state=indices([state for state, _ in self._pieces]),
            piece_factor=indices([factor for _, factor in self._pieces]),
            piece_square=np.square(pieces).sum(axis=1),
            atoms=self.atoms,
            atom_state=indices([*range(self.d), *code.atom_states]),
            rankable=len(code.ranked),
            rankable_atom=indices(code.ranked),
            rank_sign=-1.0 if code.takes_least else 1.0,
        )

    def block(self, time: float) -> Block:
        return Block(time=time, parameters=self.problem.parameter_array)

    def room(self, terms: BasisTerms, time: float = 0.0) -> Room:
        def rows(count: int) -> Array:
            return np.zeros((count, LANES))

        variables = self.atoms + terms.ranks + terms.ridges
        values = rows(self.equation.first_atom_row + 3 * (self.atoms - self.d))
        values[OBSTACLE_ROW], values[UPPER_OBSTACLE_ROW] = -np.inf, np.inf
        return Room(
            block=self.block(time),
            values=values,
            controls=rows(1 + self.m),
            driver=rows(FIRST_TILT_ROW + self.m),
            dw=rows(self.m),
            by_piece=rows(len(self._pieces)),
            slope=rows(self.atoms) + 1.0,
            loading=np.empty((variables * self.m, LANES)),  # only a few variables' rows are touched
            chosen=np.zeros((terms.ranks, LANES), np.int64),
            **{name: rows(self.d) for name in ("w", "noise", "drift", "last_drift", "gradient")},
            **{
                name: rows(variables)
                for name in ("level", "shift", "variance", "square", "change", "adjoint")
            },
            **{name: rows(1) for name in ("cross", "fitted", "martingale")},
        )

    def terminal(self, w: Array) -> Array:
        return np.broadcast_to(self.problem.at_maturity(self.coordinates.declared(w)), w.shape[1:])

    def terminal_gradient(self, w: Array) -> Array:
        x = self.coordinates.declared(w)
        gradient: Array = self.problem.functions.terminal_dx(np.float64(self.problem.T), x)
        for i in self.coordinates.logarithmic:
            gradient[i] *= x[i] - self.coordinates.low[i]
        gradient[~np.isfinite(gradient)] = 0.0
        return gradient

    @functools.cached_property
    def start_diffusion(self) -> Array:
        x0 = self.problem.x0
        diffusion: Array = self.problem.functions.diffusion(np.float64(0.0), x0)
        return diffusion * self.coordinates.derivatives(x0)[0][:, None]

    def declared(self, value: float, gradient: Array, hessian: Array) -> Values:
        """From derivatives by w at the start."""
        first, second = self.coordinates.derivatives(self.problem.x0)
        return Values(value, gradient * first, hessian * np.outer(first, first) + np.diag(gradient * second))

    def declared_errors(self, of_gradient: Array, of_hessian: Array) -> tuple[Array, Array]:
        """From those of the derivatives by w at the start."""
        return declared_errors(self.coordinates, self.problem.x0, of_gradient, of_hessian)
