"""Jumps of X, each of one kind with a rate, a map of the states and perhaps a mark."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from symbsde.errors import ModelError, OptionError
from symbsde.interface.functions import Array, Parameters
from symbsde.interface.model import Model
from symbsde.solve.features.feature import Feature
from symbsde.solve.marks import Marks
from symbsde.solve.needs import Need

_FARTHEST = 1e150  # a landing is held where its square is still a number
_MOST_IN_A_STEP = 1e4  # of a simulation
_ROUNDING = 1e-12  # relative, of a state that lands on an edge


class JumpKind:
    def __init__(self, model: Model, number: int, parameters: Parameters) -> None:
        self._model, self.name = model, f"jumps[{number}]"
        self.code = model.code.jumps[number].bound(parameters)
        self.rows = model.n + self.code.integrands.shape[0]  # of its means

    @functools.cached_property
    def marks(self) -> Marks | None:
        return Marks(self.code, self.name) if self.code.has_mark else None

    def rate(self, t: Any, x: Array) -> Array:
        rate = self.code.rate(t, x)
        if (negative := rate < 0).any():
            raise ModelError(
                f"the rate of {self.name} is {rate[negative][0]:.3g} at "
                f"{self._model.describe(x[:, negative][:, 0], float(np.max(t)))}; it may not be negative: "
                "check the parameters, or write Max(rate, 0)"
            )
        return rate

    def landing(self, t: Any, x: Any, marks: Any) -> list[Array]:
        """By axis. The components of x need only broadcast with the marks, and those that it moves do."""
        entries = self.code.states.entries(t, x, None, [marks])
        shape = np.broadcast_shapes(np.shape(marks), *(np.shape(x[i]) for i in self.code.read))
        return [
            np.broadcast_to(np.clip(entries.get((i,), 0.0), -_FARTHEST, _FARTHEST), shape)
            if i in self.code.moved
            else own
            for i, own in enumerate(x)
        ]

    def integrands(self, t: Any, x: Any, marks: Any, changes: Any) -> Iterator[Any]:
        entries = self.code.integrands.entries(t, x, None, [marks, *changes[: self.code.changes]])
        return (entries.get((k,), 0.0) for k in range(self.code.integrands.shape[0]))

    def check_map(self, t: float, x: Array, marks: Array, low: Array, high: Array) -> None:
        """From those of the points at which it can happen, it must land between `low` and `high`."""
        x = x[:, self.rate(np.float64(t), x) > 0]
        after = self.landing(np.float64(t), x[..., None], marks)
        for i in self.code.moved:
            slack = _ROUNDING * np.abs(x[i, :, None])
            if (outside := ~((after[i] >= low[i] - slack) & (after[i] <= high[i] + slack))).any():
                point, mark = np.argwhere(outside)[0]
                state = self._model.states[i]
                raise ModelError(
                    f"{self.name} takes {state!r} from {self._model.describe(x[:, point], t)} to "
                    f"{after[i][point, mark]:g}, outside its domain [{low[i]:g}, {high[i]:g}]; hold it "
                    "within with Max or Min, stop it with a barrier, or declare a wider domain"
                )


class Jumps(Feature):
    need = Need.JUMPS

    def __init__(self, model: Model, parameters: Parameters) -> None:
        self.kinds = [JumpKind(model, number, parameters) for number in range(len(model.code.jumps))]
        self._n = model.n

    def in_time(self, t: Any, x: Any) -> list[Any]:
        found: list[Any] = []
        for kind in self.kinds:
            mark = kind.marks.drawn(np.array(0.7)) if kind.marks else 0.0  # any ordinary one
            found += kind.code.rate.entries(t, x).values()
            found += kind.code.states.entries(t, x, None, [mark]).values() if kind.code.map_uses_time else ()
            found += kind.integrands(t, x, mark, np.ones(self._n))
        return found

    def integrals(self, t: Any, x: Array, means: Array) -> tuple[Array, Array]:
        """From the means of interface/form.py: the generator's part by component, and the integrals."""
        rows = np.split(means, np.cumsum([kind.rows for kind in self.kinds])[:-1])
        rows = [
            np.where(own != 0, own * kind.rate(t, x), 0.0) for own, kind in zip(rows, self.kinds, strict=True)
        ]
        return np.sum([own[: self._n] for own in rows], axis=0), np.concatenate(
            [own[self._n :] for own in rows]
        )

    def rounds(
        self, t: float, h: float, x: Array, random: "np.random.Generator"
    ) -> Iterator[tuple[JumpKind, Array, Any]]:
        """Which paths make one more jump of a kind in a step, and their marks. The rates are its first."""
        for kind in self.kinds:
            expected = np.nan_to_num(h * kind.rate(np.float64(t), x), posinf=1.0)  # only an edge has no limit
            if expected.max() > _MOST_IN_A_STEP:
                raise OptionError(
                    f"{kind.name} happens {expected.max():.3g} times in a step; simulate with more steps"
                )
            counts = random.poisson(expected)
            for done in range(counts.max(initial=0)):
                yield kind, counts > done, kind.marks.drawn(random.random(len(counts))) if kind.marks else 0.0
