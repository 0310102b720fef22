"""Evaluate a model's kernels on rows of points, and give names to the rows of F and its derivatives."""

import numpy as np

from symbsde.grid.assembled.records import Points
from symbsde.interface.form import BY_GRADIENT, BY_VALUE, RATE, FormCode, TangentCode, jet_size
from symbsde.interface.functions import Array
from symbsde.interface.paths import LANES, Block
from symbsde.jit.intrinsics import at, call
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.source import helper
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values


def form_of(problem: Problem) -> FormCode:
    assert problem.model.code.form
    return problem.model.code.form


def jets_of(values: Values) -> Array:
    """Return (component, entry), from the value, the gradient and the Hessian of each component."""
    (i, j), diagonal = np.triu_indices(values.gradient.shape[1], 1), values.hessian.diagonal(0, 1, 2)
    return np.column_stack([values.value, values.gradient, diagonal, values.hessian[:, i, j]])


def whole_blocks(count: int) -> int:
    return -(-count // LANES) * LANES


def with_margin(rows: int, length: int, margin: int) -> Array:
    """Return rows of zeros, before and after which so many more numbers may be read."""
    return np.zeros(rows * length + 2 * margin)[margin : margin + rows * length].reshape(rows, length)


@helper
def evaluate_points(points: Points) -> None:
    """A model's kernel wants the rows of one block side by side, so each block is copied in and out."""
    nodes, states = points.nodes, points.room
    given = at(states, points.d * LANES)
    found = at(given, points.inputs * LANES)
    for first in range(0, nodes, LANES):
        for row in range(points.d):
            source = at(points.states, row * nodes + first)
            for lane in range(LANES):
                states[row * LANES + lane] = source[lane]
        for row in range(points.inputs):
            source = at(points.given, row * nodes + first)
            for lane in range(LANES):
                given[row * LANES + lane] = source[lane]
        call(points.model, (found, states, given, points.block))
        for row in range(points.outputs):
            kept = at(points.found, row * nodes + first)
            for lane in range(LANES):
                kept[lane] = found[row * LANES + lane]


@numba_kernel
def evaluate(points: Points) -> None:
    evaluate_points(points)


class Terms:
    """F and its derivatives at `count` points. Set `states`, `jets` and `means`, and call `evaluate`.

    The arrays are views of the kernel's rows. Each has the component first, and the point last.

        rate        F
        by_value    dF/du
        drift       dF/du_i, by axis
        diffusion   dF/du_ii, by axis: half the variance
        mixed       dF/du_ij, by pair of axes: the covariance
        couplings   and `by_means`: see FormCode
    """

    def __init__(
        self, problem: Problem, count: int, margin: int = 0, tangent: TangentCode | None = None
    ) -> None:
        """A `tangent`'s kernel takes the form's place, and its further inputs are the rows of `further`."""
        form, n, d = form_of(problem), problem.model.n, problem.d
        self.nodes = nodes = whole_blocks(count)
        of_jets, of_terms = n * jet_size(d), n * (1 + jet_size(d))
        own = of_jets + sum(n + jump.integrands.shape[0] for jump in problem.model.code.jumps)
        inputs, self.margin = 2 * own + 1 if tangent else own, margin
        outputs = of_terms + len(form.couplings) + len(form.by_means)
        given, found = with_margin(inputs, nodes, margin), np.zeros((outputs, nodes))
        states = np.repeat(problem.x0[:, None], nodes, axis=1)
        self.block = Block(parameters=problem.parameter_array)
        self.record = Points(
            model=(tangent or form).terms.address, block=self.block, nodes=nodes, d=d, inputs=inputs,
            outputs=outputs, states=states, given=given, found=found,
            room=np.zeros((d + inputs + outputs) * LANES),
        )  # fmt: skip
        self.given = given  # whole rows, with the nodes that fill the last block
        self.states, self.means = states[:, :count], given[inputs - own + of_jets :, :count]
        self.further = given[of_jets : inputs - own + of_jets]
        self.jets = given[:of_jets].reshape(n, -1, nodes)[..., :count]
        self.rows = rows = found[:of_terms].reshape(n, -1, nodes)[..., :count]
        self.rate, self.by_value = rows[:, RATE], rows[:, BY_VALUE]
        self.drift = rows[:, BY_GRADIENT : BY_GRADIENT + d]
        self.diffusion = rows[:, BY_GRADIENT + d : BY_GRADIENT + 2 * d]
        self.mixed = rows[:, BY_GRADIENT + 2 * d :]
        self.couplings = found[of_terms : of_terms + len(form.couplings), :count]
        self.by_means = found[of_terms + len(form.couplings) :, :count]

    def evaluate(self, t: float) -> None:
        self.block.time = t
        evaluate(self.record)
