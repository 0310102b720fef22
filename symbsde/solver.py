"""The functions that a generated module exports."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from symbsde.errors import OptionError
from symbsde.interface.deferred import Outdated
from symbsde.interface.functions import Array, ExpansionTerms, dense
from symbsde.interface.model import Model
from symbsde.labels import in_order
from symbsde.results.points import flatten, numbers, points_first, vectors
from symbsde.results.solution import Solution
from symbsde.solve.arguments import finite_number, given_parameters
from symbsde.solve.namesakes import refuse_moving_one_of_two
from symbsde.solve.options import read_options
from symbsde.solve.parameters import parameter_values
from symbsde.solve.problem import Problem
from symbsde.solve.table_sizes import refuse_large_tables
from symbsde.solving import solve

Params = Mapping[Any, Any] | None
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Expansion:
    """The paper's coefficient functions at one time of a step, and Y-hat and Z-hat at its start."""

    chi: Array
    y: float
    y1: Array
    g2: Array
    y2_0: float
    y_hat: float
    z_hat: Array


class Solver:
    """Points have their components on the last axis, and results their indices after the points'."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._is_ordinary = model.code.structure.semilinear and not (model.components or model.code.jumps)

    def __reduce__(self) -> tuple[Any, ...]:
        return Solver, (self.model,)

    def solve(
        self,
        params: Params = None,
        *,
        x0: float | Sequence[float] | Mapping[Any, float] | None = None,
        T: float | None = None,
        rtol: float = 1e-4,
        atol: float | None = None,
        max_seconds: float = 60,
        max_bytes: float | None = None,
        method: str = "auto",
        steps: int | Sequence[float] | None = None,
        zeta: float | Sequence[float] | None = None,
        truncation: str | tuple[float, float] | None = "auto",
        coordinates: str = "auto",
        region: str | Sequence[tuple[float, float]] | Mapping[Any, tuple[float, float]] | None = None,
        sensitivities: Sequence[str] | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Solution:
        """Refine until error <= atol + rtol * |y0|, or raise ToleranceError with the best so far.

        params: values by name, in place of the model's defaults. A table's is a Table, a Series or a frame.
        x0: the start, in the states' order; or by their names, in a dict or a Series.
        T: the horizon, as a plain number in the model's unit of time; math.inf for the stationary solution.
        rtol, atol: the tolerance of y0. By default atol is rtol / 100.
        max_seconds: give up after this long. Time spent compiling is not counted.
        max_bytes: give up rather than use more; by default half of the memory, and at most 8 GiB.
        method: "auto", "grid", "paper", "sparse", "projection", "paths", "monotone", "lines" or "regression".
        steps: make one run on this many equal steps, or on these times, with no error estimate.
        zeta: space the nodes zeta * sqrt(step) apart, as the paper does; a number, or one for each state.
        truncation: the bound on df/dz: "auto", None, or (c, alpha) for c * steps**alpha.
        coordinates: "auto", or "declared" for the paper's scheme without logarithms.
        region: "auto", or a (low, high) for each state, to keep the solution there at all times.
        sensitivities: the parameters by which to differentiate y0; for a table, by each of its values.
        threads: by default all cores, where that pays. The result is the same for any number.
        progress: whether to show a bar; by default, on a terminal or in a notebook after a second.
        """

        def solve_on(model: Model) -> Solution:
            problem = Problem(model, params, x0, T)
            options = read_options(
                problem, rtol=rtol, atol=atol, max_seconds=max_seconds, max_bytes=max_bytes, method=method,
                steps=steps, zeta=zeta, truncation=truncation, coordinates=coordinates, region=region,
                sensitivities=sensitivities, threads=threads, progress=progress,
            )  # fmt: skip
            refuse_moving_one_of_two(model, params, x0, T, {one.name for one in options.sensitivities})
            return solve(problem, options)

        if self.model.tables:
            with np.errstate(all="ignore"):
                params = given_parameters(self.model, params)
                refuse_large_tables(self.model.defaults | params, max_bytes)
        return self._run(solve_on)

    def expansion(
        self,
        t0: float,
        t1: float,
        x: Any,
        u: float,
        grad: Any,
        hess: Any,
        t: float | None = None,
        params: Params = None,
    ) -> Expansion:
        """One step of the paper's scheme from (t0, x); u, grad and hess belong to the drift path's end."""
        d, m = self.model.d, self.model.m
        t0, t1 = finite_number(t0, "t0"), finite_number(t1, "t1")
        t = t0 if t is None else finite_number(t, "t")
        if not t0 <= t <= t1:
            raise OptionError(
                f"the times must be in the order t0 <= t <= t1, but are {t0:g}, {t:g} and {t1:g}"
            )
        arrays = []
        for name, value, shape in (
            ("x", in_order(x, self.model.states, "x", OptionError), (d,)),
            ("u", u, ()),
            ("grad", in_order(grad, self.model.states, "grad", OptionError), (d,)),
            ("hess", hess, (d, d)),
        ):
            array = numbers(value, name)
            if array.size != np.prod(shape):
                raise OptionError(f"{name} has shape {array.shape}; give {shape}")
            arrays.append(array.reshape(shape))
        self._refuse_unless(self._is_ordinary, "the paper's expansion")

        def terms_of(model: Model) -> ExpansionTerms:
            if model.code.expansion is None:
                raise self._too_large("expansion")
            return model.code.expansion(*np.array([t0, t1, t]), *arrays, parameter_values(model, params))

        found = self._run(terms_of)
        return Expansion(
            chi=dense(found.chi, (d,)),
            y=np.float64(found.y),
            y1=dense(found.y1, (d,)),
            g2=dense(found.g2, (d, d)),
            y2_0=np.float64(found.y2_0),
            y_hat=np.float64(found.y_hat),
            z_hat=dense(found.z_hat, (m,)),
        )

    def drift(self, t: Any, x: Any, params: Params = None) -> Any:
        """b[i]"""
        return self._evaluate("drift", params, t, x)

    def diffusion(self, t: Any, x: Any, params: Params = None) -> Any:
        """sigma[i, j]"""
        return self._evaluate("diffusion", params, t, x)

    def driver(self, t: Any, x: Any, y: Any, z: Any, params: Params = None) -> Any:
        """f"""
        return self._evaluate("driver", params, t, x, y, z)

    def terminal(self, x: Any, params: Params = None) -> Any:
        """xi, at the model's own T"""
        T = self.model.code.setup(parameter_values(self.model, params)).T
        return self._evaluate("terminal", params, T, x)

    def drift_dx(self, t: Any, x: Any, params: Params = None) -> Any:
        """[i, k]: d b_i / d x_k"""
        return self._evaluate("drift_dx", params, t, x)

    def drift_dxx(self, t: Any, x: Any, params: Params = None) -> Any:
        """[i, k, l]: d2 b_i / d x_k d x_l"""
        return self._evaluate("drift_dxx", params, t, x)

    def diffusion_dx(self, t: Any, x: Any, params: Params = None) -> Any:
        """[i, j, k]: d sigma_ij / d x_k"""
        return self._evaluate("diffusion_dx", params, t, x)

    def driver_dy(self, t: Any, x: Any, y: Any, z: Any, params: Params = None) -> Any:
        """d f / d y"""
        return self._evaluate("driver_dy", params, t, x, y, z)

    def driver_dz(self, t: Any, x: Any, y: Any, z: Any, params: Params = None) -> Any:
        """[j]: d f / d z_j"""
        return self._evaluate("driver_dz", params, t, x, y, z)

    def _run(self, work: Callable[[Model], _Result]) -> _Result:
        """A module from another release runs its own code for as long as that needs no deferred part."""
        with np.errstate(all="ignore"):
            with contextlib.suppress(Outdated):
                return work(self.model)
            return work(self.model.complete)

    def _refuse_unless(self, is_offered: bool, what: str) -> None:
        if not is_offered:
            raise OptionError(
                f"{what} is not offered for a model with a gradient, a Hessian, coupling, several Y or jumps"
            )

    def _too_large(self, name: str) -> OptionError:
        return OptionError(
            f"{name} is not generated for a model as large as this one, with {self.model.d} states"
        )

    def _evaluate(self, name: str, params: Params, *given: Any) -> Any:
        model = self.model
        structure, is_forward = model.code.structure, len(given) == 2
        self._refuse_unless(
            self._is_ordinary or name == "terminal" or (is_forward and not structure.coupled), "this function"
        )
        if getattr(model.code.functions, name) is None:
            raise self._too_large("this derivative")
        sizes = {"t": 1, "x": model.d, "y": 1, "z": model.m}
        labels = {"x": model.states}
        flat, points = flatten(
            [
                vectors(value, sizes[key], key, labels.get(key, ()))
                for key, value in zip(sizes, given, strict=False)
            ]
        )
        arguments = [
            array if key in ("x", "z") else array[0] for key, array in zip(sizes, flat, strict=False)
        ]

        def values_of(model: Model) -> Any:
            return getattr(model.code.functions, name).bound(parameter_values(model, params))(*arguments)

        return points_first(self._run(values_of), points)
