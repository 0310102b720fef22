"""The partial differential equation of any model, and the formulas behind interface.form.FormCode.

By the nonlinear Feynman-Kac formula (Pardoux and Peng, 1992), Y_t = u(t, X_t), where

    -du_k/dt = F_k = b . Du_k + trace(sigma sigma' D^2 u_k) / 2 + f_k + sum over jumps of rate * mean change,

with y = u and z = Du sigma wherever they occur, in b and sigma too.
"""

import itertools
from dataclasses import dataclass

import sympy as sp

from symbsde.derive import kinks
from symbsde.derive.calculus import derivative
from symbsde.derive.formulas import Formulas, share
from symbsde.derive.jets import Jet, control, covariance, generator, symbolic_jet
from symbsde.derive.on_exercise import exercise_formulas
from symbsde.derive.switches import switches_of
from symbsde.derive.symbols import indexed
from symbsde.derive.tensors import Tensor, wall_fluxes
from symbsde.interface.form import FLUX, LOWER_OBSTACLE, REBATE, UPPER_OBSTACLE
from symbsde.model.graph import depends, substitute, symbols_of
from symbsde.model.spec import Spec, Vector, parts


@dataclass(frozen=True)
class Form:
    """The right-hand sides F by component, in the symbols of each component's jet and of the jumps' means."""

    F: Vector
    jets: tuple[Jet, ...]
    means: Vector

    @property
    def inputs(self) -> Vector:
        return (*(entry for u in self.jets for entry in entries_of(u)), *self.means)


@dataclass(frozen=True)
class FormFormulas:
    """The results of `terms` and `contract` are keyed by (row, what the row holds)."""

    inputs: Vector
    terms: Formulas
    contract: Formulas | None
    switch_values: Tensor
    facts: dict[str, object]  # the other fields of FormCode
    exercise: Formulas | None


def entries_of(u: Jet) -> Vector:
    """Return a jet's distinct entries, in the order of interface/form.py."""
    axes = range(len(u.gradient))
    mixed = (u.hessian[i][j] for i, j in itertools.combinations(axes, 2))
    return (u.value, *u.gradient, *(u.hessian[i][i] for i in axes), *mixed)


def _of_component(symbols: tuple[Vector, ...] | Vector, k: int, size: int) -> Vector:
    return symbols[k * size : (k + 1) * size]


def form_of(spec: Spec, jets: tuple[Jet, ...] = ()) -> Form:
    """The `jets` may be given, to choose the names of their symbols."""
    suffixes = [f"_{k}" for k in range(len(spec.unknowns))] if spec.is_system else [""]
    jets = jets or tuple(symbolic_jet(spec.d, f"u{k}", f"du{k}", f"ddu{k}") for k in suffixes)
    named: dict[sp.Symbol, sp.Expr] = {y: u.value for y, u in zip(spec.unknowns, jets, strict=True)}
    diffusion = tuple(tuple(substitute(entry, named) for entry in row) for row in spec.diffusion)
    for k, u in enumerate(jets):
        named |= dict(zip(_of_component(spec.z, k, spec.m), control(u.gradient, diffusion), strict=True))
        named |= dict(zip(_of_component(spec.gradient, k, spec.d), u.gradient, strict=False))
        for symbols, row in zip(_of_component(spec.hessian, k, spec.d), u.hessian, strict=False):
            named |= dict(zip(symbols, row, strict=True))
    drift, variance = tuple(substitute(entry, named) for entry in spec.drift), covariance(diffusion)

    means, by_jumps = list[sp.Symbol](), [sp.S.Zero] * len(jets)
    for j, jump in enumerate(spec.jumps):
        of_changes = [indexed("mean", j, k) for k in range(len(jets))]
        of_integrands = [indexed("mean", j, len(jets) + k) for k in range(len(jump.integrals))]
        by_jumps = [total + jump.rate * mean for total, mean in zip(by_jumps, of_changes, strict=True)]
        named |= {G: jump.rate * mean for G, mean in zip(jump.integrals, of_integrands, strict=True)}
        means += of_changes + of_integrands
    F = (
        generator(drift, variance, u) + jumps + substitute(f, named)
        for u, jumps, f in zip(jets, by_jumps, parts(spec.driver), strict=True)
    )
    return Form(tuple(F), jets, tuple(means))


def is_linear_in_hessian(spec: Spec) -> bool:
    """Return whether each driver uses its own Hessian alone, with coefficients in t and x alone."""
    entries = {entry for row in spec.hessian for entry in row}
    for k, f in enumerate(parts(spec.driver)):
        own = {entry for row in _of_component(spec.hessian, k, spec.d) for entry in row}
        if depends([f], entries - own) or depends([derivative(f, entry) for entry in own], spec.solution):
            return False
        if depends(map(kinks.switch_of, kinks.rough_nodes([f])), own):
            return False
    return True


