"""Which functions a fit is made of. The sizes are tried in turn."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from symbsde.interface.functions import Array
from symbsde.jit.records import array_of
from symbsde.methods.paths.forward import Forward, indices
from symbsde.methods.paths.kernels.records import BasisTerms, Spline

_RANKS = 3
_ROUGHNESS = 1e-3  # in paths: enough to tame a cell that has few, and too little to round a kink
_OUTER_KNOT = 3.0  # standard deviations. Beyond it a spline is straight


class _Size(NamedTuple):
    sums: int
    knots: int  # of a spline in a ridge
    mixed: int = 0  # ridges, of which each has a spline times each other one
    learned: int = 0  # ridges along the fit's own gradient, beyond the one that a drift or a source calls for
    # Up to so many states:
    squares: int = 0
    all_quadratics: int = 0
    state_splines: int = 0


SIZES = (
    _Size(sums=3, knots=14),
    _Size(sums=4, knots=22, mixed=4),
    _Size(sums=4, knots=18, mixed=4, learned=1, squares=100, all_quadratics=12),
    _Size(sums=6, knots=18, mixed=5, learned=2, squares=200, all_quadratics=24, state_splines=30),
)
_KNOTS_FOR_A_KINK = 6  # more, in the first ridge
_MIXED_KNOTS = 5
_STATE_KNOTS = 6
_MOST_STATES_OF_A_QUADRATIC = 40  # where the data are polynomials, and so u is probably a quadratic


class Basis:
    """Its ridges are, in order: the model's own (`fixed`), `learned` ones, and one along the local variance.

    That of the first ridge, that is; a stochastic volatility acts through it.
    """

    def __init__(self, forward: Forward, size: int) -> None:
        self.size, sizes, d, structure = size, SIZES[size], forward.d, forward.problem.structure
        self.ranks = min(_RANKS, len(forward.code.ranked))
        self.parts = forward.atoms + self.ranks
        sums = [weights for weights in forward.sums[: sizes.sums] if weights.any()]
        unit = np.eye(self.ranks, self.parts, forward.atoms)
        by_rank = [*unit, unit[0] - unit[1]] if self.ranks else []
        self.fixed = np.reshape([*by_rank, *(np.pad(w, (0, self.ranks)) for w in sums)], (-1, self.parts))
        # Unless the drift or a source turns it, u keeps to the directions of its data.
        turns = not structure.constant_coefficients or structure.driver_uses_x or not len(self.fixed)
        self.learned = min(sizes.learned + turns, d)
        self.follows_variance = not forward.additive_noise
        self.ridges = len(self.fixed) + self.learned + self.follows_variance
        ridges = list(range(self.parts, self.parts + self.ridges))

        polynomial = structure.plain_terminal and structure.smooth_terminal and structure.plain_equation
        polynomial &= len(forward.code.atom_states) > 0
        all_quadratics = d <= (_MOST_STATES_OF_A_QUADRATIC if polynomial else sizes.all_quadratics)
        singles = list(range(forward.atoms if sizes.learned else d * turns))
        products = [(i, i) for i in range(d) if all_quadratics or d <= sizes.squares]
        products += itertools.combinations(range(d), 2) if all_quadratics else []
        mixed = dict.fromkeys(itertools.permutations(ridges[: sizes.mixed], 2))
        if self.ranks:
            mixed |= dict.fromkeys(
                [*((ridges[0], r) for r in ridges[1 : self.ranks]), (ridges[self.ranks], ridges[0])]
            )
        if self.follows_variance:
            mixed[ridges[0], ridges[-1]] = None
        more = _KNOTS_FOR_A_KINK * (bool(forward.problem.obstacles) or not structure.smooth_terminal)
        splines = [(ridge, -1, sizes.knots + more * (ridge == ridges[0])) for ridge in ridges]
        splines += [(u, v, _MIXED_KNOTS) for u, v in mixed]
        splines += [(i, -1, _STATE_KNOTS) for i in range(d) if d <= sizes.state_splines]
        self._lay_out(singles, products, splines, ridges + list(range(d * all_quadratics)))

    def _lay_out(
        self,
        singles: list[int],
        products: list[tuple[int, int]],
        splines: list[tuple[int, int, int]],
        loaded: list[int],
    ) -> None:
        self.count, self.knot_count, self.splines = 1 + len(singles) + len(products), 0, list[Spline]()
        for variable, times, knots in splines:
            self.splines.append(
                Spline(
                    variable=variable,
                    times=times,
                    knots=knots,
                    first_knot=self.knot_count,
                    first_term=self.count,
                )
            )
            self.count, self.knot_count = self.count + 2 * knots, self.knot_count + knots
        by_knot = np.repeat([variable for variable, *_ in splines], [knots for *_, knots in splines])
        self._knot_variables = np.unique(by_knot, return_inverse=True)
        self._knot_place = np.concatenate(
            [np.linspace(-_OUTER_KNOT, _OUTER_KNOT, knots) for *_, knots in splines]
        )
        self.terms = BasisTerms(
            ranks=self.ranks,
            ridges=self.ridges,
            singles=len(singles),
            single=indices(singles),
            products=len(products),
            left=indices([u for u, _ in products]),
            right=indices([v for _, v in products]),
            splines=len(splines),
            spline=array_of(self.splines),
            loaded=len(loaded),
            loaded_variable=indices(loaded),
        )

    def knots(self, levels: Array) -> Array:
        """At quantiles of the centred variables, which are spaced as a normal law's even ones are."""
        used, which = self._knot_variables
        ordered = np.sort(levels[used], axis=1)
        quantiles = ordered[which, (ndtr(self._knot_place) * levels.shape[1]).astype(int)]
        # A little of the spread parts the knots of a variable that often takes one value, or always.
        spread = (ordered[:, -1] - ordered[:, 0])[which]
        knots: Array = quantiles + self._knot_place * np.where(spread > 0, 1e-3 * spread, 1.0)
        return knots

    def roughness(self, knots: Array, variances: Array) -> Array:
        """A penalty on the splines' third derivatives, in cells and across knots. It spares a parabola."""
        penalty = np.zeros((self.count, self.count))
        for spline in self.splines:
            count, first = spline.knots, spline.first_term
            widths = np.diff(knots[spline.first_knot : spline.first_knot + count])
            # The second derivative at each end of each cell, from the values and the slopes at its knots.
            by_value, by_slope = _second_derivatives(count)
            ends = by_value / widths[:, None] ** 2 + by_slope / widths[:, None]
            within = (ends[1] - ends[0]) * widths[:, None] ** 2
            across = (ends[0, 1:] - ends[1, :-1]) * (widths[1:] * widths[:-1])[:, None]
            weight = _ROUGHNESS * (variances[spline.times] if spline.times >= 0 else 1.0)
            own = slice(first, first + 2 * count)
            penalty[own, own] = weight * (within.T @ within + across.T @ across)
        return penalty


@functools.cache
def _second_derivatives(knots: int) -> tuple[Array, Array]:
    """Of a cubic Hermite spline on unit cells, as [end, cell, coefficient]: by values, and by slopes."""
    cells, found = np.arange(knots - 1), np.zeros((2, 2, knots - 1, 2 * knots))
    for k, at_ends in enumerate(((-6, 6), (-4, 2), (6, -6), (-2, 4))):
        found[k % 2][:, cells, 2 * cells + k] = np.array(at_ends)[:, None]
    return found[0], found[1]
