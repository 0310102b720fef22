"""F and its derivatives on some points, by name."""

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.lines import BY_GRADIENT, BY_VALUE, RATE
from symbsde.interface.paths import LANES, Block
from symbsde.methods.lines import kernels
from symbsde.methods.lines.records import Points
from symbsde.solve.problem import Problem


def with_margin(rows: int, length: int, margin: int) -> Array:
    return np.zeros(rows * length + 2 * margin)[margin : margin + rows * length].reshape(rows, length)


class Terms:
    """`jets` and `means` are set, and the rest is found. Each has the component first, and the point last."""

    def __init__(self, problem: Problem, count: int, margin: int = 0) -> None:
        code, n, d = problem.model.code.lines, problem.model.n, problem.d
        assert code
        self.nodes = nodes = -(-count // LANES) * LANES
        own, jet = n * (2 + 2 * d), n * (1 + d + d * (d + 1) // 2)
        inputs = jet + sum(n + jump.integrands.shape[0] for jump in problem.model.code.jumps)
        given, found = with_margin(inputs, nodes, margin), np.zeros((own + len(code.couplings), nodes))
        states = np.repeat(problem.x0[:, None], nodes, axis=1)
        self.block = Block(parameters=problem.parameter_array)
        self.record = Points(
            model=code.terms.address, block=self.block, nodes=nodes, d=d, inputs=inputs, outputs=len(found),
            states=states, jets=given, terms=found, room=np.zeros((d + inputs + len(found)) * LANES),
        )  # fmt: skip
        self.states, self.means, self.couplings = states[:, :count], given[jet:, :count], found[own:, :count]
        self.jets, rows = (part.reshape(n, -1, nodes)[..., :count] for part in (given[:jet], found[:own]))
        self.rate, self.by_value = rows[:, RATE], rows[:, BY_VALUE]
        self.drift, self.diffusion = rows[:, BY_GRADIENT : BY_GRADIENT + d], rows[:, BY_GRADIENT + d :]

    def evaluate(self, t: float) -> None:
        self.block.time = t
        kernels.evaluate(self.record)