def noisy_axes(form: Form) -> tuple[int, ...]:
    """Return the axes along which some F has a second derivative."""
    axes = range(len(form.jets[0].gradient))
    return tuple(i for i in axes if depends(form.F, [u.hessian[i][i] for u in form.jets]))


def rows_of_terms(spec: Spec, form: Form) -> tuple[list[tuple[str, sp.Expr]], dict[str, object]]:
    """Return each row of FormCode.terms with its name; and the fields of FormCode that list the last rows."""
    names = [f"F_{k}" for k in range(len(form.F))] if spec.is_system else ["F"]
    rows, couplings, by_means = list[tuple[str, sp.Expr]](), {}, {}
    for k, (name, F, u) in enumerate(zip(names, form.F, form.jets, strict=True)):
        rows += [(name, F), *((f"d{name}/d{entry}", derivative(F, entry)) for entry in entries_of(u))]
        for j, other in enumerate(form.jets):
            for number, entry in enumerate((other.value, *other.gradient)):
                if j != k and (slope := derivative(F, entry)) != 0:
                    couplings[k, j, number] = (f"d{name}/d{entry}", slope)
        for number, mean in enumerate(form.means):
            if (slope := derivative(F, mean)) != 0:
                by_means[k, number] = (f"d{name}/d{mean}", slope)
    rows += [*couplings.values(), *by_means.values()]
    return rows, {"couplings": tuple(couplings), "by_means": tuple(by_means)}


def form_formulas(spec: Spec) -> FormFormulas:
    form = form_of(spec)
    rows, last_rows = rows_of_terms(spec, form)
    switches = dict.fromkeys(switches_of(spec))
    values = {(k,): g for k, (g, _) in enumerate(switches) if not depends([g], spec.solution)}
    facts = {
        "switches": tuple(switch for _, switch in switches),
        **last_rows,
        "follows": tuple(
            (k, j)
            for k, rebate in spec.entries_given(spec.rebate).items()
            for j in spec.going_on
            if depends([rebate], [spec.unknowns[j]])
        ),
    }
    return FormFormulas(
        form.inputs,
        share({(number, what): value for number, (what, value) in enumerate(rows) if value != 0}),
        _contract(spec),
        Tensor.of("[k]: its zeros are kinks or jumps", (len(switches),), values),
        facts | _traits(spec, form),
        exercise_formulas(spec),
    )


def _traits(spec: Spec, form: Form) -> dict[str, object]:
    axes, inputs, values = range(spec.d), form.inputs, [u.value for u in form.jets]
    drifts = [[derivative(F, u.gradient[i]) for F in form.F for u in form.jets] for i in axes]
    slopes = [derivative(F, entry) for F in form.F for entry in symbols_of(F) & {*inputs}]
    hessians = [{entry for row in u.hessian for entry in row} for u in form.jets]
    return {
        "noisy": noisy_axes(form),
        "steered": tuple(i for i in axes if depends(drifts[i], inputs)),
        "linear": not depends([*slopes, *map(kinks.switch_of, kinks.rough_nodes(form.F))], inputs),
        "makes_fronts": spec.is_coupled or depends(itertools.chain(*drifts), values),
        "chained": spec.has_chained_obstacles,
        "uses_other_hessians": any(
            depends([F], hessian)
            for k, F in enumerate(form.F)
            for j, hessian in enumerate(hessians)
            if j != k
        ),
    }


def _contract(spec: Spec) -> Formulas | None:
    """Return the obstacles that hold at all times, the rebates and the fluxes, if the model has any."""
    n, d, rows = len(spec.unknowns), spec.d, dict[tuple[int, str], sp.Expr]()
    for side, obstacle in spec.standing_obstacles:
        group, name = (LOWER_OBSTACLE, "lower") if side > 0 else (UPPER_OBSTACLE, "upper")
        for k, (level, y) in enumerate(zip(parts(obstacle), spec.unknowns, strict=True)):
            if level != y:
                rows[group * n + k, f"the {name} obstacle of {y}"] = level
    if spec.barriers:
        for k, (rebate, y) in enumerate(zip(parts(spec.rebate), spec.unknowns, strict=True)):
            rows[REBATE * n + k, f"the rebate of {y}"] = rebate
    for (k, i), flux in wall_fluxes(spec).items():
        y = spec.unknowns[k]
        rows[(FLUX + i) * n + k, f"the flux of {y} along {spec.x[i]}"] = flux
        rows[(FLUX + d + i) * n + k, f"its derivative by {y}"] = derivative(flux, y)
    return share(rows) if rows else None
