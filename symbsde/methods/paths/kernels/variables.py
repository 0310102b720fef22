"""The variables of the basis, their changes over a step, and the chain rule back to the states."""

import math

from symbsde.interface.paths import FIRST_FACTOR_ROW, LANES
from symbsde.jit.intrinsics import call
from symbsde.jit.records import Floats
from symbsde.jit.source import helper
from symbsde.methods.paths.kernels.records import BasisTerms, Equation, Room, Slice
from symbsde.methods.paths.kernels.rows import add_multiple, add_product, clear, multiply, row


@helper
def diffuse(out: Floats, equation: Equation, room: Room, by_noise: Floats) -> None:
    """out += sigma by_noise."""
    multiply(room.by_piece, equation.pieces, by_noise)
    for k in range(equation.pieces.rows):
        factor = row(room.values, FIRST_FACTOR_ROW + equation.piece_factor[k])
        add_product(row(out, equation.piece_state[k]), factor, row(room.by_piece, k))


@helper
def control(out: Floats, equation: Equation, terms: BasisTerms, fit: Slice, room: Room) -> None:
    """From room.adjoint, the gradient into room.gradient, and gradient sigma into `out`."""
    atoms, parts, adjoint = equation.atoms, equation.atoms + terms.ranks, room.adjoint
    for k in range(terms.ridges * parts):
        if fit.weights[k] != 0.0:
            add_multiple(row(adjoint, k % parts), fit.weights[k], row(adjoint, parts + k // parts))
    for k in range(terms.ranks * LANES):
        adjoint[room.chosen[k] * LANES + k % LANES] += adjoint[atoms * LANES + k]
    clear(room.gradient, equation.d)
    for a in range(atoms):
        add_product(row(room.gradient, equation.atom_state[a]), row(room.slope, a), row(adjoint, a))
    clear(room.by_piece, equation.pieces.rows)
    for k in range(equation.pieces.rows):
        factor = row(room.values, FIRST_FACTOR_ROW + equation.piece_factor[k])
        add_product(row(room.by_piece, k), factor, row(room.gradient, equation.piece_state[k]))
    multiply(out, equation.pieces_transposed, room.by_piece)


@helper
def covariance(out: Floats, m: int, room: Room, u: int, v: int) -> None:
    clear(out, 1)
    for j in range(m):
        add_product(out, row(room.loading, u * m + j), row(room.loading, v * m + j))


@helper
def _states(equation: Equation, room: Room, h: float) -> None:
    clear(room.noise, equation.d)
    diffuse(room.noise, equation, room, room.dw)
    variance, noise, w = room.variance, room.noise, room.w
    clear(variance, equation.d)
    for k in range(equation.pieces.rows):
        factor = row(room.values, FIRST_FACTOR_ROW + equation.piece_factor[k])
        target, weight = row(variance, equation.piece_state[k]), equation.piece_square[k]
        for lane in range(LANES):
            target[lane] += weight * factor[lane] * factor[lane]
    level, shift, change, square = room.level, room.shift, room.change, room.square
    for k in range(equation.d * LANES):
        level[k] = w[k]
        square[k] = 0.5 * (noise[k] * noise[k] - h * variance[k])
    for k in range(equation.d * LANES):
        shift[k] = change[k] = noise[k]


@helper
def _atoms(equation: Equation, room: Room) -> None:
    """A derivative that is not finite, as a root's is at 0, is left out. Any hedge is still a martingale."""
    for a in range(equation.d, equation.atoms):
        jet, i = row(room.values, equation.first_atom_row + 3 * (a - equation.d)), equation.atom_state[a]
        level = row(room.level, a)
        slope = row(room.slope, a)
        shift = row(room.shift, a)
        change = row(room.change, a)
        square, own_square, noise = row(room.square, a), row(room.square, i), row(room.noise, i)
        for lane in range(LANES):
            level[lane] = jet[lane]
            slope[lane] = jet[LANES + lane] if abs(jet[LANES + lane]) < math.inf else 0.0
        for lane in range(LANES):
            shift[lane] = slope[lane] * noise[lane]
        for lane in range(LANES):
            square[lane] = slope[lane] * slope[lane] * own_square[lane]
        for lane in range(LANES):
            bend = jet[2 * LANES + lane]
            change[lane] = shift[lane] + (bend if abs(bend) < math.inf else 0.0) * own_square[lane]


@helper
def _ranks(equation: Equation, ranks: int, room: Room) -> None:
    level, chosen, sign, first = room.level, room.chosen, equation.rank_sign, equation.atoms * LANES
    best = row(level, equation.atoms)
    for k in range(ranks * LANES):
        best[k], chosen[k] = -math.inf, 0
    for k in range(equation.rankable if ranks else 0):
        atom = equation.rankable_atom[k]
        for lane in range(LANES):
            value, place = sign * level[atom * LANES + lane], (ranks - 1) * LANES + lane
            if value > best[place]:
                while place >= LANES and value > best[place - LANES]:
                    best[place], chosen[place] = best[place - LANES], chosen[place - LANES]
                    place -= LANES
                best[place], chosen[place] = value, atom
    for k in range(ranks * LANES):
        source = chosen[k] * LANES + k % LANES
        level[first + k], room.shift[first + k] = level[source], room.shift[source]
        room.change[first + k], room.square[first + k] = room.change[source], room.square[source]


@helper
def read_variables(equation: Equation, terms: BasisTerms, fit: Slice, room: Room, h: float) -> None:
    """At room.w, for a step of length h with the increments room.dw."""
    call(equation.values, (room.values, room.w, room.controls, room.block))
    _states(equation, room, h)
    _atoms(equation, room)
    _ranks(equation, terms.ranks, room)
    parts = equation.atoms + terms.ranks
    for rows in (room.level, room.shift, room.change):
        clear(row(rows, parts), terms.ridges)
        for k in range(terms.ridges * parts):
            if fit.weights[k] != 0.0:
                add_multiple(row(rows, parts + k // parts), fit.weights[k], row(rows, k % parts))
    for v in range(parts + terms.ridges):
        level, centre = row(room.level, v), fit.centres[v]
        for lane in range(LANES):
            level[lane] -= centre
    for k in range(terms.loaded):
        v = terms.loaded_variable[k]
        clear(room.adjoint, parts + terms.ridges)
        add_multiple(row(room.adjoint, v), 1.0, row(room.values, FIRST_FACTOR_ROW))
        control(row(room.loading, v * equation.m), equation, terms, fit, room)
        square, shift, variance = row(room.square, v), row(room.shift, v), row(room.variance, v)
        covariance(variance, equation.m, room, v, v)
        for lane in range(LANES):
            square[lane] = 0.5 * (shift[lane] * shift[lane] - h * variance[lane])


@helper
def read_cross(m: int, room: Room, u: int, v: int, h: float) -> None:
    """Into room.cross: the product of two variables' shifts, less its mean."""
    cross, one, other, square = room.cross, row(room.shift, u), row(room.shift, v), row(room.square, u)
    if u == v:
        for lane in range(LANES):
            cross[lane] = 2.0 * square[lane]
    else:
        covariance(cross, m, room, u, v)
        for lane in range(LANES):
            cross[lane] = one[lane] * other[lane] - h * cross[lane]
