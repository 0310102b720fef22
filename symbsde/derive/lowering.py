"""Rewrite a declared model in the terms that generated code can compute."""

import dataclasses

import sympy as sp

from symbsde.derive.barrier_ties import with_exact_ties
from symbsde.derive.circles import with_periodic_formulas
from symbsde.derive.events import with_events_at_maturity
from symbsde.derive.symbols import indexed
from symbsde.model.functions import Sinc
from symbsde.model.graph import subexpressions, substitute
from symbsde.model.names import code_identifiers
from symbsde.model.spec import Spec
from symbsde.model.special import Special
from symbsde.model.tables import change_of


def lowered(spec: Spec) -> Spec:
    """Its parameters are in the order of solve/parameters.py."""
    clashes = code_identifiers([symbol.name for symbol in spec.labels])
    spec = spec.replaced({sp.Symbol(old): sp.Symbol(new) for old, new in clashes.items()})
    spec = with_periodic_formulas(spec)
    pieces: dict[sp.Expr, sp.Expr] = {}
    for node in subexpressions(spec.expressions()):
        if isinstance(node, Sinc):
            pieces[node] = substitute(node.in_pieces(), pieces)
    changes = {change_of(table): spec.parameters[table] for table in spec.tables}
    spec = dataclasses.replace(spec.replaced(pieces), parameters={**spec.parameters, **changes})
    return _with_derived_parameters(with_events_at_maturity(with_exact_ties(spec)))


def _with_derived_parameters(spec: Spec) -> Spec:
    """Each special function becomes one more parameter, which a solve computes with SciPy at its outset."""
    calls = [node for node in subexpressions(spec.expressions()) if isinstance(node, Special)]
    derived = {indexed("derived", k): call for k, call in enumerate(calls)}
    return dataclasses.replace(
        spec.replaced({call: symbol for symbol, call in derived.items()}),
        parameters={**spec.parameters, **{s: spec.at_defaults(call) for s, call in derived.items()}},
        labels={**spec.labels, **{symbol: symbol.name for symbol in derived}},
        derived=derived,
    )
